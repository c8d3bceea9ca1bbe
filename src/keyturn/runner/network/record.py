"""What the broker tells of a command's connections: a record, and lines on the command's stderr.

The script chooses the text of both. So they go where its output goes, and never to a log.
"""

import os
import threading
from collections import Counter
from contextlib import suppress

from keyturn.runner.messages import ConnectionRecord

MOST_DESTINATIONS = 100  # Of each kind, so that refusals cannot crowd out what was allowed.
MOST_LINES = 20
NOT_LISTED = "is not on this tier's network list"


class Recorder:
    """Keeps one command's record. Threads may share it, and nothing in it waits for the command."""

    def __init__(self, stderr: int) -> None:
        self._lock = threading.Lock()
        self._allowed: Counter[str] = Counter()
        self._refused: Counter[str] = Counter()
        self._omitted = 0
        self._lines: set[str] = set()
        self._stderr: int | None = None
        with suppress(OSError):  # The agent has gone.
            # Opened anew, since a duplicate would share O_NONBLOCK with the command's own.
            self._stderr = os.open(f"/proc/self/fd/{stderr}", os.O_WRONLY | os.O_NONBLOCK)

    def allow(self, destination: str) -> None:
        """Count an attempt that the list allows."""
        self._count(self._allowed, destination)

    def refuse(self, destination: str, why: str = NOT_LISTED) -> str:
        """Count a refusal, explain it on stderr, and return the explanation."""
        self._count(self._refused, destination)
        explanation = f"refused {destination}, which {why}"
        self.explain(explanation)
        return explanation

    def explain(self, text: str) -> None:
        """Write a line to the command's stderr, unless it is a repeat or the pipe is full."""
        with self._lock, suppress(OSError):
            if self._stderr is None or text in self._lines or len(self._lines) > MOST_LINES:
                return
            if len(self._lines) == MOST_LINES:
                text = "no more is said here of this command's connections"
            os.write(self._stderr, f"keyturn: {text}\n".encode())
            self._lines.add(text)

    def close_stderr(self) -> None:
        """Let go of the command's stderr, so that the agent can see it end."""
        with self._lock:
            if self._stderr is not None:
                os.close(self._stderr)
                self._stderr = None

    def record(self) -> ConnectionRecord:
        """Return the record so far."""
        with self._lock:
            allowed = tuple(self._allowed.items())
            return ConnectionRecord(allowed, tuple(self._refused.items()), self._omitted)

    def _count(self, counts: Counter[str], destination: str) -> None:
        with self._lock:
            if destination in counts or len(counts) < MOST_DESTINATIONS:
                counts[destination] += 1
            else:
                self._omitted += 1
