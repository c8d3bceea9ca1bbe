"""A supervisor: a process that runs commands one at a time, and ends all that each one started.

The dispatcher forks it, and the two keep a socket pair, the *control socket*. On that the
dispatcher assigns a command, and the supervisor answers once nothing of the command is left. When
the control socket ends, the supervisor kills its command and exits.
"""

import os
import signal
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

from keyturn.errors import Refused
from keyturn.runner import messages
from keyturn.runner.messages import Ending
from keyturn.runner.sandbox import linux, processes, users, workspace
from keyturn.runner.sandbox.bash import Assignment, Started, start_bash
from keyturn.runner.sandbox.config import SandboxConfig
from keyturn.runner.service.json_lines import log

if TYPE_CHECKING:
    from keyturn.runner.network.broker import Broker

# From SIGTERM to SIGKILL.
GRACE_SECONDS = 2
# A killed process can linger in the kernel, on a dead disk for one. It will never run again.
_DYING_SECONDS = 10
# For a filter to write what it has buffered, once its input has ended.
_FLUSH_SECONDS = 0.5
_DONE = b"="


class Supervisor:
    """Forks a supervisor, and is the dispatcher's handle on it."""

    def __init__(self, config: SandboxConfig) -> None:
        self._config = config
        self._resources: ExitStack | None = None  # What to free when its command has ended.
        self.stopping = False
        self._control, far_end = socket.socketpair()
        with far_end, ExitStack() as on_failure:
            on_failure.enter_context(self._control)
            self.pid = os.fork()
            if self.pid == 0:
                _become_supervisor(config, far_end)
            on_failure.pop_all()

    @property
    def busy(self) -> bool:
        """Whether it was assigned a command that has not been released."""
        return self._resources is not None

    def fileno(self) -> int:
        """Return the descriptor that becomes readable when it has finished a command, or ended."""
        return self._control.fileno()

    def assign(self, channel: socket.socket, pipes: Sequence[int]) -> None:
        """Reserve a workspace and a uid, and have it run the job that will come on `channel`."""
        with ExitStack() as resources:
            # Closed last: the agent takes that to mean that the slot is free.
            resources.enter_context(channel.dup())
            path, lock = workspace.make(self._config.workspaces)
            resources.callback(os.close, lock)
            resources.callback(workspace.remove, path)
            # The locks go along, so that they last while either process lives.
            descriptors = [channel.fileno(), *pipes, lock]
            uid = 0  # It has no uid of its own.
            if self._config.uids:
                lease = users.UidLease(self._config.uids)
                resources.callback(lease.close)
                descriptors.append(lease.fileno())
                uid = lease.uid
            socket.send_fds(self._control, [os.fsencode(f"{uid} {path}")], descriptors)
            self._resources = resources.pop_all()

    def reports_done(self) -> bool:
        """Read its report: True if its command is gone, and False if it is itself ending."""
        try:
            return self._control.recv(1) == _DONE
        except OSError:
            return False

    def release(self) -> None:
        """Free the uid, the workspace and the channel of its last command, if it had one."""
        resources, self._resources = self._resources, None
        if resources:
            resources.close()

    def stop(self) -> None:
        """Tell it to kill its command, if it has one, and to exit."""
        self.stopping = True
        with suppress(OSError):
            self._control.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        """Close the control socket, once the process has been reaped."""
        self._control.close()


# All that follows runs in the supervisor's own process.


def _become_supervisor(config: SandboxConfig, control: socket.socket) -> NoReturn:
    try:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # Lets go of the agent's connection.
        processes.close_all_but({control.fileno()})
        _supervise(config, control)
        os._exit(0)
    except Exception as error:  # noqa: BLE001
        log("error", "supervisor failed", error=type(error).__name__)
    finally:
        os._exit(1)


