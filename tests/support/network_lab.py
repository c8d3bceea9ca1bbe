"""A runner, a name server and listeners, for use inside `namespace.loopback_only`."""

import os
import re
import socket
import struct
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from types import SimpleNamespace

from keyturn.runner.client import launch
from keyturn.runner.client.connection import Caps, Job, Runner
from keyturn.runner.sandbox import network_filter
from tests.support import namespace
from tests.support.disks import public_directory
from tests.support.processes import wait_for
from tests.support.runners import PYTHON, answers

# Addresses of loopback's that do not look local. They are set aside for documentation.
GOOD, EVIL = "192.0.2.10", "192.0.2.66"
NOT_LISTED = "which is not on this tier's network list"


class Lab(ExitStack):
    """`good.test` and `evil.test`, with their subdomains, lead to GOOD and EVIL."""

    def __init__(self):
        super().__init__()
        assert [name for _, name in socket.if_nameindex()] == ["lo"]
        self.path = self.enter_context(public_directory())
        self.names = {"good.test": GOOD, "evil.test": EVIL}
        self.asked = []  # The names that reached the name server, for an IPv4 address.
        for address in (GOOD, EVIL):
            namespace.add_address(address)
        # Without these two files, the C library does just the same, except for the search.
        with suppress(FileNotFoundError):
            namespace.replace_file("/etc/resolv.conf", "nameserver 127.0.0.1\nsearch corp.test\n")
        with suppress(FileNotFoundError):
            namespace.replace_file("/etc/nsswitch.conf", "hosts: files dns\n")
        server = self.bound(("127.0.0.1", 53), kind=socket.SOCK_DGRAM)
        in_background(self._serve_names, server)
        self._runner = None

    @property
    def runner(self):
        return self._runner or self.start_runner()

    def start_runner(self, launcher=()):
        """One that runs by itself, as that is the kind that enforces a list on every kernel."""
        path, self.log = self.path / "runner.sock", self.path / "runner.log"
        with self.log.open("wb") as log:
            command = [*launcher, *launch.command_line(Caps(), path)]
            self.process = self.enter_context(subprocess.Popen(command, env={}, stderr=log))
        self.callback(self.process.terminate)
        return self.use(self.enter_context(closing(Runner.at(path, []))))

    def use(self, runner):
        wait_for(lambda: answers(runner), "the runner")
        self._runner = runner
        return runner

    def start(self, body, network, *, python=False, timeout=100, env=None, files=None, proxy=None):
        listed = None if network is None else tuple(network)
        interpreter = (PYTHON, "-S") if python else ()
        job = Job(body.encode(), env or {}, files or {}, timeout, interpreter, listed, proxy or {})
        return self.runner.start(job)

    def run(self, body, network, **job):
        return collect(self.start(body, network, **job))

    def bound(self, address, kind=socket.SOCK_STREAM):
        if isinstance(address, str):
            server = self.enter_context(socket.socket(socket.AF_UNIX, kind))
            server.bind(address)
            Path(address).chmod(0o777)
        else:
            family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
            server = self.enter_context(socket.socket(family, kind))
            server.bind(address)
        return server

    def listen(self, address, serve=None):
        """Return a list that gets what `serve` returns for each connection.

        By default a line is read, and answered with `ok` once it is in the list.
        """
        heard = []
        server = self.bound(address)
        server.listen(256)

        def handle(connection):
            with connection, suppress(OSError):
                if serve:
                    heard.append(serve(connection))
                else:
                    heard.append(connection.recv(4096).decode().strip())
                    connection.sendall(b"ok\n")

        def accept():
            with suppress(OSError):
                while True:
                    in_background(handle, server.accept()[0])

        in_background(accept)
        return heard

    def _serve_names(self, server):
        with suppress(OSError):
            while True:
                query, client = server.recvfrom(512)
                server.sendto(self._reply(query), client)

    def _reply(self, query):
        labels, at = [], 12
        while size := query[at]:
            labels.append(query[at + 1 : at + 1 + size].decode("latin-1"))
            at += 1 + size
        name = ".".join(labels)
        address = self.names.get(name) or self.names.get(".".join(labels[-2:]))
        answer = b""
        if query[at + 2] == 1:
            self.asked.append(name)
            if address:
                answer = b"\xc0\x0c" + struct.pack("!HHIH", 1, 1, 0, 4) + socket.inet_aton(address)
        header = struct.pack("!HHHHH", 0x8180 if address else 0x8183, 1, bool(answer), 0, 0)
        return query[:2] + header + query[12 : at + 5] + answer


def collect(run):
    out, err = bytearray(), bytearray()
    ending = run.collect(out.extend, err.extend)
    record = ending.connections
    return SimpleNamespace(
        ending=ending,
        out=out.decode(),
        err=err.decode(),
        allowed=record and dict(record.allowed),
        refused=record and dict(record.refused),
    )


def in_background(action, *arguments):
    threading.Thread(target=action, args=arguments, daemon=True).start()


def read_head(connection):
    head = b""
    while not head.endswith(b"\r\n\r\n") and (byte := connection.recv(1)):
        head += byte
    return head.decode()


def web(body="hello", tls=None):
    """A `serve` that answers one HTTP request."""

    def serve(plain):
        with tls.wrap_socket(plain, server_side=True) if tls else plain as connection:
            if size := re.search(r"Content-Length: (\d+)", read_head(connection)):
                connection.recv(int(size[1]))
            reply = f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
            connection.sendall(f"{reply}{body}".encode())

    return serve


def without_seccomp():
    """A launcher under which the seccomp call fails, as it does under gVisor."""
    number = network_filter.call_number("seccomp", os.uname().machine)
    program = f"""
import ctypes, os, struct, sys
steps = [(0x20, 0, 0, 0), (0x15, 0, 1, {number}), (6, 0, 0, 0x50026), (6, 0, 0, 0x7FFF0000)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
prctl = ctypes.CDLL(None).prctl
prctl(38, *map(ctypes.c_ulong, (1, 0, 0, 0)))
prctl(22, ctypes.c_ulong(2), struct.pack("HP", 4, ctypes.addressof(code)))
os.execv(sys.argv[1], sys.argv[1:])
"""
    return [sys.executable, "-Sc", program]
