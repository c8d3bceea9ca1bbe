"""The agent's connection to the runner.

It keeps one connection for as long as the runner lives, and sends every job through that. So a
command that puts a socket of its own in the runner's place is sent nothing.
"""

import os
import socket
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from keyturn.errors import Refused, Unavailable
from keyturn.runner import messages
from keyturn.runner.caps import Caps
from keyturn.runner.client import launch
from keyturn.runner.client.running_job import RunningJob, output_pipe
from keyturn.runner.messages import (
    ANSWER_SECONDS,
    Confinement,
    ConnectionRecord,
    Ending,
    Job,
    Message,
)
from keyturn.runner.sandbox import landlock, protected_paths

__all__ = [
    "Caps",
    "Confinement",
    "ConnectionRecord",
    "Ending",
    "Job",
    "NoRoomToWork",
    "Runner",
    "RunnerUnavailable",
    "RunningJob",
]

_DEFAULT_CAPS = Caps()
_NOT_DESCRIBED = "the runner has not said whether it can enforce a network list: check that it runs"
_TOO_OLD = "the runner is too old to enforce a network list: upgrade it to the agent's version"


class RunnerUnavailable(Unavailable):
    """The runner cannot take a job now, and was given none."""


class NoRoomToWork(RunnerUnavailable):
    """The runner's work directory is full or cannot be written. The runner itself is well."""

    def __init__(self, message: str, confinement: Confinement) -> None:
        super().__init__(message)
        self.confinement = confinement


class Runner:
    """The agent's handle on a runner. Make one with `child` or `at`. Threads may share it.

    `hidden` names the paths that no command may use. If the runner dies, the next call starts or
    connects to it again.
    """

    def __init__(self, address: Path | Caps, hidden: Sequence[Path], quiet: bool = False) -> None:
        """`address` is a runner's socket, or the caps for a child, whose log `quiet` drops."""
        self._quiet = quiet
        self._address = address
        self._hidden = [path.absolute() for path in hidden]
        self._lock = threading.Lock()
        self._connection: socket.socket | None = None
        self._child: subprocess.Popen[bytes] | None = None
        self._described: Confinement | None = None
        self._work_space: tuple[int, int] | None = None
        self._obeys_interpreter_line = False
        self._network_problem: str | None = _NOT_DESCRIBED
        self._closed = False

    @classmethod
    def child(
        cls, hidden: Sequence[Path], caps: Caps = _DEFAULT_CAPS, *, quiet: bool = False
    ) -> "Runner":
        """Start a runner that ends, with all its commands, when this process does."""
        runner = cls(caps, hidden, quiet)
        with runner._raising_unavailable():
            runner._connect()
        return runner

    @classmethod
    def at(cls, socket: Path, hidden: Sequence[Path]) -> "Runner":
        """Use a runner that runs by itself. It need not be there yet."""
        return cls(socket, hidden)

    def work_space(self) -> tuple[int, int] | None:
        """Return the work directory's free and total bytes, if the last `describe` gave them."""
        return self._work_space

    def obeys_interpreter_line(self) -> bool:
        """Say whether the runner that was last described can run a job's interpreter."""
        return self._obeys_interpreter_line

    def network_problem(self) -> str | None:
        """Return why the runner last described cannot enforce a network list, or None if it can.

        It is one sentence with the cause and the next step, in lower case and with no full stop.
        """
        return self._network_problem

    def describe(self) -> Confinement:
        """Ask how the next command will be confined. Raises RunnerUnavailable, or NoRoomToWork."""
        self._work_space = None
        with self._raising_unavailable():
            channel, answer = self._request(messages.DESCRIBE)
            channel.close()
            confinement = Confinement(**answer["confinement"])
            self._described = confinement
            self._obeys_interpreter_line = "takesInterpreter" in answer
            self._network_problem = _network_problem(answer)
            if answer.get("workSpace"):
                free, total = answer["workSpace"]
                self._work_space = (free, total)
            if self._child and confinement.own_uid:
                # The runner checks this for each command, but by then an approval is spent.
                secrets = protected_paths.Reachable.among(map(str, self._hidden), own_uid=True)
                secrets.refuse_unless_barred(landlock.version() if confinement.landlock else 0)
        if "noRoom" in answer:
            raise NoRoomToWork(f"no command can start: {answer['refusal']}.", confinement)
        return confinement

    def start(self, job: Job) -> RunningJob:
        """Hand over a job. Raises RunnerUnavailable only if it will never run."""
        with (
            self._raising_unavailable(),
            ExitStack() as close_on_failure,
            ExitStack() as close_always,
        ):
            readers = []
            writers = []
            for _ in ("stdout", "stderr"):
                reader, writer = output_pipe()
                close_on_failure.callback(os.close, reader)
                close_always.callback(os.close, writer)
                readers.append(reader)
                writers.append(writer)
            channel, answer = self._request(messages.RUN, *writers)
            close_on_failure.enter_context(channel)
            if self._described not in (None, Confinement(**answer["confinement"])):
                raise Refused("it has restarted, and now confines commands in another way")
            if job.interpreter and "takesInterpreter" not in answer:
                _give_back_slot(channel)
                raise RunnerUnavailable(
                    f"the script's first line asks for {' '.join(job.interpreter)!r:.200}, and the "
                    "runner is too old to obey it. Upgrade the runner to the agent's version."
                )
            if job.network is not None and (problem := _network_problem(answer)):
                _give_back_slot(channel)
                raise RunnerUnavailable(f"{problem}.")
            # If this fails, the job did not arrive whole, and a part of one is never run.
            messages.send_job(channel, job, self._hidden, protected_paths.installation())
            close_on_failure.pop_all()
        return RunningJob(channel, readers, job.timeout_seconds)

    def close(self) -> None:
        """Disconnect for good. A child runner kills its commands and ends."""
        with self._lock:
            self._closed = True
            self._disconnect()

    def _request(self, request: bytes, *descriptors: int) -> tuple[socket.socket, Message]:
        """Send a request with a new channel. Return the channel and the runner's answer."""
        channel, far_end = socket.socketpair()
        # The far end stays open until the answer: macOS may discard a socket that is in flight.
        with far_end, ExitStack() as on_failure:
            on_failure.enter_context(channel).settimeout(ANSWER_SECONDS)
            with self._lock:
                connection = self._connect()
                socket.send_fds(connection, [request], [far_end.fileno(), *descriptors])
                _await_answer(channel, connection)
            answer = messages.receive(channel)
            if "confinement" not in answer:
                raise Refused(answer["refusal"])
            on_failure.pop_all()
        return channel, answer

    def _connect(self) -> socket.socket:
        """Return the connection, and make a new one first if it has ended."""
        if self._closed:
            raise Refused("the agent is shutting down")
        # The runner never writes here, so something to read is the end of the connection.
        if self._connection and not messages.readable([self._connection.fileno()], deadline=0):
            return self._connection
        self._disconnect()
        if isinstance(self._address, Caps):
            self._connection, self._child = _start_child(self._address, self._quiet)
        else:
            self._connection = _connect_to_socket(self._address)
        return self._connection

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        child, self._child = self._child, None
        if connection:
            connection.close()
        if child:
            try:
                child.wait(ANSWER_SECONDS)
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()

    @contextmanager
    def _raising_unavailable(self) -> Iterator[None]:
        where = f" at {self._address}" if isinstance(self._address, Path) else ""
        try:
            yield
        except OSError as error:
            advice = "Check that `keyturn runner` is running there, and read" if where else "Read"
            raise RunnerUnavailable(
                f"cannot reach the runner{where}: {error.strerror or error}. {advice} its log."
            ) from None
        except (Refused, ValueError) as error:
            reason = str(error).removesuffix(".")
            raise RunnerUnavailable(f"the runner{where} can start no command: {reason}.") from None


