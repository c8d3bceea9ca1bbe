"""What a command with a network list starts under: a seccomp filter, and a few variables.

The filter hands `socket` for TCP and every `connect` to the broker (`keyturn.runner.network`), and
refuses each other way to a socket. The variables only help programs along: nothing rests on them.
"""

import ctypes
import errno
import os
import socket
import struct
from collections.abc import Mapping

from keyturn.errors import Refused
from keyturn.runner.sandbox import linux

# Nothing listens here. The broker answers a connect() to it by acting as an HTTP proxy.
PROXY_ADDRESS = ("127.77.0.0", 3128)

_MACHINES = ("x86_64", "aarch64")  # Each pair below is in this order.
_ARCHITECTURES = (0xC000_003E, 0xC000_00B7)
_CALLS = {
    "socket": (41, 198),
    "socketpair": (53, 199),
    "connect": (42, 203),
    "bind": (49, 200),
    "listen": (50, 201),
    "sendto": (44, 206),
    "sendmsg": (46, 211),
    "sendmmsg": (307, 269),
    "setsockopt": (54, 208),
    "seccomp": (317, 277),
    "ptrace": (101, 117),
    "process_vm_writev": (311, 271),
    "pidfd_getfd": (438, 438),
    "request_key": (249, 218),
    "io_uring_setup": (425, 425),
    "io_uring_enter": (426, 426),
    "io_uring_register": (427, 427),
}
_NEWEST_CALL = 469  # In Linux 6.17. A later one might be another way out.

# What the filter can return.
_ALLOW = 0x7FFF_0000
_ASK_BROKER = 0x7FC0_0000
_IGNORE = 0x0005_0000  # The call does nothing, and reports success.
_REFUSE = 0x0005_0000 | errno.EACCES
_NO_SUCH_CALL = 0x0005_0000 | errno.ENOSYS  # Programs then fall back on an older one.

_SOCKET_TYPE = 0xF  # The other bits are SOCK_NONBLOCK and SOCK_CLOEXEC.
_MSG_FASTOPEN = 0x2000_0000
_SO_BINDTODEVICE = 25
_SO_BINDTOIFINDEX = 62
_TCP_ULP = 31

_SET_MODE_FILTER = 1
_NEW_LISTENER = 1 << 3
_WAIT_KILLABLE_RECV = 1 << 5  # Once the broker has a call, only a fatal signal interrupts it.

# Instructions of classic BPF, and offsets in the kernel's `struct seccomp_data`.
_LOAD = 0x20
_AND = 0x54
_IF_EQUAL = 0x15
_IF_ABOVE = 0x25
_RETURN = 0x06
_NUMBER = 0
_ARCHITECTURE = 4
_ARGUMENTS = 16


def _rules() -> dict[str, bytes]:
    """Return what happens to each call. The first line that returns decides."""
    return {
        "socket": (
            _unless(_argument(0), (socket.AF_INET, socket.AF_INET6), _REFUSE)
            + _unless(_argument(1, _SOCKET_TYPE), (socket.SOCK_STREAM,), _REFUSE)
            + _unless(_argument(2), (0, socket.IPPROTO_TCP), _REFUSE)
            + _return(_ASK_BROKER)
        ),
        "connect": _return(_ASK_BROKER),
        # One end of a datagram pair could send to any address. These two kinds cannot.
        "socketpair": (
            _unless(_argument(0), (socket.AF_UNIX,), _REFUSE)
            + _unless(
                _argument(1, _SOCKET_TYPE), (socket.SOCK_STREAM, socket.SOCK_SEQPACKET), _REFUSE
            )
            + _return(_ALLOW)
        ),
        "bind": _return(_REFUSE),
        "listen": _return(_REFUSE),
        # With this flag a send connects. Without it, TCP ignores a send's address.
        "sendto": _refuse_flag(3, _MSG_FASTOPEN),
        "sendmsg": _refuse_flag(2, _MSG_FASTOPEN),
        "sendmmsg": _refuse_flag(3, _MSG_FASTOPEN),
        # A source route or a device could steer packets off loopback, and a ULP is a new protocol.
        "setsockopt": (
            _when(_argument(1), (socket.IPPROTO_IP, socket.IPPROTO_IPV6), _IGNORE)
            + _unless(_argument(1), (socket.SOL_SOCKET, socket.IPPROTO_TCP), _REFUSE)
            + _argument(1)  # For the next line, which tests what was last loaded.
            + _only_if(socket.IPPROTO_TCP, _refuse_options(_TCP_ULP))
            + _refuse_options(_SO_BINDTODEVICE, _SO_BINDTOIFINDEX)
        ),
        # A listener of the command's own would be asked in the broker's place.
        "seccomp": _refuse_flag(1, _NEW_LISTENER),
        # These three borrow a process that has no filter, or its sockets.
        "ptrace": _return(_REFUSE),
        "process_vm_writev": _return(_REFUSE),
        "pidfd_getfd": _return(_REFUSE),
        # It can have the kernel look up a name.
        "request_key": _return(_REFUSE),
        # A ring makes its calls where no filter sees them.
        "io_uring_setup": _return(_NO_SUCH_CALL),
        "io_uring_enter": _return(_NO_SUCH_CALL),
        "io_uring_register": _return(_NO_SUCH_CALL),
    }


