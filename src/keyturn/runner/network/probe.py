"""Trying, on a process that plays a command, each thing that the broker needs of this host."""

import os
import resource
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from keyturn.errors import Refused
from keyturn.runner import messages
from keyturn.runner.network.calls import Call, Listener
from keyturn.runner.sandbox import linux, network_filter, users

_LEAST_DESCRIPTORS = 1024
_SECONDS = 2
_OTHER_HOST = "run it on Linux 5.10 or later, on x86_64 or arm64, and not under gVisor"


def try_enforcing(uid: int | None) -> None:
    """Raise Refused, with the cause and the next step, unless a list can be enforced here.

    Call it in a process of its own, which then exits. It connects to nothing but itself.
    """
    if resource.getrlimit(resource.RLIMIT_NOFILE)[0] < _LEAST_DESCRIPTORS:
        raise Refused(f"it may open too few files: raise its limit to {_LEAST_DESCRIPTORS:,}")
    ours, theirs = socket.socketpair()
    pid = os.fork()
    if pid == 0:
        _play_command(uid, theirs)
    theirs.close()
    with _step("it cannot have a command's system calls sent to it", _OTHER_HOST):
        problem, descriptors, _, _ = socket.recv_fds(ours, 1024, 1)
        if not descriptors:
            raise Refused(problem.decode() or "the kernel ended the process that asked")
    listener = Listener(descriptors[0])
    try:
        with users.acting_as(uid):
            _play_broker(listener)
    finally:
        listener.close()
        os.waitpid(pid, 0)


def _play_broker(listener: Listener) -> None:
    advice = f"check that loopback is up and open, and {_OTHER_HOST}"
    with _step("it cannot hand a command a loopback connection", advice):
        name, end = listener.answer_with_socket(_next_call(listener))
    advice = "set kernel.yama.ptrace_scope to 0 or 1, and let no security profile bar ptrace access"
    with end, _step("it cannot read where a command connects", advice):
        found, address = listener.read_connect(_next_call(listener))
        if found != name or socket.inet_aton(network_filter.PROXY_ADDRESS[0]) not in address:
            raise Refused("/proc shows something else")


def _play_command(uid: int | None, parent: socket.socket) -> NoReturn:
    try:
        linux.forbid_new_privileges()
        if uid is not None:
            users.become(uid)
        linux.drop_capabilities()
        listener = network_filter.enter()
        socket.send_fds(parent, [b"."], [listener])
        os.close(listener)
        linux.make_dumpable()  # As an exec would.
        with suppress(OSError):
            socket.socket().connect(network_filter.PROXY_ADDRESS)
    except (OSError, Refused) as error:
        parent.send(_words(error).encode())
    finally:
        os._exit(0)


def _next_call(listener: Listener) -> Call:
    ready = messages.readable([listener.fileno()], time.monotonic() + _SECONDS)
    call = listener.receive() if ready else None
    if not call:
        raise Refused("its call did not arrive")
    return call


@contextmanager
def _step(failure: str, advice: str) -> Iterator[None]:
    try:
        yield
    except (OSError, Refused) as error:
        raise Refused(f"{failure} ({_words(error)}): {advice}") from None


def _words(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()