def _supervise(config: SandboxConfig, control: socket.socket) -> None:
    linux.adopt_orphans()
    # Each command inherits these two.
    linux.reset_reserved_signals()
    linux.forbid_new_privileges()
    signals, _ = processes.watch_signals(signal.SIGCHLD)
    while True:
        try:
            assignment, locks = _receive_assignment(control)
        except ConnectionError:
            return
        broker = _run_command(config, assignment, control.fileno(), signals)
        for descriptor in locks:
            os.close(descriptor)
        # What is slow to die must not be taken for a part of the next command.
        if processes.has_children() or (broker and not broker.is_gone()):
            return
        with suppress(OSError):
            control.send(_DONE)


def _receive_assignment(control: socket.socket) -> tuple[Assignment, list[int]]:
    """Return what `Supervisor.assign` sent, and the locks on the workspace and the uid."""
    text, descriptors, _, _ = socket.recv_fds(control, 8192, 5)
    if not text:
        raise ConnectionResetError("the connection was closed")
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    uid, _, path = os.fsdecode(text).partition(" ")
    channel, stdout, stderr, *locks = descriptors
    return Assignment(path, int(uid) or None, channel, stdout, stderr), locks


def _run_command(
    config: SandboxConfig, assignment: Assignment, control: int, signals: int
) -> "Broker | None":
    """Run one command to its end, tell the agent how it ended, and remove its workspace.

    Return its broker, if it had a network list.
    """
    broker = None
    with socket.socket(fileno=assignment.channel) as channel:
        # Wait for the job first. The agent sends it after the dispatcher's answer, so no ending
        # can arrive before that answer.
        messages.readable([channel.fileno(), control], time.monotonic() + messages.ANSWER_SECONDS)
        try:
            started, broker = _start_and_close_pipes(config, assignment)
        except (OSError, Refused) as error:
            ending = Ending("failedToStart", -1, str(error))
        else:
            ending = _ProcessTree(started, channel, control, signals).wait_and_kill(broker)
        if broker:
            ending = replace(ending, connections=broker.finish())
        with suppress(OSError):  # The agent has gone.
            messages.send_ending(channel, ending)
        workspace.remove(assignment.workspace)
    return broker


def _start_and_close_pipes(
    config: SandboxConfig, assignment: Assignment
) -> tuple[Started, "Broker | None"]:
    """Start the command, and leave its pipes to it alone, so that the agent sees them end."""
    try:
        started = start_bash(config, assignment)
        return started, _start_broker(started, assignment.stderr)
    finally:
        os.close(assignment.stdout)
        os.close(assignment.stderr)


def _start_broker(started: Started, stderr: int) -> "Broker | None":
    filtered = started.filtered
    if not filtered:
        return None
    # Imported here, so that a command with no list pays nothing for them.
    import threading

    from keyturn.runner.network.broker import Broker

    # A traceback could quote a name that the script chose.
    threading.excepthook = lambda how: log("error", "broker failed", error=how.exc_type.__name__)
    try:
        return Broker(filtered.listener, filtered.entries, filtered.proxy_env, stderr, started.uid)
    except OSError as error:
        # It has started, so this is no `failedToStart`. The dispatcher kills what we leave.
        raise RuntimeError from error


