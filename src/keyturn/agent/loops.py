"""The agent's threads. Each repeats one part's step, and none spins on an error."""

import threading
import time
from collections.abc import Callable
from functools import partial

import structlog

from keyturn.agent.backoff import LONGEST_SECONDS, keep_trying
from keyturn.agent.controls import Controls
from keyturn.agent.observe import metrics
from keyturn.agent.observe.health import (
    CYCLE,
    LISTING,
    MIRROR,
    POLL,
    REPLACED,
    Health,
    dependency_of,
    note_failure,
)
from keyturn.agent.uplink.batching import Batching
from keyturn.agent.wiring import Parts
from keyturn.errors import Unavailable
from keyturn.protocol import limits

# While a result, a start or another worker's silence is pending, cycles come at least this often.
_PENDING_SECONDS = 1.0
# How long a poll waits for the cycle whose verdicts it is to carry.
_VERDICT_SECONDS = 1.0
# After the grace period: for stopped commands to end, and again for the mirror.
_SHUT_DOWN_SECONDS = 4.0
# How long the first verdicts on a listing of several pages are waited for.
_LONG_LISTING_SECONDS = 3.0
# The first sweep and the first recheck let the work that piled up before the start go first.
_HEAD_START_SECONDS = 3.0
# How many old entries are verified again at a time, and the seconds between. S3 bills each read.
_RECHECK_IN_DIRECTORY = (1000, 3600.0)
_RECHECK_IN_S3 = (1, 10.0)
# However many cycles there are, the view is made at most this often.
_VIEW_SECONDS = 0.25
_CYCLE_FAILURES = {"vault": "vault-unavailable", "store": "store-unavailable", "log": "log-broken"}

logger = structlog.get_logger()


