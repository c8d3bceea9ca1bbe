"""The real `keyturn` command on a pseudo-terminal, as a person uses it."""

import os
import pty
import select
import subprocess
from contextlib import contextmanager, suppress

from tests.support.processes import KEYTURN, wait_for


class Terminal:
    def __init__(self, process, screen):
        self.process, self._screen = process, screen
        self._bytes, self._answered = b"", 0

    @property
    def shown(self):
        """All that has appeared so far."""
        with suppress(OSError):  # Reading fails once the command has ended.
            while select.select([self._screen], [], [], 0)[0]:
                self._bytes += os.read(self._screen, 65536)
        return self._bytes.decode(errors="replace").replace("\r\n", "\n")

    def answer(self, question, typed):
        """Wait until `question` appears after the last answer, and type a line."""
        wait_for(lambda: question in self.shown[self._answered :] or self._has_ended(), question)
        assert question in self.shown[self._answered :], self.shown
        self._answered = len(self.shown)
        os.write(self._screen, f"{typed}\n".encode())

    def end(self, status=0):
        """Wait for the command to end, and return what it showed."""
        wait_for(lambda: self.shown is not None and self._has_ended(), "the command to end")
        assert (self.process.returncode, "Traceback" in self.shown) == (status, False), self.shown
        return self.shown

    def _has_ended(self):
        return self.process.poll() is not None


@contextmanager
def at_a_terminal(*arguments, env):
    screen, terminal = pty.openpty()
    # In a session of its own, a question for a passphrase cannot reach the developer's terminal.
    process = subprocess.Popen(
        [*KEYTURN, *map(str, arguments)],
        stdin=terminal,
        stdout=terminal,
        stderr=terminal,
        env=os.environ | env,
        start_new_session=True,
    )
    os.close(terminal)
    try:
        yield Terminal(process, screen)
    finally:
        process.kill()
        process.wait()
        os.close(screen)