class _ProcessTree:
    """A running bash, and all that it has started."""

    def __init__(self, bash: Started, channel: socket.socket, control: int, signals: int) -> None:
        self._bash = bash.pid
        self._uid = bash.uid
        self._deadline = time.monotonic() + bash.timeout_seconds
        self._agent_times_children = bash.agent_times_children
        self._channel = channel
        self._control = control
        self._signals = signals
        self._exit_code = -1

    def wait_and_kill(self, broker: "Broker | None") -> Ending:
        """Wait for bash to exit, time out or be stopped, then kill whatever is left."""
        kind = self._wait_for_ending()
        if broker and kind == "exited":
            broker.close_stderr()  # The agent now waits for the streams to end.
        elif broker:
            broker.cut_off()
        truncated = False
        if kind == "exited" and processes.any_remain(self._bash):
            truncated = self._wait_for_last_output()
        elif kind in ("timedOut", "stopped"):
            processes.terminate(self._bash)
            self._wait_for_all(GRACE_SECONDS)
        self._kill_all()
        if kind == "lost":
            return Ending(kind, -1, "the runner ended while the command ran")
        return Ending(kind, self._exit_code, truncated=truncated)

    def _wait_for_ending(self) -> messages.EndingKind:
        while True:
            ready = self._wait_and_reap(self._deadline, self._channel.fileno(), self._control)
            if self._exit_code >= 0:
                return "exited"
            if self._control in ready:
                return "lost"
            if self._channel.fileno() in ready:
                return "stopped" if self._read_from_agent() == messages.STOP else "lost"
            if time.monotonic() >= self._deadline:
                return "timedOut"

    def _wait_for_last_output(self) -> bool:
        """Let bash's children finish its output. Return whether to report it as truncated."""
        if not self._agent_times_children:  # Such an agent cannot be told of a cut either.
            self._wait_for_children(time.monotonic() + messages.LAST_OUTPUT_SECONDS)
            return False
        with suppress(OSError):  # The agent has gone, which ends the wait.
            messages.send(self._channel, messages.CHILDREN_REMAIN)
        # However slow the agent is, nothing lives longer than it could after a timeout.
        deadline = self._deadline + GRACE_SECONDS
        state = self._wait_for_children(deadline)
        if state == messages.OUTPUT_QUIET:
            return not self._flush_filters(min(deadline, time.monotonic() + _FLUSH_SECONDS))
        return state != messages.OUTPUT_ENDED

    def _flush_filters(self, deadline: float) -> bool:
        """Kill the children that read no pipe, and say whether the others then end in time.

        In `exec > >(sort); sleep 60 &`, sort holds the output for as long as sleep holds its input.
        """
        with users.acting_as(self._uid):
            filters = processes.filters()
        if not filters:
            return True
        processes.kill_all_but(filters)
        return self._wait_for_all(deadline - time.monotonic())

    def _wait_for_children(self, deadline: float) -> bytes:
        """Wait for the children to end, or for the agent's word on their output.

        Return that word, OUTPUT_ENDED if no child is left, or STOP if the runner cannot wait.
        """
        ready: set[int] = set()
        while processes.any_remain(self._bash):
            if self._channel.fileno() in ready:
                return self._read_from_agent()
            if self._control in ready or time.monotonic() >= deadline:
                return messages.STOP
            ready = self._wait_and_reap(deadline, self._channel.fileno(), self._control)
        return messages.OUTPUT_ENDED

    def _read_from_agent(self) -> bytes:
        """Return the agent's next byte, or none if it has gone."""
        try:
            return self._channel.recv(1)
        except OSError:
            return b""

    def _kill_all(self) -> None:
        processes.send_signal(-self._bash, signal.SIGKILL)
        # More than once, because a look through /proc can miss a process as it changes parent.
        for _ in range(_DYING_SECONDS):
            processes.kill_descendants()
            if self._wait_for_all(seconds=1):
                return

    def _wait_for_all(self, seconds: float) -> bool:
        """Wait for every process to end, and say whether they did in time."""
        deadline = time.monotonic() + seconds
        while self._exit_code < 0 or processes.has_children():
            if time.monotonic() >= deadline:
                return False
            self._wait_and_reap(deadline)
        return True

    def _wait_and_reap(self, deadline: float, *descriptors: int) -> set[int]:
        """Wait for something to happen, and reap whatever has ended."""
        ready = messages.readable([self._signals, *descriptors], deadline)
        if self._signals in ready:
            os.read(self._signals, 4096)
        for pid, status in processes.reap():
            if pid == self._bash and self._exit_code < 0:
                code = os.waitstatus_to_exitcode(status)
                self._exit_code = code if code >= 0 else 128 - code
        return ready
