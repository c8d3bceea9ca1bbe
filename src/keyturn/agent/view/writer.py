"""Writing the view to the store: when it has changed, and now and then as a sign of life."""

import threading
from contextlib import suppress
from typing import NamedTuple

import structlog

from keyturn.agent.clock import Clock
from keyturn.agent.controls import Controls
from keyturn.agent.observe import metrics
from keyturn.agent.observe.findings import CycleResult, Findings
from keyturn.agent.view.contents import Contents
from keyturn.protocol import limits, names
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.output import LOCAL_BUCKET
from keyturn.protocol.questions import Question
from keyturn.protocol.view import View, read_view, write_view
from keyturn.store import Store, StoreUnavailable

logger = structlog.get_logger()


class _RateLimit(NamedTuple):
    """How fast a control plane can make the agent write. Unused time builds up to the burst."""

    seconds_per_write: float
    bytes_per_second: int
    burst_seconds: float = 60


_IN_DIRECTORY = _RateLimit(0.1, 2 * limits.MIB)
# S3 bills each write, and a bucket with versioning keeps each for a while.
_IN_S3 = _RateLimit(1, 64 * limits.KIB)


class ViewWriter:
    """Keeps `view/<key>` up to date. A failure is logged, and holds nothing else up."""

    def __init__(
        self,
        store: Store,
        key: SigningKey,
        contents: Contents,
        findings: Findings,
        clock: Clock,
        controls: Controls,
    ) -> None:
        self._store = store
        self._key = key
        self._contents = contents
        self._findings = findings
        self._clock = clock
        self._controls = controls
        self._name = names.view(key.public.fingerprint)
        self._rate_limit = _IN_DIRECTORY if store.bucket == LOCAL_BUCKET else _IN_S3
        self._lock = threading.Lock()
        self._has_read_earlier = False
        self._has_stopped = False
        self._first_seen_in: dict[Question, int] = {}
        """The number of the cycle that found each question."""
        self._last_tried: View | None = None
        self._last_tried_at = float("-inf")
        self._next_write_at = float("-inf")
        self._failure: str | None = None

    def refresh(self) -> None:
        """Write the view if that is due. Call it only after a cycle, of which it is the sign."""
        cycle = self._findings.latest_cycle()
        with self._lock:
            if self._has_stopped:
                return
            try:
                self._read_earlier_view()
                view = self._contents.make(cycle, self._answered(cycle))
                if self._is_due(view):
                    self._write(view)
            except Exception as error:  # noqa: BLE001 - a view must never fail the agent's health
                self._note_failure(f"it could not be made: {type(error).__name__}")

    def note_stopped(self) -> None:
        """Say in the view that the agent has stopped, unless another process has written since."""
        with self._lock, suppress(StoreUnavailable, Malformed):
            self._has_stopped = True
            last = self._last_tried
            if last and not self._failure and self._read().worker == last.worker:
                self._write(
                    last.model_copy(update={"stopped": True, "written_at": self._clock.now()})
                )

    def _read_earlier_view(self) -> None:
        if not self._has_read_earlier:
            self._has_read_earlier = True
            with suppress(StoreUnavailable, Malformed):
                self._contents.remember(self._read())

    def _read(self) -> View:
        data = self._store.read(self._name, limits.VIEW_BYTES)
        return read_view(data or b"", self._key.public.fingerprint)

    def _answered(self, cycle: CycleResult) -> list[Question]:
        """Return the questions that an earlier cycle than this one had already found.

        Whatever the customer wrote before asking was then in the vault when this cycle began, so
        the cycle has acted on it.
        """
        if cycle.trust is None:
            return []
        seen = self._first_seen_in
        self._first_seen_in = {each: seen.get(each, cycle.number) for each in cycle.trust.questions}
        answered = [each for each, number in self._first_seen_in.items() if number < cycle.number]
        if len(answered) < len(self._first_seen_in):
            self._controls.wake.set()
        return answered

    def _is_due(self, view: View) -> bool:
        last = self._last_tried
        now = self._clock.monotonic()
        if last is None or now - self._last_tried_at >= view.rewritten_every_seconds:
            return True
        # The rate limit is for what the control plane can cause, and never delays the customer.
        written = set() if self._failure else {answer.nonce for answer in last.answers}
        is_asked = any(answer.nonce not in written for answer in view.answers)
        if is_asked or view.trust != last.trust:
            return True
        has_changed = view != last.model_copy(update={"written_at": view.written_at})
        return has_changed and not self._failure and now >= self._next_write_at

    def _write(self, view: View) -> None:
        data = write_view(view, self._key)
        now = self._clock.monotonic()
        limit = self._rate_limit
        cost = max(limit.seconds_per_write, len(data) / limit.bytes_per_second)
        self._next_write_at = min(max(self._next_write_at, now - limit.burst_seconds), now) + cost
        self._last_tried = view
        self._last_tried_at = now
        try:
            self._store.write(self._name, data)
        except StoreUnavailable as error:
            self._note_failure(str(error))
        else:
            self._note_failure(None)

    def _note_failure(self, failure: str | None) -> None:
        if failure and not self._failure:
            logger.warning(
                "cannot write the view, and working on without it: `keyturn status`, `pending` and "
                "the confirmation of a stop need it. Let the agent write view/ in its store",
                error=failure,
            )
        elif self._failure and not failure:
            logger.info("the view is written again")
        self._failure = failure
        metrics.VIEW_FAILING.set(failure is not None)
