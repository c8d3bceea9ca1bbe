"""A uid for each command, where the runner is root. The command's gid is the same number."""

import errno
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from keyturn.runner.sandbox.linux import LINUX, set_file_identity

# Distributions and systemd give out neither. The second fits a user namespace of 65,536 ids.
RANGES = (range(0x7000_0000, 0x7FFE_0000), range(60_706, 61_184))

# CHOWN, DAC_OVERRIDE, FOWNER, KILL, SETGID and SETUID: to start such a command, and to clear up.
_CAPABILITIES = 0b1110_1011


class UidLease:
    """Reserves a free uid, which no other runner gives out meanwhile.

    The lock is an abstract Unix socket named for the uid, so it ends when the last process that has
    its descriptor closes it or dies.
    """

    def __init__(self, uids: range) -> None:
        self._lock = socket.socket(socket.AF_UNIX)
        for _ in range(100):
            # At random, so that what one command leaves in /tmp does not belong to the next.
            self.uid = uids[int.from_bytes(os.urandom(4)) % len(uids)]
            try:
                self._lock.bind(f"\0keyturn-uid-{self.uid}")
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
            else:
                return
        self.close()
        raise OSError(errno.EUSERS, "no uid is free for another command")

    def fileno(self) -> int:
        """Return the lock's descriptor, for another process to share."""
        return self._lock.fileno()

    def close(self) -> None:
        """Give up this process's share of the lock."""
        self._lock.close()


def usable_range() -> range | None:
    """Return the uids that this process can give to commands, if any. Root may have none."""
    if not LINUX or os.geteuid() != 0:
        return None
    status = Path("/proc/self/status").read_bytes()
    effective = int(re.findall(rb"^CapEff:\s*(\w+)", status, re.MULTILINE)[0], 16)
    if effective & _CAPABILITIES != _CAPABILITIES:
        return None
    return next((uids for uids in RANGES if _can_become(uids[0]) and _can_become(uids[-1])), None)


def become(uid: int) -> None:
    """Take the uid, the gid of the same number and no other group, for good."""
    os.setgroups([])
    os.setresgid(uid, uid, uid)
    os.setresuid(uid, uid, uid)


@contextmanager
def acting_as(uid: int | None) -> Iterator[None]:
    """Have this thread open files and make sockets with a command's uid, if it has its own.

    Without SYS_PTRACE, not even root may look at the descriptors of another user's process.
    """
    if uid is None:
        yield
        return
    set_file_identity(uid, uid)
    try:
        yield
    finally:
        set_file_identity(os.geteuid(), os.getegid())


def _can_become(uid: int) -> bool:
    pid = os.fork()
    if pid == 0:
        try:
            become(uid)
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(pid, 0)[1] == 0
