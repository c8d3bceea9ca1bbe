"""Running a test where loopback is the only network, as `unshare -n` would."""

import ctypes
import fcntl
import functools
import os
import signal
import socket
import struct
import sys
import tempfile
import traceback
from contextlib import suppress
from pathlib import Path

import pytest

_NEW_MOUNTS, _NEW_USERS, _NEW_NETWORK = 0x2_0000, 0x1000_0000, 0x4000_0000
_BIND, _PRIVATE_THROUGHOUT = 0x1000, 0x4_4000
_SET_FLAGS, _SET_ADDRESS, _SET_NETMASK = 0x8914, 0x8916, 0x891C
_FAILED, _SKIPPED = 1, 77

_libc = ctypes.CDLL(None, use_errno=True)


def loopback_only(test):
    """Run a test's body in a forked process, with a network and mounts of its own.

    Fixtures are made outside, and their threads do not come along. So start each server, runner
    and agent in the body, and stop it there.
    """

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        if sys.platform != "linux":
            pytest.skip("needs Linux")
        with tempfile.TemporaryFile("w+") as report:
            pid = os.fork()
            if pid == 0:
                _run_inside(lambda: test(*arguments, **fixtures), report)
            try:
                os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(pid, signal.SIGKILL)
                code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
            report.seek(0)
            if code == _SKIPPED:
                pytest.skip(report.read())
            if code:
                pytest.fail(report.read() or f"it ended with {code}", pytrace=False)

    return run


def enter_namespace():
    """Leave every network but a new loopback, for good. The process must have one thread."""
    uid, gid = os.geteuid(), os.getegid()
    if _libc.unshare(_NEW_NETWORK | _NEW_MOUNTS | (_NEW_USERS if uid else 0)):
        pytest.skip(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    if uid:  # It keeps its ids, so the programs that it starts have no privilege.
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"{uid} {uid} 1")
        Path("/proc/self/gid_map").write_text(f"{gid} {gid} 1")
    _mount(None, b"/", _PRIVATE_THROUGHOUT)
    set_loopback(up=True)


def set_loopback(*, up):
    _configure(_SET_FLAGS, "lo", struct.pack("H", up))


def add_address(address):
    """Give loopback a further IPv4 address, for a listener that must not look local."""
    label = f"lo:{socket.inet_aton(address).hex()}"
    for request, value in ((_SET_ADDRESS, address), (_SET_NETMASK, "255.255.255.255")):
        _configure(request, label, struct.pack("H2x4s", socket.AF_INET, socket.inet_aton(value)))


def replace_file(path, text):
    """Show other text in a file such as /etc/hosts, in this namespace alone."""
    with tempfile.NamedTemporaryFile("w") as file:
        file.write(text)
        file.flush()
        os.fchmod(file.fileno(), 0o644)
        _mount(file.name.encode(), path.encode(), _BIND)


def _run_inside(test, report):
    code = _FAILED
    try:
        os.setpgid(0, 0)
        enter_namespace()
        test()
        code = 0
    except pytest.skip.Exception as skip:
        report.write(skip.msg)
        code = _SKIPPED
    except BaseException:  # noqa: BLE001
        report.write(traceback.format_exc())
    finally:
        report.flush()
        sys.stdout.flush()
        os._exit(code)


def _configure(request, interface, value):
    with socket.socket() as handle:
        fcntl.ioctl(handle, request, struct.pack("16s24s", interface.encode(), value))


def _mount(source, target, flags):
    if _libc.mount(source, target, None, ctypes.c_ulong(flags), None):
        raise OSError(ctypes.get_errno(), f"cannot mount on {target}")
