"""One command from start to end, in a process forked for it. Only that process sees the job."""

import os
import signal
import socket
import time
from contextlib import suppress

from keyturn.errors import Refused
from keyturn.runner import linux, messages, processes, workspace
from keyturn.runner.command import Command
from keyturn.runner.messages import Ending

GRACE_SECONDS = 2
# A killed process can linger in the kernel, on a dead disk for one. It will never run again.
_DYING_SECONDS = 10


def supervise(command: Command, channel: socket.socket, lifeline: int) -> None:
    """`lifeline` ends when the runner does."""
    linux.adopt_orphans()
    signals = processes.watch_signals()
    try:
        job, hidden = messages.receive_job(channel)
        bash = command.start(job, hidden)
    except (OSError, ValueError, Refused) as error:
        ending = Ending("failedToStart", -1, str(error))
    else:
        ending = _Watch(bash, channel, lifeline, signals).to_the_end(job.timeout_seconds)
    with suppress(OSError):  # The agent has gone.
        messages.send(channel, vars(ending))
    workspace.remove(command.workspace.path)


class _Watch:
    def __init__(self, bash: int, channel: socket.socket, lifeline: int, signals: int) -> None:
        self._bash = bash
        self._channel = channel
        self._lifeline = lifeline
        self._signals = signals
        self._exit_code = -1

    def to_the_end(self, timeout_seconds: int) -> Ending:
        kind = self._wait(time.monotonic() + timeout_seconds)
        if kind in ("timedOut", "stopped"):
            processes.terminate(self._bash)
            self._wait_for_all(GRACE_SECONDS)
        self._kill_all()
        if kind == "lost":
            return Ending(kind, -1, "the runner ended while the command ran")
        return Ending(kind, self._exit_code)

    def _wait(self, deadline: float) -> messages.Kind:
        while True:
            ready = self._sleep(deadline, self._channel.fileno(), self._lifeline)
            if self._exit_code >= 0:
                return "exited"
            if self._lifeline in ready:
                return "lost"
            if self._channel.fileno() in ready:
                return "stopped" if self._asked_to_stop() else "lost"
            if time.monotonic() >= deadline:
                return "timedOut"

    def _asked_to_stop(self) -> bool:
        try:
            return self._channel.recv(1) == messages.STOP
        except OSError:
            return False

    def _kill_all(self) -> None:
        processes.send_signal(-self._bash, signal.SIGKILL)
        # More than once, because a look through /proc can miss a process as it changes parent.
        for _ in range(_DYING_SECONDS):
            processes.kill_descendants()
            if self._wait_for_all(seconds=1):
                return

    def _wait_for_all(self, seconds: int) -> bool:
        deadline = time.monotonic() + seconds
        while self._exit_code < 0 or processes.has_children():
            if time.monotonic() >= deadline:
                return False
            self._sleep(deadline)
        return True

    def _sleep(self, deadline: float, *descriptors: int) -> set[int]:
        """Wait for something to happen, and reap whatever has ended."""
        ready = messages.readable([self._signals, *descriptors], deadline)
        if self._signals in ready:
            os.read(self._signals, 4096)
        for pid, status in processes.reap():
            if pid == self._bash and self._exit_code < 0:
                code = os.waitstatus_to_exitcode(status)
                self._exit_code = code if code >= 0 else 128 - code
        return ready