class Loops:
    """Runs the decide loop in the caller's thread, and starts a thread for each other loop."""

    def __init__(self, parts: Parts, health: Health, controls: Controls, interval: float) -> None:
        self._cycle = parts.cycle
        self._log = parts.log
        self._inbox = parts.inbox
        self._starts = parts.starts
        self._pool = parts.pool
        self._findings = parts.findings
        self._poller = parts.poller
        self._mirror = parts.mirror
        self._handover = parts.handover
        self._heartbeat = parts.heartbeat
        self._checkpoints = parts.checkpoints
        self._retention = parts.retention
        self._view_writer = parts.view_writer
        self._recheck_pace = _RECHECK_IN_DIRECTORY if parts.store_is_local else _RECHECK_IN_S3
        self._health = health
        self._wake = controls.wake
        self._interval = interval
        self._longest_backoff = min(max(2 * interval, 1), LONGEST_SECONDS)
        self._other_loops_started = False
        self._mirror_has_tried = threading.Event()
        self._batching = Batching()
        metrics.MIRROR_BACKLOG.set_function(self._mirror.backlog)

    def decide_until(self, done: Callable[[], bool], seconds: float = float("inf")) -> None:
        """Run cycles, at least one, until `done` says so or the time is up."""
        deadline = time.monotonic() + seconds
        while True:
            self._wake.clear()
            began = time.monotonic()
            self._batching.note_cycle_began()
            self._run_cycle()
            if self._all_results_are_logged():
                self._batching.note_all_results_logged()
            if done() or time.monotonic() >= deadline:
                return
            next_cycle_at = min(began + self._seconds_between_cycles(), deadline)
            self._wake.wait(next_cycle_at - time.monotonic())

    def shut_down(self, grace_seconds: float) -> None:
        """Give running commands their grace, log their results, and send the rest of the log."""
        self.decide_until(self._all_results_are_logged, grace_seconds)
        self._pool.stop_all("interrupted")
        if not self._all_results_are_logged():
            self.decide_until(self._all_results_are_logged, _SHUT_DOWN_SECONDS)
        deadline = time.monotonic() + _SHUT_DOWN_SECONDS
        last_view = self._health.spawn("view", self._view_writer.note_stopped)
        while (self._mirror.backlog() or last_view.is_alive()) and time.monotonic() < deadline:
            time.sleep(0.02)
        logger.info("stopped", unsent_entries=self._mirror.backlog())

    def _all_results_are_logged(self) -> bool:
        return not self._log.owes_a_result()

    def _seconds_between_cycles(self) -> float:
        # A revoked command is to be over within an interval, and it gets some time to end.
        seconds = self._interval / 2 if self._pool.running() else self._interval
        if self._log.executing_elsewhere() or self._starts.has_pending() or self._pool.results():
            return min(seconds, _PENDING_SECONDS)
        return seconds

    def _run_cycle(self) -> None:
        try:
            with metrics.CYCLE_SECONDS.time(), self._health.tracking(CYCLE):
                self._cycle.run()
        except Unavailable as error:
            metrics.CYCLES.labels(_CYCLE_FAILURES[dependency_of(error)]).inc()
        else:
            metrics.CYCLES.labels("ok").inc()
            metrics.LAST_GOOD_CYCLE.set_to_current_time()
        # The other loops need the appliance's id, which the log's first entry gives.
        if self._log.length and not self._other_loops_started:
            self._start_other_loops()

    def _start_other_loops(self) -> None:
        self._other_loops_started = True
        head = self._log.head
        logger.info("appliance", appliance_id=head.appliance_id, fingerprint=head.signer)
        self._health.spawn("mirror", self._mirror_loop)
        self._health.spawn("poller", self._poll_loop)
        self._health.spawn("view", self._view_loop)
        self._health.spawn("handover", self._handover_loop)
        self._health.spawn("heartbeat", self._heartbeat_loop)
        self._health.spawn("retention", self._retention_loop)
        self._health.spawn("recheck", self._recheck_loop)

    def _mirror_loop(self) -> None:
        while True:
            self._mirror.wake.clear()
            while self._mirror.backlog():
                self._batching.wait_before_push()
                keep_trying(self._push, self._longest_backoff)
            self._batching.note_mirror_caught_up()
            self._mirror.wake.wait()

    def _push(self) -> None:
        try:
            with self._health.tracking(MIRROR):
                self._mirror.push()
        finally:
            self._mirror_has_tried.set()

    def _poll_loop(self) -> None:
        # A control plane may refuse polls from an appliance that has not registered.
        self._mirror_has_tried.wait(self._interval)
        self._fetch_open_commands()
        self._health.note_worked(LISTING)
        while True:
            self._poll_and_wake()

    def _fetch_open_commands(self) -> None:
        """Poll until the first listing ends. If it was long, also report the verdicts on it."""
        self._poll_and_wake()
        if not self._poller.more_may_follow:
            return
        while self._poller.more_may_follow:
            self._poll_and_wake()
        self._findings.wait_until_all_are_judged(_LONG_LISTING_SECONDS)
        self._poll_and_wake(at_once=True)

    def _poll_and_wake(self, *, at_once: bool = False) -> None:
        """Poll until there is a reply, and give the decide loop a moment to act on its news."""
        if pause := self._poller.seconds_until_next_poll():
            time.sleep(pause)
        if not keep_trying(partial(self._poll, at_once=at_once), self._longest_backoff):
            return
        self._wake.set()
        if not self._poller.more_may_follow:
            self._findings.wait_for(self._inbox.version, _VERDICT_SECONDS)
            if not self._all_results_are_logged():
                self._batching.wait_before_poll()

    def _poll(self, *, at_once: bool) -> bool:
        status = self._findings.status(self._pool.features())
        with self._health.tracking(POLL):
            has_news = self._poller.poll(status, at_once=at_once)
        replaced_by = self._poller.replaced_by
        self._health.note_condition(REPLACED, replaced_by is not None, replaced_by=replaced_by)
        metrics.REPLACED.set(replaced_by is not None)
        return has_news

    def _view_loop(self) -> None:
        seen = 0
        while True:
            seen = self._findings.wait_for_cycle_after(seen)
            self._view_writer.refresh()
            time.sleep(_VIEW_SECONDS)

    def _handover_loop(self) -> None:
        while True:
            self._handover.wake.wait()
            self._handover.wake.clear()
            while progress := self._handover.claim():
                self._health.spawn("transfer", partial(self._handover.send, progress))

    def _heartbeat_loop(self) -> None:
        while True:
            time.sleep(limits.HEARTBEAT_SECONDS)
            try:
                self._heartbeat.beat()
            except Unavailable as error:
                note_failure("heartbeat failed", error)

    def _recheck_loop(self) -> None:
        count, pause = self._recheck_pace
        time.sleep(_HEAD_START_SECONDS)
        while True:
            try:
                self._checkpoints.recheck(count)
            except Unavailable as error:
                note_failure("checking old entries failed", error)
            time.sleep(pause)

    def _retention_loop(self) -> None:
        self._retention.wake.wait(_HEAD_START_SECONDS)
        while True:
            self._retention.wake.clear()
            keep_trying(self._remove_output)
            self._retention.wake.wait(self._retention.seconds_between_sweeps)

    def _remove_output(self) -> None:
        try:
            self._retention.remove_what_is_due()
        except Unavailable as error:
            note_failure("retention failed", error)
            raise
