"""Whether the agent is healthy and ready. An outage makes it unready, and never unhealthy."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import structlog

from keyturn.agent.errors import CredentialsUnavailable, LogBroken
from keyturn.agent.observe import metrics
from keyturn.errors import Unavailable
from keyturn.runner.client.connection import RunnerUnavailable
from keyturn.store import StoreUnavailable
from keyturn.vault import VaultUnavailable

logger = structlog.get_logger()


@dataclass(frozen=True)
class Activity:
    """Something that the agent must be able to do to be ready, and its two log events."""

    name: str
    failed_event: str
    recovered_event: str


START = Activity("start", "start failed", "start works again")
CYCLE = Activity("cycle", "cycle failed", "cycle works again")
POLL = Activity("poll", "poll failed", "poll works again")
MIRROR = Activity("mirror", "mirror failed", "mirror works again")
LISTING = Activity("listing", "listing failed", "listing works again")
RUNNER = Activity("runner", "runner failed", "runner works again")


@dataclass(frozen=True)
class Condition:
    """A state in which the agent is not ready though no call fails, and its two log events."""

    reason: str
    began_event: str
    ended_event: str


STORE_FULL = Condition(
    "room: store failed (it is full)",
    "the store is full, so commands wait: withhold output, or enlarge the volume",
    "the store has room again",
)
REPLACED = Condition(
    "appliance: replaced",
    "the control plane addresses another appliance: ask the vendor for `ops install use-appliance`",
    "the control plane addresses this appliance again",
)

# A cycle's calls have timeouts and its queues have time budgets, so one this long is stuck.
_STUCK_SECONDS = 120
_MUST_HAVE_WORKED_ONCE = (CYCLE, MIRROR, RUNNER, LISTING)
_DEPENDENCIES = (
    (LogBroken, "log"),
    (StoreUnavailable, "store"),
    (VaultUnavailable, "vault"),
    (RunnerUnavailable, "runner"),
    (CredentialsUnavailable, "credentials"),
)


@dataclass(frozen=True)
class _Failure:
    dependency: str
    message: str


def dependency_of(error: Unavailable) -> str:
    """Name what failed, as the `dependency` label of the metrics does."""
    for kind, name in _DEPENDENCIES:
        if isinstance(error, kind):
            return name
    return "control-plane"


def note_failure(event: str, error: Unavailable, **fields: object) -> None:
    """Log and count a failure of occasional work, which has no bearing on readiness."""
    dependency = dependency_of(error)
    metrics.ERRORS.labels(dependency).inc()
    logger.warning(event, dependency=dependency, error=str(error), **fields)


class Health:
    """Keeps track of threads that have died and activities that fail. Threads share it."""

    def __init__(self, stopping: threading.Event) -> None:
        self._stopping = stopping
        self._lock = threading.Lock()
        self._has_worked: set[Activity] = set()
        self._failing: dict[Activity, _Failure] = {}
        self._conditions: list[Condition] = []
        self._began_at: dict[Activity, float] = {}
        self._dead_threads: list[str] = []
        self._update_metrics()

    def spawn(self, name: str, work: Callable[[], None]) -> threading.Thread:
        """Start a thread whose death fails /healthz."""

        def guarded() -> None:
            try:
                work()
            except BaseException:
                self._dead_threads.append(name)
                logger.exception("a thread died; restart the agent", thread=name)

        thread = threading.Thread(target=guarded, name=name, daemon=True)
        thread.start()
        return thread

    @contextmanager
    def tracking(self, activity: Activity) -> Iterator[None]:
        """Note how one try at an activity ends. After a failure, the agent is unready."""
        self._began_at[activity] = time.monotonic()
        try:
            yield
        except Unavailable as error:
            self._note_failed(activity, error)
            raise
        finally:
            del self._began_at[activity]
        self.note_worked(activity)

    def note_worked(self, activity: Activity) -> None:
        """Note that an activity has succeeded."""
        with self._lock:
            self._has_worked.add(activity)
            if self._failing.pop(activity, None):
                logger.info(activity.recovered_event)
                self._update_metrics()

    def note_condition(self, condition: Condition, holds: bool, **fields: object) -> None:
        """Note whether a condition holds now, and log it if that has changed."""
        with self._lock:
            if holds and condition not in self._conditions:
                self._conditions.append(condition)
                logger.error(condition.began_event, **fields)
            elif not holds and condition in self._conditions:
                self._conditions.remove(condition)
                logger.info(condition.ended_event)
            else:
                return
            self._update_metrics()

    def why_unhealthy(self) -> list[str]:
        """List the reasons for which the agent needs a restart."""
        return [f"the {name} thread died" for name in self._dead_threads]

    def why_unready(self) -> list[str]:
        """List the reasons for which the agent cannot work now.

        Anyone who reaches the port can read these lines, so the errors' text stays in the log.
        """
        if self._stopping.is_set():
            return [*self.why_unhealthy(), "stopping"]
        failing = self.what_fails()
        with self._lock:
            starting = [
                f"{activity.name}: starting"
                for activity in _MUST_HAVE_WORKED_ONCE
                if activity not in self._has_worked
            ]
        cycle_began_at = self._began_at.get(CYCLE, math.inf)
        if not starting and time.monotonic() - cycle_began_at > _STUCK_SECONDS:
            failing.append("cycle: stuck")
        return self.why_unhealthy() + (failing or starting)

    def what_fails(self) -> list[str]:
        """List the activities whose last try failed, and the conditions that hold."""
        with self._lock:
            failing = [
                f"{activity.name}: {failure.dependency} failed"
                for activity, failure in self._failing.items()
            ]
            return failing + [condition.reason for condition in self._conditions]

    def _note_failed(self, activity: Activity, error: Unavailable) -> None:
        failure = _Failure(dependency_of(error), str(error))
        metrics.ERRORS.labels(failure.dependency).inc()
        with self._lock:
            if self._failing.get(activity) != failure:
                logger.error(activity.failed_event, dependency=failure.dependency, error=str(error))
                self._failing[activity] = failure
                self._update_metrics()

    def _update_metrics(self) -> None:
        down = {failure.dependency for failure in self._failing.values()}
        if STORE_FULL in self._conditions:
            down.add("store")
        for dependency in metrics.WATCHED:
            metrics.DEPENDENCY_UP.labels(dependency).set(dependency not in down)
