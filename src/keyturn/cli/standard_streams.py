"""Standard input, output and error that may be closed, full or a broken pipe.

A write that fails is noted and dropped, and raises nothing. So printing can never leave a change
half made, and a daemon outlives a full disk. Whoever depends on text having been shown asks
`write_failure`.
"""

import io
import os
import select
import stat
import sys
from dataclasses import dataclass
from typing import Any, TextIO


@dataclass(frozen=True)
class WriteFailure:
    """A write that failed, and the name of its stream."""

    stream: str
    error: OSError

    def __str__(self) -> str:
        return f"cannot write to {self.stream}: {self.error.strerror}"


class _Output(io.FileIO):
    """Writes to a descriptor, and keeps the first failure in place of raising it."""

    def __init__(self, descriptor: int, label: str) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self.failure: WriteFailure | None = None
        self._label = label

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest:
                written: int | None = super().write(rest)
                if written is None:  # Another program left the descriptor non-blocking.
                    select.select([], [self], [])
                else:
                    rest = rest[written:]
        except OSError as error:
            self.failure = self.failure or WriteFailure(self._label, error)
        return len(data)


def prepare() -> None:
    """Put /dev/null in place of each closed stream, and keep failed writes from raising."""
    # A new descriptor gets the lowest free number, which a key or a socket would otherwise take.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    sys.stdin = sys.stdin or io.StringIO()
    # A program that calls `main` may have put streams of its own there.
    if sys.stdout is sys.__stdout__:
        sys.stdout = _as_text(_Output(1, "standard output"), sys.stdout)
    if sys.stderr is sys.__stderr__:
        sys.stderr = _as_text(_Output(2, "standard error"), sys.stderr)


def write_failure() -> WriteFailure | None:
    """Return the first failed write to standard output, or else to standard error."""
    for stream in (sys.stdout, sys.stderr):
        output = getattr(stream, "buffer", None)
        if isinstance(output, _Output) and output.failure:
            return output.failure
    return None


def wait_while_read(seconds: float) -> bool:
    """Sleep, and return True. Return False as soon as standard output's reader has gone."""
    watcher = select.poll()
    mode = os.fstat(1).st_mode
    if stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode):
        watcher.register(1, select.POLLHUP)
    return not watcher.poll(seconds * 1000)


def _as_text(output: _Output, original: TextIO | None) -> TextIO:
    """Wrap an output with no buffer, so that no write is left to fail at exit.

    Text that the terminal's encoding lacks is shown escaped.
    """
    encoding = original.encoding if original else "utf-8"
    return io.TextIOWrapper(output, encoding, errors="backslashreplace", write_through=True)
