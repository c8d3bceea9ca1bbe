"""What the broker is to a socket that connects: an HTTP proxy, a name server, or a plain relay."""

import socket
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from ipaddress import IPv4Address, ip_address
from pathlib import Path

from keyturn.destinations import Address, plain_name
from keyturn.errors import Refused
from keyturn.runner.network import parsers, streams
from keyturn.runner.network.dialer import Dialer, reason
from keyturn.runner.network.parsers import Target
from keyturn.runner.network.record import Recorder
from keyturn.runner.network.rules import NetworkList
from keyturn.runner.sandbox.network_filter import PROXY_ADDRESS

MOST_NAMES = 4096
_PROXY = Target(IPv4Address(PROXY_ADDRESS[0]), PROXY_ADDRESS[1])
_DNS_PORT = 53
_REQUEST_SECONDS = 60


class Sessions:
    """Serves one command's sockets, each in a thread of its own."""

    def __init__(
        self,
        entries: Sequence[str],
        proxy_env: Mapping[str, str],
        recorder: Recorder,
        command_ended: int,
    ) -> None:
        self._listed = NetworkList(entries)
        self._dialer = Dialer(self._listed, proxy_env, recorder)
        self._recorder = recorder
        self._command_ended = command_ended
        self._lock = threading.Lock()
        # A look-up of a listed name gives a *stand-in*: an address that only means that name.
        self._stand_ins: dict[str, IPv4Address] = {}
        self._names: dict[Address, str] = {}

    def serve(self, command: socket.socket, target: Target, accept: Callable[[], None]) -> None:
        """Serve a socket to its end. Raises Refused or OSError.

        `accept` lets the command's connect() succeed.
        """
        if target == _PROXY:
            accept()
            self._be_proxy(command)
            return
        target = self._by_name(target)
        is_address = not isinstance(target.host, str)
        if is_address and target.port == _DNS_PORT and not self._listed.allows(target):
            accept()
            self._be_name_server(command, target)
            return
        try:
            host = self._dialer.connect(target)
        except OSError as error:
            if not is_address:  # The program believes that its look-up went well.
                self._explain_failure(target, error)
            raise
        with host:
            accept()
            streams.relay(command, host, self._command_ended)

    def _by_name(self, target: Target) -> Target:
        """Return the name that the command found this address under, or else the same target."""
        if isinstance(target.host, str):
            return target
        if target.host in self._names:
            return Target(self._names[target.host], target.port)
        if self._listed.allows(target):
            return target
        named = (Target(name, target.port) for name in _names_in_hosts_file(target.host))
        return next(filter(self._listed.allows, named), target)

    def _be_proxy(self, command: socket.socket) -> None:
        try:
            request = parsers.read_proxy_request(streams.read_head(command, _REQUEST_SECONDS))
        except ValueError as error:
            explanation = f"refused a request to the proxy, because {error}"
            self._recorder.explain(explanation)
            _send_error(command, "400 Bad Request", explanation)
            return
        try:
            host = self._dialer.connect(request.target, "http" if request.forward else "https")
        except Refused as refusal:
            _send_error(command, "403 Not on the network list", str(refusal))
        except OSError as error:
            _send_error(command, "502 Bad Gateway", self._explain_failure(request.target, error))
        else:
            with host:
                if request.forward:
                    host.sendall(request.forward)
                else:
                    command.sendall(b"HTTP/1.1 200 Connected\r\n\r\n")
                streams.relay(command, host, self._command_ended)

    def _be_name_server(self, command: socket.socket, target: Target) -> None:
        """Answer DNS over TCP from the list alone. No query is passed on."""
        command.settimeout(_REQUEST_SECONDS)
        command.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        name = None
        address = None
        with command.makefile("rb") as queries:
            while size := int.from_bytes(queries.read(2)):
                try:
                    query = parsers.read_query(queries.read(size))
                except ValueError:  # It meant that address, and no name server.
                    self._recorder.refuse(str(target))
                    return
                if query.name != name:  # One look-up asks twice, for IPv4 and for IPv6.
                    name = query.name
                    address = self._stand_in(name)
                reply = parsers.write_reply(query, address)
                command.sendall(len(reply).to_bytes(2) + reply)

    def _stand_in(self, name: str) -> IPv4Address | None:
        """Return a listed name's stand-in, or record the refusal of any other."""
        if plain_name(name) != name or not self._listed.has_name(name):
            self._recorder.refuse(name)
            return None
        with self._lock:
            if name not in self._stand_ins and len(self._names) < MOST_NAMES:
                address = IPv4Address(PROXY_ADDRESS[0]) + 1 + len(self._names)
                self._stand_ins[name] = address
                self._names[address] = name
        if name not in self._stand_ins:
            self._recorder.refuse(name, f"is past the {MOST_NAMES:,} names that one may look up")
        return self._stand_ins.get(name)

    def _explain_failure(self, target: Target, error: OSError) -> str:
        explanation = f"could not reach {target}: {reason(error)}"
        self._recorder.explain(explanation)
        return explanation


def _names_in_hosts_file(address: Address) -> Iterator[str]:
    """Yield an address's names in /etc/hosts, which programs read without asking the broker."""
    with suppress(OSError):
        for line in Path("/etc/hosts").read_bytes().decode(errors="replace").splitlines():
            with suppress(ValueError):  # The line is empty, or begins with no address.
                first, *names = line.partition("#")[0].split()
                if ip_address(first) == address:
                    yield from filter(None, map(plain_name, names))


def _send_error(command: socket.socket, status: str, explanation: str) -> None:
    body = f"keyturn: {explanation}\n".encode()
    head = f"HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {len(body)}\r\n"
    command.settimeout(1)
    command.sendall(f"{head}Connection: close\r\n\r\n".encode() + body)
    command.shutdown(socket.SHUT_WR)
    # A client that is still sending its body would miss the reply if we closed first.
    while command.recv(streams.LONGEST_HEAD):
        pass
