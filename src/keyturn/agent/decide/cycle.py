"""One cycle of the decide loop: read the vault and the log, and then act (section 7)."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

from keyturn.agent.clock import Clock
from keyturn.agent.controls import Controls
from keyturn.agent.decide.agenda import Agenda, Queue
from keyturn.agent.decide.releases import Releases
from keyturn.agent.decide.results import Results
from keyturn.agent.decide.starts import Starts
from keyturn.agent.decide.trust_reader import TrustReader
from keyturn.agent.errors import LogBroken
from keyturn.agent.execute.pool import Pool
from keyturn.agent.log.chain import Log
from keyturn.agent.log.checkpoints import Checkpoints
from keyturn.agent.log.seals import Seals
from keyturn.agent.observe.findings import Backlog, Findings
from keyturn.agent.uplink.handover import Handover
from keyturn.agent.uplink.inbox import Inbox, InboxSnapshot
from keyturn.protocol.codes import Code
from keyturn.rules.decide import Ruling, Waiting, next_change_by_time
from keyturn.rules.revocation import command_is_revoked
from keyturn.store import NotWritten, StoreUnavailable
from keyturn.vault import VaultUnavailable

# A cycle works on each of the agenda's queues for at most this long, though always on at least one
# command. The next cycle goes on from there, so a backlog delays no revocation and starves nothing.
_TIME_BUDGET_SECONDS = 0.5
# How long until output that could not be read is tried again.
_RETRY_AFTER = timedelta(seconds=5)


@dataclass(frozen=True)
class Cycle:
    """The steps of a cycle, in their order. Only the decide thread calls it."""

    inbox: Inbox
    agenda: Agenda
    log: Log
    checkpoints: Checkpoints
    seals: Seals
    trust_reader: TrustReader
    starts: Starts
    results: Results
    releases: Releases
    pool: Pool
    handover: Handover
    findings: Findings
    clock: Clock
    controls: Controls

    def run(self) -> None:
        """Run one cycle, and publish the verdicts: for each command that waits, the reason.

        Raises VaultUnavailable or StoreUnavailable, having started and released nothing more.
        """
        offered = self.inbox.snapshot()
        for cmd_id in self.agenda.note_offers(offered):
            self.releases.forget(cmd_id)
        try:
            self._run_steps(offered)
        except (VaultUnavailable, StoreUnavailable) as error:
            self._fail_closed(offered, error)
            self._make_room_if_full(offered, error)
            raise
        self._publish(offered, self.agenda.verdicts | self.handover.verdicts())

    def _run_steps(self, offered: InboxSnapshot) -> None:
        # A failure of the vault is raised only further down: a cancelled command must still be
        # stopped, and a result still be logged. Stopping comes before any call to the store.
        vault_error = self._try_to_read_trust(offered)
        self._stop_revoked_and_cancelled(offered)

        self.checkpoints.load()
        self.log.catch_up(self.clock.now(), self.releases.may_retry)
        self.log.check_not_rolled_back(offered.mirrored_statements)
        self.seals.check_secret()
        self.results.append_finished()
        self.results.append_abandoned()
        if vault_error:
            raise vault_error

        self.starts.start_approved()
        self.pool.refresh_capacity_if_due()
        self.agenda.note_situation(self.trust_reader.cached())
        self.agenda.background.add(self.releases.newly_removed(self.agenda.open_commands))
        self._work_through(self.agenda.ready_to_start, offered, self.pool.can_start)
        self._work_through(self.agenda.changed, offered)
        self.releases.allow_handovers(offered)
        self._work_through(self.agenda.background, offered)
        self.checkpoints.save()
        can_start_more = self.agenda.ready_to_start and self.pool.can_start()
        if can_start_more or self.agenda.changed or self.agenda.background:
            self.controls.wake.set()

    def _try_to_read_trust(self, offered: InboxSnapshot) -> VaultUnavailable | None:
        trust = self.trust_reader.trust
        pinned = trust.pinned if trust else frozenset()
        grant_ids = {grant.grant_id for grant in offered.grants if grant.signer in pinned}
        try:
            self.trust_reader.read_for_cycle(
                needed=[*self.pool.running(), *self.handover.allowed_to_leave()],
                changed=offered.changed,
                watched=self.agenda.open_commands() | grant_ids,
            )
        except VaultUnavailable as error:
            return error
        return None

    def _stop_revoked_and_cancelled(self, offered: InboxSnapshot) -> None:
        """Stop the running commands, and the uploads, that are no longer wanted."""
        trust = self.trust_reader.trust
        if trust:
            self.handover.drop_revoked(trust)
        for cmd_id in self.pool.running():
            offer = offered.offers.get(cmd_id)
            if (trust and command_is_revoked(cmd_id, trust)) or (offer and offer.cancel):
                self.pool.stop(cmd_id, "cancelled")

    def _work_through(
        self, queue: Queue, offered: InboxSnapshot, can_go_on: Callable[[], bool] = lambda: True
    ) -> None:
        deadline = self.clock.monotonic() + _TIME_BUDGET_SECONDS
        while can_go_on() and (cmd_id := queue.first()):
            self._judge_and_act(cmd_id, offered)
            news_is_waiting = self.inbox.version != offered.version or self.pool.results()
            yields_to_news = queue is self.agenda.background and news_is_waiting
            if yields_to_news or self.clock.monotonic() > deadline:
                break

    def _judge_and_act(self, cmd_id: str, offered: InboxSnapshot) -> None:
        """Judge one command, and either note why it waits, or act on the ruling."""
        if not self.agenda.is_open(cmd_id):
            self.releases.forget(cmd_id)
            self.agenda.note_judged(cmd_id, None)
            return
        offer = offered.offers.get(cmd_id)
        situation = self.trust_reader.cached()
        self.agenda.note_situation(situation)
        progress = situation.history.awaiting_release(cmd_id)
        if progress:
            judgement = self.releases.judge(progress, offer, situation)
        else:
            self.releases.forget(cmd_id)
            judgement = self.starts.judge(offer, situation)

        valid_until = next_change_by_time(offer, progress, situation.now)
        if judgement == Waiting(Code.STORE_UNAVAILABLE):
            valid_until = situation.now + _RETRY_AFTER
        if not isinstance(judgement, Ruling):
            self.agenda.note_judged(cmd_id, judgement, valid_until)
        elif self.inbox.current(cmd_id) is not offer:
            # It has been replaced during this cycle, and the next one judges the new offer.
            self.agenda.put_off(cmd_id)
            self.controls.wake.set()
        elif not progress and not self.starts.has_room_for(judgement):
            verdict = self.starts.verdict_while_there_is_no_room()
            self.agenda.note_ready_to_start(cmd_id, verdict, valid_until)
        else:
            # Whatever comes of the act, its next verdict is not known.
            self.agenda.judge_again(cmd_id)
            if progress:
                self.releases.act(progress, offer, judgement)
            elif offer:
                self.starts.act(offer, judgement)

    def _fail_closed(
        self, offered: InboxSnapshot, error: VaultUnavailable | StoreUnavailable
    ) -> None:
        """Let no more output leave, and report the failure as every command's verdict."""
        self.handover.allow_only([])
        code = Code.VAULT_UNAVAILABLE
        if isinstance(error, StoreUnavailable):
            code = Code.STORE_UNAVAILABLE
            self.results.restart_silence_timers()
        if isinstance(error, LogBroken):
            self.pool.stop_all("interrupted")
        self._publish(offered, dict.fromkeys(offered.offers, Waiting(code)))

    def _make_room_if_full(
        self, offered: InboxSnapshot, error: VaultUnavailable | StoreUnavailable
    ) -> None:
        """Delete withheld output if the store is full, whichever write it was that failed."""
        if isinstance(error, VaultUnavailable | LogBroken):
            return
        self.pool.refresh_capacity()
        if isinstance(error, NotWritten) or self.pool.store_is_full:
            # The next cycle tries again, and this one already has a failure to report.
            with suppress(VaultUnavailable, StoreUnavailable):
                self.releases.delete_withheld(offered)

    def _publish(self, offered: InboxSnapshot, verdicts: dict[str, Waiting]) -> None:
        times = [
            self.agenda.ready_to_start.waiting_since(),
            self.agenda.changed.waiting_since(),
            self.agenda.background.waiting_since(),
            self.releases.waiting_since(),
            self.handover.waiting_since(),
            self.pool.unlogged_since(),
        ]
        backlog = Backlog(
            starts=len(self.agenda.ready_to_start),
            unjudged=len(self.agenda.background),
            handovers=self.handover.count_unsent(),
            waiting_since=min((time for time in times if time is not None), default=None),
        )
        executing = list(self.log.history.executing)
        self.findings.publish(
            offered.version, self.trust_reader.trust, verdicts, executing, backlog
        )
