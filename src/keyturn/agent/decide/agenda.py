"""Which commands a cycle must judge, and the verdicts that still stand.

The rules give the same answer until one of their inputs changes: the command's offer, its entries
in the log, the vault, a grant's runs, what the runner can enforce, or the time. So a command is
judged when one of those changes, and otherwise costs a cycle nothing. No act rests on this: each is
judged afresh.
"""

from collections.abc import Iterable, Mapping
from datetime import datetime

from keyturn.agent.clock import Clock
from keyturn.agent.log.chain import Log
from keyturn.agent.uplink.inbox import InboxSnapshot
from keyturn.protocol.log import Logged
from keyturn.protocol.statements import (
    Approval,
    CommandApproval,
    LogStatement,
    OutputIntegrity,
    PreApproval,
)
from keyturn.rules.decide import Waiting
from keyturn.rules.offer import Offer
from keyturn.rules.situation import Situation
from keyturn.rules.trust import Trust


class Queue:
    """CmdIds, each at most once, first in and first out."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._added_at: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._added_at)

    def add(self, cmd_ids: Iterable[str]) -> None:
        """Add those that are not in the queue. The others keep their place."""
        now = self._clock.monotonic()
        for cmd_id in cmd_ids:
            self._added_at.setdefault(cmd_id, now)

    def discard(self, cmd_id: str) -> None:
        """Take a command out, if it is in."""
        self._added_at.pop(cmd_id, None)

    def first(self) -> str | None:
        """Return the command that has been in for longest."""
        return next(iter(self._added_at), None)

    def waiting_since(self) -> float | None:
        """Return when the first command was added, on the monotonic clock."""
        return next(iter(self._added_at.values()), None)


class Agenda:
    """Three queues of commands to judge, and the verdicts of those that wait for others."""

    def __init__(self, log: Log, clock: Clock) -> None:
        self.ready_to_start = Queue(clock)
        """Commands that have their consents, and wait only for the agent to have room."""
        self.changed = Queue(clock)
        """Commands that have news of their own, for which someone is likely to be waiting."""
        self.background = Queue(clock)
        """Commands to judge for any other reason, as when the vault changes."""
        self.verdicts: dict[str, Waiting] = {}
        self._log = log
        self._offers: Mapping[str, Offer] = {}
        self._listing_has_ended = False
        self._put_off: list[str] = []
        self._valid_until: dict[str, datetime] = {}
        self._earliest_valid_until: datetime | None = None
        self._trust: Trust | None = None
        self._now: datetime | None = None
        self._can_enforce_network: bool | None = None
        log.subscribe(self._note_entry)

    def open_commands(self) -> set[str]:
        """Return the commands that a consent could move: the offered ones, and grants' output."""
        return {*self._offers, *self._awaiting_release_without_offer()}

    def note_offers(self, offered: InboxSnapshot) -> list[str]:
        """Queue the commands whose offers have come or changed. Return those that have closed."""
        self._offers = offered.offers
        self.changed.add([*offered.changed, *self._put_off])
        self._put_off.clear()
        self.background.add(offered.can_wait)
        if offered.listing_ended_or_failed and not self._listing_has_ended:
            self._listing_has_ended = True
            self.background.add(self._awaiting_release_without_offer())
        # Here too, since a cycle that fails judges nothing, and the queues must not grow meanwhile.
        closed = [cmd_id for cmd_id in offered.changed if not self.is_open(cmd_id)]
        for cmd_id in closed:
            self.note_judged(cmd_id, None)
        return closed

    def note_situation(self, situation: Situation) -> None:
        """Queue the commands whose verdicts the vault, the runner or the time may have changed."""
        if situation.trust is not self._trust:
            self._note_trust(situation.trust)
        if self._now and situation.now < self._now:
            self._judge_all_again()
        self._now = situation.now
        if self._can_enforce_network not in (None, situation.can_enforce_network):
            self._judge_all_again()
        self._can_enforce_network = situation.can_enforce_network
        if self._earliest_valid_until and self._earliest_valid_until <= situation.now:
            due = [cmd_id for cmd_id, time in self._valid_until.items() if time <= situation.now]
            self.background.add(due)
            for cmd_id in due:
                del self._valid_until[cmd_id]
            self._earliest_valid_until = min(self._valid_until.values(), default=None)

    def is_open(self, cmd_id: str) -> bool:
        """Say whether the command is one of `open_commands`."""
        # A grant releases without an offer, but not before a waiting `reject` could arrive.
        under_grant = self._listing_has_ended and cmd_id in self._log.history.awaiting_under_grant
        return cmd_id in self._offers or under_grant

    def note_judged(
        self, cmd_id: str, verdict: Waiting | None, valid_until: datetime | None = None
    ) -> None:
        """Take the command off every queue, until it has news or `valid_until` comes."""
        self.ready_to_start.discard(cmd_id)
        self._settle(cmd_id, verdict, valid_until)

    def put_off(self, cmd_id: str) -> None:
        """Have the next cycle judge the command, and this one not again."""
        self.note_judged(cmd_id, None)
        self._put_off.append(cmd_id)

    def judge_again(self, cmd_id: str) -> None:
        """Put the command at the back of the queue, with no verdict meanwhile."""
        self.note_judged(cmd_id, None)
        self.changed.add([cmd_id])

    def note_ready_to_start(
        self, cmd_id: str, verdict: Waiting | None, valid_until: datetime | None = None
    ) -> None:
        """Have the command wait its turn for a start."""
        self.ready_to_start.add([cmd_id])
        self._settle(cmd_id, verdict, valid_until)

    def _settle(self, cmd_id: str, verdict: Waiting | None, valid_until: datetime | None) -> None:
        self.changed.discard(cmd_id)
        self.background.discard(cmd_id)
        if verdict and cmd_id in self._offers:
            self.verdicts[cmd_id] = verdict
        else:
            self.verdicts.pop(cmd_id, None)
        if valid_until:
            self._valid_until[cmd_id] = valid_until
            self._earliest_valid_until = min(valid_until, self._earliest_valid_until or valid_until)
        else:
            self._valid_until.pop(cmd_id, None)

    def _note_trust(self, trust: Trust) -> None:
        before = self._trust
        self._trust = trust
        if before is None:
            return
        revocations = before.revoked ^ trust.revoked
        commands = sorted(id_ for id_ in revocations if id_.startswith("cmd-"))
        self.changed.add(cmd_id for cmd_id in commands if self.is_open(cmd_id))
        concerns_all = (
            before.pinned != trust.pinned
            or before.policy != trust.policy
            or before.grants != trust.grants
            or any(id_ in trust.grants for id_ in revocations)
        )
        if concerns_all:
            self._judge_all_again()

    def _note_entry(self, logged: Logged[LogStatement]) -> None:
        statement = logged.statement
        if isinstance(statement, Approval | OutputIntegrity) and self.is_open(statement.cmd_id):
            self.changed.add([statement.cmd_id])
        if isinstance(statement, CommandApproval):
            grants = (each.statement for each in logged.basis)
            runs = self._log.history.runs
            if any(isinstance(g, PreApproval) and runs[g.grant_id] >= g.max_runs for g in grants):
                self.background.add(self._offers)

    def _judge_all_again(self) -> None:
        self.background.add(self._offers)
        self.background.add(self._awaiting_release_without_offer())

    def _awaiting_release_without_offer(self) -> Iterable[str]:
        return self._log.history.awaiting_under_grant if self._listing_has_ended else ()
