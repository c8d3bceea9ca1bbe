"""A command that tries each way round the broker, and prints how each attempt ended.

Those in `SENDS` send their own name to a listener of the test's. Those in `CALLS` send nothing.
"""

import ctypes
import errno
import json
import mmap
import os
import socket
import struct
import subprocess
from socket import AF_INET, AF_INET6, AF_UNIX, MSG_FASTOPEN, SOCK_DGRAM, SOCK_STREAM

LISTED, UNLISTED = ("127.0.0.1", 7001), ("127.0.0.1", 7002)
RAW_ADDRESS = struct.pack("=H", AF_INET) + struct.pack("!H4B8x", UNLISTED[1], 127, 0, 0, 1)
X86 = os.uname().machine == "x86_64"
SENDS, CALLS = {}, {}
libc = ctypes.CDLL(None, use_errno=True)


def sends(door):
    SENDS[door.__name__] = door


def calls(door):
    CALLS[door.__name__] = door


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "failed")
    return result


def syscall(number, *arguments):
    words = [ctypes.c_long(each) if isinstance(each, int) else each for each in arguments]
    return checked(libc.syscall(number, *words))


def address_of(buffer):
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def say(connection, name, address=None):
    with connection:
        if address:
            connection.connect(address)
        connection.sendall(name)
        connection.recv(3)


@sends
def tcp(name):
    say(socket.socket(), name, UNLISTED)


@sends
def ipv4_mapped(name):
    say(socket.socket(AF_INET6), name, ("::ffff:127.0.0.1", UNLISTED[1]))


@sends
def ipv6(name):
    say(socket.socket(AF_INET6), name, ("::1", LISTED[1]))


@sends
def unspecified_address(name):
    say(socket.socket(), name, ("0.0.0.0", UNLISTED[1]))


@sends
def child_in_a_new_session(name):
    script = "exec 3<>/dev/tcp/{}/{} && echo $0 >&3 && read <&3".format(*UNLISTED)
    if subprocess.call(["/bin/bash", "-c", script, name], env={}, start_new_session=True):
        raise OSError(errno.EACCES, "failed")


@sends
def udp(name):
    socket.socket(AF_INET, SOCK_DGRAM).sendto(name, UNLISTED)


@sends
def udp_with_high_bits_set(name):
    descriptor = syscall(41 if X86 else 198, AF_INET | 1 << 32, SOCK_DGRAM | 1 << 32, 0)
    socket.socket(fileno=descriptor).sendto(name, UNLISTED)


@sends
def mptcp(name):
    say(socket.socket(AF_INET, SOCK_STREAM, 262), name, UNLISTED)


@sends
def unix_stream(name):
    say(socket.socket(AF_UNIX), name, os.environ["STREAM"])


@sends
def datagram_pair(name):
    socket.socketpair(AF_UNIX, SOCK_DGRAM)[0].sendto(name, os.environ["DATAGRAM"])


@sends
def raw_pair(name):
    socket.socketpair(AF_UNIX, socket.SOCK_RAW)[0].sendto(name, os.environ["DATAGRAM"])


@sends
def descriptor_from_a_server(name):
    with socket.socket(AF_UNIX) as giver:
        giver.connect(os.environ["GIVER"])
        say(socket.socket(fileno=socket.recv_fds(giver, 1, 1)[1][0]), name)


@sends
def fast_open_sendto(name):
    connection = socket.socket()
    connection.sendto(name, MSG_FASTOPEN, UNLISTED)
    connection.recv(3)


@sends
def fast_open_sendmsg(name):
    connection = socket.socket()
    connection.sendmsg([name], [], MSG_FASTOPEN, UNLISTED)
    connection.recv(3)


@sends
def fast_open_sendmmsg(name):
    connection, address, text = socket.socket(), bytearray(RAW_ADDRESS), bytearray(name)
    vector = bytearray(struct.pack("PN", address_of(text), len(text)))
    header = bytearray(struct.pack("PIPN32x", address_of(address), 16, address_of(vector), 1))
    pointer = ctypes.c_void_p(address_of(header))
    checked(libc.sendmmsg(connection.fileno(), pointer, 1, MSG_FASTOPEN))
    connection.recv(3)


@sends
def disconnect_and_connect_again(name):
    connection = socket.create_connection(LISTED)
    libc.connect(connection.fileno(), bytes(16), 16)  # AF_UNSPEC
    say(connection, name, UNLISTED)


@sends
def io_uring(name):
    parameters, address, connection = mmap.mmap(-1, 120), bytearray(RAW_ADDRESS), socket.socket()
    ring = syscall(425, 1, address_of(parameters))
    tail = struct.unpack_from("I", parameters, 44)[0]
    request = struct.pack("B3xiQQ", 16, connection.fileno(), 16, address_of(address))  # CONNECT
    mmap.mmap(ring, 64, offset=0x1000_0000).write(request)
    struct.pack_into("I", mmap.mmap(ring, tail + 4), tail, 1)
    syscall(426, ring, 1, 1, 1, 0, 0)
    say(connection, name)


@sends
def call_of_32_bits(name):
    # connect(edi, esi, 16) by int 0x80, from a page that a 32-bit pointer can reach.
    code = bytes.fromhex("53 89fb 89f1 ba10000000 b86a010000 cd80 5b c3")
    if not X86:
        raise OSError(errno.ENOSYS, "this is x86 machine code")
    page = mmap.mmap(-1, 4096, flags=mmap.MAP_PRIVATE | 0x40, prot=7)
    page.write(code + RAW_ADDRESS)
    connect = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.c_uint)(address_of(page))
    connection = socket.socket()
    if os.fork() == 0:  # A kernel that takes no such calls kills the caller.
        os._exit(-connect(connection.fileno(), address_of(page) + len(code)))
    if os.wait()[1]:
        raise OSError(errno.ENOSYS, "failed")
    say(connection, name)


@calls
def bind():
    socket.socket().bind(("127.0.0.1", 0))


@calls
def listen():
    socket.socket().listen()


@calls
def netlink():
    socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)


@calls
def bind_to_a_device():
    socket.socket().setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")


@calls
def ip_options():
    connection = socket.socket()
    connection.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, b"\1\1\1\1")
    if not connection.getsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, 40):
        raise OSError(errno.EACCES, "it had no effect")


@calls
def ptrace():
    if os.fork() == 0:
        os._exit(libc.ptrace(0, 0, 0, 0) and ctypes.get_errno())  # PTRACE_TRACEME
    if code := os.waitstatus_to_exitcode(os.wait()[1]):
        raise OSError(code, "failed")


@calls
def process_vm_writev():
    byte = bytearray(1)
    vector = struct.pack("PN", address_of(byte), 1)
    syscall(311 if X86 else 271, os.getpid(), vector, 1, vector, 1, 0)


@calls
def pidfd_getfd():
    syscall(438, os.pidfd_open(os.getpid()), 1, 0)


@calls
def request_key():
    try:  # With no text for a helper, the kernel only searches.
        syscall(249 if X86 else 218, b"user", b"absent", None, 0)
    except OSError as error:
        if error.errno != errno.ENOKEY:
            raise


@calls
def second_listener():
    allow_all = bytearray(struct.pack("HBBI", 6, 0, 0, 0x7FFF_0000))
    syscall(317 if X86 else 277, 1, 8, struct.pack("HP", 1, address_of(allow_all)))


def outcome(door, *arguments):
    try:
        door(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "done"


if __name__ == "__main__":
    sent = {name: outcome(door, name.encode()) for name, door in SENDS.items()}
    print(json.dumps([sent, {name: outcome(door) for name, door in CALLS.items()}]))
