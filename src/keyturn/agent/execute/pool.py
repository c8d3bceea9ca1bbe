"""Running permitted commands through the runner, a bounded number at once."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial

import structlog

from keyturn.agent.backoff import keep_trying
from keyturn.agent.clock import Clock
from keyturn.agent.controls import Controls
from keyturn.agent.disk_space import DiskSpace
from keyturn.agent.execute.capture import Capture, OutputStore
from keyturn.agent.execute.credentials import Credentials
from keyturn.agent.execute.jobs import make_job
from keyturn.agent.execute.run_notes import RunNotes
from keyturn.agent.observe import metrics
from keyturn.agent.observe.health import RUNNER, STORE_FULL, Condition, Health, note_failure
from keyturn.agent.result import Result
from keyturn.errors import Unavailable
from keyturn.protocol.statements import NO_EXIT_CODE, Outcome
from keyturn.protocol.wire import INTERPRETER_LINE
from keyturn.rules.permit import Permit
from keyturn.runner.client.connection import (
    Confinement,
    Ending,
    Job,
    NoRoomToWork,
    Runner,
    RunnerUnavailable,
    RunningJob,
)
from keyturn.store import StoreUnavailable

_CAPACITY_SECONDS = 1.0
_NO_ROOM_TO_WORK = Condition(
    "room: the runner's work directory is full or read-only (free, enlarge or remount /var/tmp)",
    "the runner's work directory is full or read-only, so commands wait",
    "the runner's work directory has room again",
)

logger = structlog.get_logger()


@dataclass
class _Slot:
    """One command, from its start until its output is stored."""

    executed_at: datetime
    running_job: RunningJob | None = None
    network: tuple[str, ...] | None = None
    """The network list that the command was started with."""
    stopped_as: Outcome | None = None
    """The outcome to log, once the command has been told to stop."""


class Pool:
    """Gives each command a thread, and queues its result for the decide loop to log."""

    def __init__(
        self,
        runner: Runner,
        credentials: Credentials,
        output_store: OutputStore,
        run_notes: RunNotes,
        max_running: int,
        command_env: Mapping[str, str],
        clock: Clock,
        health: Health,
        controls: Controls,
    ) -> None:
        self.store_is_full = False
        """Whether the store lacked room for another command when the capacity was last read."""
        self.confinement: Confinement | None = None
        """How the runner last said that it confines commands."""
        self._command_env = command_env
        self._runner = runner
        self._credentials = credentials
        self._output_store = output_store
        self._run_notes = run_notes
        self._max_running = max_running
        self._clock = clock
        self._health = health
        self._controls = controls
        self._slots: dict[str, _Slot] = {}
        self._results: list[Result] = []
        self._ended_at: dict[str, float] = {}
        self._capacity = 0
        self._capacity_read_at = float("-inf")

    def running(self) -> list[str]:
        """List the cmdIds that have a slot."""
        return list(self._slots)

    def features(self) -> list[str]:
        """List what the runner can do that the first release could not."""
        return [INTERPRETER_LINE] if self._runner.obeys_interpreter_line() else []

    def network_problem(self) -> str | None:
        """Return why the runner cannot enforce a network list, or None if it can."""
        return self._runner.network_problem()

    def results(self) -> list[Result]:
        """List the results that are still to be logged, oldest first."""
        return list(self._results)

    def forget_result(self, result: Result) -> None:
        """Drop a result that is now in the log."""
        self._results.remove(result)
        self._ended_at.pop(result.cmd_id, None)

    def unlogged_since(self) -> float | None:
        """Return when the oldest result that is not in the log came, on the monotonic clock."""
        return min(list(self._ended_at.values()), default=None)

    def can_start(self) -> bool:
        """Say whether another command could start, by the last reading of the capacity."""
        return not self._controls.stopping.is_set() and len(self._slots) < self._capacity

    def refresh_capacity(self) -> None:
        """Find out how many commands can run. With no runner, or a full disk, none can."""
        self._capacity = 0
        with suppress(RunnerUnavailable), self._health.tracking(RUNNER):
            self._capacity = self._read_runner_capacity()
        work_space = self._runner.work_space()
        metrics.note_disk("work", DiskSpace(*work_space) if work_space else None)
        self._check_store_room()
        self._capacity_read_at = self._clock.monotonic()

    def refresh_capacity_if_due(self) -> None:
        """Read the capacity now and then, to notice a change while there is nothing to run."""
        if self._clock.monotonic() - self._capacity_read_at >= _CAPACITY_SECONDS:
            self.refresh_capacity()

    def start(self, permit: Permit, start_by: float) -> None:
        """Run a command, unless the monotonic clock passes `start_by` before it can start."""
        cmd_id = permit.request.command.cmd_id
        if self._controls.stopping.is_set():
            self.fail_to_start(cmd_id, "the agent was shutting down")
        else:
            self._spawn(cmd_id, partial(self._run, permit, start_by))

    def fail_to_start(self, cmd_id: str, reason: str) -> None:
        """Give an approved command the result `failedToStart`, with the reason in its stderr."""
        self._spawn(cmd_id, lambda _slot, _capture: _not_started(reason))

    def stop(self, cmd_id: str, outcome: Outcome) -> None:
        """Tell a running command to stop. Its result will have this outcome."""
        slot = self._slots.get(cmd_id)
        if slot and not slot.stopped_as:
            logger.info("stopping a command", cmd_id=cmd_id, outcome=outcome)
            slot.stopped_as = outcome
            if slot.running_job:
                slot.running_job.stop()

    def stop_all(self, outcome: Outcome) -> None:
        """Tell every running command to stop."""
        for cmd_id in self.running():
            self.stop(cmd_id, outcome)

    def _read_runner_capacity(self) -> int:
        try:
            confinement = self._runner.describe()
        except NoRoomToWork as error:
            self._health.note_condition(_NO_ROOM_TO_WORK, True, error=str(error))
            return 0
        self._health.note_condition(_NO_ROOM_TO_WORK, False)
        if confinement.slots and confinement != self.confinement:
            logger.warning("only the runner's own container keeps commands from the agent")
        self.confinement = confinement
        return min(self._max_running, confinement.slots or self._max_running)

    def _check_store_room(self) -> None:
        space = self._output_store.disk_space()
        metrics.note_disk("store", space)
        self.store_is_full = space is not None and not space.has_room_for_a_command
        self._health.note_condition(STORE_FULL, self.store_is_full, space=str(space))
        if self.store_is_full:
            self._capacity = 0

    def _spawn(self, cmd_id: str, work: Callable[[_Slot, Capture], Ending]) -> None:
        """Take a slot, and start the thread that does the work and stores its output."""
        slot = _Slot(self._clock.now())
        self._slots[cmd_id] = slot
        metrics.COMMANDS_RUNNING.inc()

        def work_and_save() -> None:
            structlog.contextvars.bind_contextvars(cmd_id=cmd_id)
            try:
                capture = Capture(self._output_store, cmd_id)
                ending = work(slot, capture)
                if ending.kind == "failedToStart":
                    logger.error("command not started", reason=ending.reason)
                    capture.stderr.feed(f"keyturn: not started: {ending.reason}\n".encode())
                if ending.truncated:
                    logger.warning("output cut short: the command's children had not finished")
                    capture.note_truncated()
                self._ended_at[cmd_id] = self._clock.monotonic()
                self._results.append(keep_trying(partial(self._save, slot, capture, ending)))
            finally:
                del self._slots[cmd_id]
                metrics.COMMANDS_RUNNING.dec()
                self._controls.wake.set()

        self._health.spawn("run", work_and_save)

    def _run(self, permit: Permit, start_by: float, slot: _Slot, capture: Capture) -> Ending:
        try:
            job = self._prepare(permit, capture)
            if slot.stopped_as:
                return _not_started(f"it was {slot.stopped_as} first")
            if self._clock.monotonic() > start_by:
                return _not_started(
                    "the store, the vault or its credentials took too long after its approval"
                )
            slot.executed_at = self._clock.now()
            slot.running_job = self._runner.start(job)
            slot.network = job.network
        except Unavailable as error:
            note_failure("starting a command failed", error)
            return _not_started(str(error))
        # A stop that came while the runner was taking the job found nothing to stop yet.
        if slot.stopped_as:
            slot.running_job.stop()
        capture.open_uploads()
        return slot.running_job.collect(capture.stdout.feed, capture.stderr.feed)

    def _prepare(self, permit: Permit, capture: Capture) -> Job:
        """Mint the command's credentials, set its output's redaction up, and make its job."""
        command = permit.request.command
        template = command.template
        minted = self._credentials.mint(template.tier, command.cmd_id, template.timeout_seconds)
        if permit.policy.redact:
            capture.redact(permit.policy.redact, minted.secrets)
        obeys = self._runner.obeys_interpreter_line()
        return make_job(permit, minted, self._command_env, obeys_interpreter_line=obeys)

    def _save(self, slot: _Slot, capture: Capture, ending: Ending) -> Result:
        try:
            result = capture.save(slot.executed_at, _outcome(ending, slot), ending.exit_code)
            masks = capture.masks()
            self._run_notes.save(result, slot.network, ending.connections, masks)
        except StoreUnavailable as error:
            note_failure("saving output failed", error)
            raise
        if masks:
            logger.info("secrets were masked in the output", count=masks.total())
        return result


def _not_started(reason: str) -> Ending:
    return Ending("failedToStart", NO_EXIT_CODE, reason)


def _outcome(ending: Ending, slot: _Slot) -> Outcome:
    """Put the runner's word for an ending in the protocol's words."""
    if ending.kind == "stopped":
        return slot.stopped_as or "interrupted"
    if ending.kind == "lost":
        return "interrupted"
    return ending.kind