def program(machine: str) -> bytes:
    """Return the filter for a kind of machine. Raises Refused if there is none."""
    architecture = _ARCHITECTURES[_column(machine)]
    # 32-bit calls have another architecture, and x32 calls have very high numbers.
    code = _unless(_instruction(_LOAD, _ARCHITECTURE), (architecture,), _NO_SUCH_CALL)
    code += _instruction(_LOAD, _NUMBER)
    code += _instruction(_IF_ABOVE, _NEWEST_CALL, skip_if_not=1) + _return(_NO_SUCH_CALL)
    for name, rule in _rules().items():
        code += _only_if(call_number(name, machine), rule)
    return code + _return(_ALLOW)


def call_number(name: str, machine: str) -> int:
    """Return a system call's number on a kind of machine."""
    return _CALLS[name][_column(machine)]


def enter() -> int:
    """Put this process and all that it starts under the filter, and return the filter's listener.

    New privileges must be forbidden first. With no listener, `socket` and `connect` fail.
    """
    machine = os.uname().machine
    code = ctypes.create_string_buffer(program(machine))
    header = struct.pack("HP", len(code) // 8, ctypes.addressof(code))
    seccomp = call_number("seccomp", machine)
    try:
        return linux.syscall(seccomp, _SET_MODE_FILTER, _NEW_LISTENER | _WAIT_KILLABLE_RECV, header)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
    return linux.syscall(seccomp, _SET_MODE_FILTER, _NEW_LISTENER, header)  # Before Linux 5.19.


def with_broker(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the environment, with its proxy and resolver settings replaced by the broker's."""
    proxy = "http://{}:{}".format(*PROXY_ADDRESS)
    proxies = {"http_proxy": proxy, "https_proxy": proxy, "no_proxy": "localhost,127.0.0.1,::1"}
    replaced = {*proxies, "all_proxy"}
    return {
        **{name: value for name, value in environment.items() if name.lower() not in replaced},
        **proxies,
        **{name.upper(): value for name, value in proxies.items()},
        # glibc then asks over TCP, and for each name just as the script spells it.
        "RES_OPTIONS": "use-vc",
        "LOCALDOMAIN": ".",
    }


def _column(machine: str) -> int:
    if machine not in _MACHINES:
        raise Refused(f"there is no filter for {machine} machines")
    return _MACHINES.index(machine)


def _instruction(operation: int, value: int, skip_if: int = 0, skip_if_not: int = 0) -> bytes:
    return struct.pack("HBBI", operation, skip_if, skip_if_not, value)


def _return(action: int) -> bytes:
    return _instruction(_RETURN, action)


def _argument(index: int, mask: int = 0xFFFF_FFFF) -> bytes:
    """Load an argument's low half. Each that is judged here is an int, so that is all of it."""
    return _instruction(_LOAD, _ARGUMENTS + 8 * index) + _instruction(_AND, mask)


def _only_if(value: int, code: bytes) -> bytes:
    """Run `code`, which must return, if what was last loaded is `value`."""
    return _instruction(_IF_EQUAL, value, skip_if_not=len(code) // 8) + code


def _when(load: bytes, values: tuple[int, ...], action: int) -> bytes:
    """Return `action` if what is loaded is one of the values."""
    return load + b"".join(_only_if(value, _return(action)) for value in values)


def _unless(load: bytes, values: tuple[int, ...], action: int) -> bytes:
    """Return `action` if what is loaded is none of the values."""
    tests = (
        _instruction(_IF_EQUAL, value, skip_if=len(values) - index)
        for index, value in enumerate(values)
    )
    return load + b"".join(tests) + _return(action)


def _refuse_flag(index: int, flag: int) -> bytes:
    return _when(_argument(index, flag), (flag,), _REFUSE) + _return(_ALLOW)


def _refuse_options(*options: int) -> bytes:
    return _when(_argument(2), options, _REFUSE) + _return(_ALLOW)
