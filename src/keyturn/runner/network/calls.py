"""The system calls that the filter has stopped, and the kernel's ways of answering them.

No answer lets a call go on (`SECCOMP_USER_NOTIF_FLAG_CONTINUE`): the command could change the
address after the check. Call these with signals blocked, or an answer may be left half given.
"""

import errno
import fcntl
import os
import socket
import struct
from contextlib import ExitStack
from typing import NamedTuple

from keyturn.runner.sandbox import network_filter

# From <linux/seccomp.h>, and the same on both kinds of machine.
_RECEIVE = 0xC050_2100
_SEND = 0xC018_2101
_ID_VALID = 0x8008_2102  # Its first number, which every kernel still takes.
_ADD_DESCRIPTOR = 0x4018_2103
_AND_SEND = 1 << 1
_NOTIFICATION = struct.Struct("=QI4xi12x6Q")

_CONNECT = network_filter.call_number("connect", os.uname().machine)
_INT = 0xFFFF_FFFF
_LONGEST_ADDRESS = 128
_PAIR_SECONDS = 1


class Call(NamedTuple):
    """A call of `socket` or `connect`, whose thread waits for an answer."""

    id: int
    thread: int
    is_connect: bool
    arguments: tuple[int, ...]


class Listener:
    """The far side of one command's filter."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def fileno(self) -> int:
        """Return the descriptor that becomes readable when a call waits."""
        return self._descriptor

    def close(self) -> None:
        """Make every call that waits, and each later one, fail with ENOSYS."""
        os.close(self._descriptor)
        self._descriptor = -1

    def receive(self) -> Call | None:
        """Return the next call, or None if a signal has interrupted it meanwhile."""
        buffer = bytearray(_NOTIFICATION.size)
        try:
            fcntl.ioctl(self._descriptor, _RECEIVE, buffer)
        except FileNotFoundError:
            return None
        identifier, thread, number, *arguments = _NOTIFICATION.unpack(buffer)
        return Call(identifier, thread, number == _CONNECT, tuple(arguments))

    def answer(self, call: Call, *, error: int = 0, result: int = 0) -> bool:
        """End a call, and say whether its thread was still waiting."""
        if self._descriptor < 0:
            return False
        try:
            fcntl.ioctl(self._descriptor, _SEND, struct.pack("=QqiI", call.id, result, -error, 0))
        except FileNotFoundError:
            return False
        return True

    def answer_with_socket(self, call: Call) -> tuple[str, socket.socket]:
        """Answer `socket` with one end of a new loopback connection. Raises OSError.

        Return that end's name, as `read_connect` gives it, and the other end.
        """
        family, kind = (argument & _INT for argument in call.arguments[:2])
        theirs, ours = _connected_pair(family)
        with theirs, ExitStack() as on_failure:
            on_failure.enter_context(ours)
            theirs.setblocking(not kind & socket.SOCK_NONBLOCK)
            flags = os.O_CLOEXEC if kind & socket.SOCK_CLOEXEC else 0
            try:
                self._add_descriptor(call, _AND_SEND, theirs, flags)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
                # Before Linux 5.14 it takes two steps. A signal between them leaks the descriptor.
                self.answer(call, result=self._add_descriptor(call, 0, theirs, flags))
            on_failure.pop_all()
            return f"socket:[{os.fstat(theirs.fileno()).st_ino}]", ours

    def read_connect(self, call: Call) -> tuple[str, bytes]:
        """Return the name of a `connect`'s socket, and a copy of its address. Raises OSError."""
        descriptor, pointer, size = call.arguments[:3]
        name = os.readlink(f"/proc/{call.thread}/fd/{descriptor & _INT}")  # noqa: PTH115
        memory = os.open(f"/proc/{call.thread}/mem", os.O_RDONLY)
        try:
            # On arm64, a pointer's top byte is a tag.
            address = os.pread(memory, min(size & _INT, _LONGEST_ADDRESS), pointer % 2**56)
        finally:
            os.close(memory)
        # If the call still waits, its thread's number has not gone to another process.
        fcntl.ioctl(self._descriptor, _ID_VALID, struct.pack("=Q", call.id))
        return name, address

    def _add_descriptor(self, call: Call, how: int, added: socket.socket, flags: int) -> int:
        request = bytearray(struct.pack("=QIIII", call.id, how, added.fileno(), 0, flags))
        return int(fcntl.ioctl(self._descriptor, _ADD_DESCRIPTOR, request))


def _connected_pair(family: int) -> tuple[socket.socket, socket.socket]:
    """Return the two ends of a TCP connection on loopback. The first is of the given family."""
    with socket.socket() as door, ExitStack() as on_failure:
        door.settimeout(_PAIR_SECONDS)
        door.bind(("127.0.0.1", 0))
        door.listen()
        host, port = door.getsockname()
        first = on_failure.enter_context(socket.socket(family))
        first.settimeout(_PAIR_SECONDS)
        if family == socket.AF_INET6:  # This way works where loopback has no IPv6 address.
            first.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            host = f"::ffff:{host}"
        first.connect((host, port))
        own_host, own_port = first.getsockname()[:2]
        while True:
            second, peer = door.accept()
            if peer == (own_host.removeprefix("::ffff:"), own_port):
                on_failure.pop_all()
                return first, second
            second.close()  # Another process found the port in the moment that it was open.
