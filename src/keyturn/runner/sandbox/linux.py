"""The Linux calls that Python lacks. Elsewhere, each of the public steps does nothing."""

import ctypes
import os
import signal
import sys
from contextlib import suppress

LINUX = sys.platform == "linux"

_PR_SET_PDEATHSIG = 1
_PR_SET_DUMPABLE = 4
_PR_SET_CHILD_SUBREAPER = 36
_PR_SET_NO_NEW_PRIVS = 38
_CAPABILITY_VERSION_3 = 0x20080522
_RT_SIGACTION = {"x86_64": 13, "aarch64": 134}

_libc = ctypes.CDLL(None, use_errno=True)


def make_undumpable() -> None:
    """Keep this process's memory, environment and descriptors from others with the same uid."""
    prctl(_PR_SET_DUMPABLE, 0)


def make_dumpable() -> None:
    """Undo `make_undumpable`."""
    prctl(_PR_SET_DUMPABLE, 1)


def adopt_orphans() -> None:
    """Become the parent of each descendant that loses its own, so that none can slip away."""
    prctl(_PR_SET_CHILD_SUBREAPER, 1)


def die_with_parent() -> None:
    """Have the kernel kill this process when its parent ends. A change of uid undoes it."""
    prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def die_first_when_memory_runs_out() -> None:
    """Make this process, and all that it starts, the OOM killer's first choice."""
    # An undumpable process cannot open its own file.
    make_dumpable()
    with suppress(OSError):
        score = os.open("/proc/self/oom_score_adj", os.O_WRONLY)
        try:
            os.write(score, b"1000")
        finally:
            os.close(score)
    make_undumpable()


def forbid_new_privileges() -> None:
    """Keep any exec from granting privileges, as that of a setuid program would."""
    prctl(_PR_SET_NO_NEW_PRIVS, 1)


def drop_capabilities() -> None:
    """Empty this process's effective, permitted and inheritable capabilities."""
    if LINUX:
        header = _CAPABILITY_VERSION_3.to_bytes(4, sys.byteorder) + bytes(4)
        _checked(_libc.capset(header, bytes(24)))


def set_file_identity(uid: int, gid: int) -> None:
    """Set the ids with which this thread, and no other, opens files and makes sockets."""
    _libc.setfsgid(gid)
    _libc.setfsuid(uid)
    make_undumpable()  # A change of uid resets it.


def reset_reserved_signals() -> None:
    """Give glibc's own two signals their default handling again.

    Its posix_spawn leaves them ignored, and its sigaction refuses to touch them.
    """
    if LINUX and (number := _RT_SIGACTION.get(os.uname().machine)):
        for reserved in (32, 33):
            syscall(number, reserved, bytes(32), None, 8)


def syscall(number: int, *arguments: int | bytes | None) -> int:
    """Make a system call by its number, and return the result. Raises OSError."""
    words = [ctypes.c_long(a) if isinstance(a, int) else a for a in (number, *arguments)]
    return _checked(_libc.syscall(*words))


def prctl(option: int, value: int, address: int = 0) -> None:
    """Set one of this process's options with prctl(2). Raises OSError."""
    if LINUX:
        _checked(_libc.prctl(option, *map(ctypes.c_ulong, (value, address, 0, 0))))


def _checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result