def _network_problem(answer: Message) -> str | None:
    return None if answer.get("enforcesList") else answer.get("networkProblem", _TOO_OLD)


def _give_back_slot(channel: socket.socket) -> None:
    """Send no job after all, and wait until the runner could take another."""
    with suppress(OSError):
        channel.shutdown(socket.SHUT_WR)
        while channel.recv(4096):
            pass


def _start_child(caps: Caps, quiet: bool) -> tuple[socket.socket, subprocess.Popen[bytes]]:
    connection, far_end = socket.socketpair()
    with far_end, ExitStack() as on_failure:
        on_failure.enter_context(connection).settimeout(ANSWER_SECONDS)
        command = launch.command_line(caps)
        try:
            child = subprocess.Popen(
                command,
                stdin=far_end.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL if quiet else None,
                env={},
                start_new_session=True,
            )
        except OSError as error:
            raise RunnerUnavailable(
                f"cannot start the runner with {command[0]}: {error.strerror}. "
                "Check that the agent's user may run that Python."
            ) from None
        on_failure.pop_all()
    return connection, child


def _connect_to_socket(path: Path) -> socket.socket:
    with ExitStack() as on_failure:
        connection = on_failure.enter_context(socket.socket(socket.AF_UNIX))
        connection.settimeout(ANSWER_SECONDS)
        connection.connect(str(path))
        on_failure.pop_all()
    return connection


def _await_answer(channel: socket.socket, connection: socket.socket) -> None:
    deadline = time.monotonic() + ANSWER_SECONDS
    ready = messages.readable([channel.fileno(), connection.fileno()], deadline)
    if not ready:
        raise TimeoutError(f"it did not answer within {ANSWER_SECONDS} s")
    if channel.fileno() not in ready:
        raise ConnectionResetError("it closed the connection")
