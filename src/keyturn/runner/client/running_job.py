"""The agent's end of one command: its output, its ending, and the way to stop it."""

import fcntl
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from keyturn.runner import messages
from keyturn.runner.client.last_output import LastOutput
from keyturn.runner.messages import Ending

Sink = Callable[[bytes], None]

# With the default of 64 KiB, capturing a large output takes about a quarter longer.
_PIPE_BYTES = 2**20
# How long after a timeout or a stop the runner may stay silent before we give up on it.
_SILENCE_SECONDS = 30


class RunningJob:
    """A job that the runner has taken. Call `collect` once, which also frees its descriptors."""

    def __init__(self, channel: socket.socket, pipes: Sequence[int], timeout_seconds: int) -> None:
        self._channel = channel
        self._pipes = list(pipes)
        self._deadline = time.monotonic() + timeout_seconds + _SILENCE_SECONDS
        self._lock = threading.Lock()
        self._stopped = False

    def collect(self, stdout: Sink, stderr: Sink) -> Ending:
        """Pass the output to the two callbacks as it comes, and return how the command ended.

        If a callback raises, the command is killed.
        """
        try:
            return self._read_to_the_end(dict(zip(self._pipes, (stdout, stderr), strict=True)))
        finally:
            with self._lock:
                self._channel.close()
            while self._pipes:
                os.close(self._pipes.pop())

    def stop(self) -> None:
        """Ask the runner to end the command. Any thread may call it, at any time."""
        with self._lock, suppress(OSError):  # It has already ended.
            if not self._stopped:
                self._stopped = True
                self._deadline = min(self._deadline, time.monotonic() + _SILENCE_SECONDS)
                self._channel.send(messages.STOP)

    def _read_to_the_end(self, sinks: dict[int, Sink]) -> Ending:
        ending = Ending("lost", -1, "the runner went away, or fell silent, while the command ran")
        channel = self._channel.fileno()
        time_was_up = False
        late_bytes = 0
        while True:
            # A stop may bring the deadline forward while we wait.
            ready = messages.readable([channel, *sinks], time.monotonic() + 5)
            size = _feed(sinks, ready)
            if time_was_up:
                late_bytes += size
            if channel in ready:
                try:
                    message = messages.receive(self._channel)
                except OSError:  # Closed: nothing of the command is left.
                    break
                if message == messages.CHILDREN_REMAIN:
                    time_was_up = self._read_last_output(sinks)
                else:
                    ending = messages.read_ending(message)
            elif time.monotonic() > self._deadline:
                break
        # Once only: it empties a pipe, and a writer that got away must not hold us here.
        late_bytes += _feed(sinks, messages.readable(sinks, deadline=0))
        if time_was_up and late_bytes:  # It came as children were killed, who may have had more.
            return replace(ending, truncated=True)
        return ending

    def _read_last_output(self, sinks: dict[int, Sink]) -> bool:
        """Give an exited command's children their second, and tell the runner how it ended.

        Return whether their time ran out with a pipe still open.
        """
        channel = self._channel.fileno()
        last_output = LastOutput()
        while sinks and last_output.seconds_left > 0:
            began = time.monotonic()
            ready = messages.readable([channel, *sinks], began + last_output.seconds_left)
            if channel in ready:  # They have ended, or the runner has not waited.
                return False
            woke = time.monotonic()
            last_output.note_wait(woke - began)
            size = _feed(sinks, ready)
            last_output.note_output(size, time.monotonic() - woke)
        with suppress(OSError):  # The command is gone already.
            if not sinks:
                self._channel.send(messages.OUTPUT_ENDED)
            else:
                self._channel.send(messages.OUTPUT_QUIET if last_output.is_quiet else messages.STOP)
        return bool(sinks)


def output_pipe() -> tuple[int, int]:
    """Make a pipe for one of a command's streams, and return its reading and writing ends."""
    reader, writer = os.pipe()
    if sys.platform == "linux":
        # `> /dev/stderr` opens the pipe anew, and the command may have another uid.
        os.fchmod(writer, 0o622)
        with suppress(OSError):  # This user's share of pipe memory is spent. It is only slower.
            fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    return reader, writer


def _feed(sinks: dict[int, Sink], ready: set[int]) -> int:
    """Pass one read of each ready pipe to its sink, and return how many bytes that was.

    A pipe that has ended is taken out of `sinks`.
    """
    size = 0
    for pipe in ready & sinks.keys():
        chunk = os.read(pipe, _PIPE_BYTES)
        size += len(chunk)
        if chunk:
            sinks[pipe](chunk)
        else:
            del sinks[pipe]
    return size
