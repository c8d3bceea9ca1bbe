"""Reading what a command says to the broker: a socket address, a proxy request, a DNS query.

Each reader takes bytes and does no I/O. It raises ValueError, whose message quotes none of them.
"""

import re
import socket
import struct
import sys
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from keyturn.destinations import Address, plain_name

_AUTHORITY = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([^:]+))(?::([0-9]{1,5}))?")
_REQUEST_LINE = re.compile(r"([A-Z-]+) ([!-~]+) (HTTP/1\.[01])")
_PLAIN_URL = re.compile(r"(?i:http)://([^/?#]+)/?(.*)")
_HEADER = re.compile(r"([!-9;-~]+):([^\r\n\0]*)")
_FOR_THE_PROXY = ("connection", "keep-alive", "proxy-connection", "proxy-authorization")

_DNS_HEADER = struct.Struct("!2sHHHHH")
_LONGEST_LABEL = 63
_LONGEST_QUESTION = 255
_A_RECORD = b"\0\1\0\1"  # Its type and its class.
_NO_SUCH_NAME = 3


class Target(NamedTuple):
    """Where a command asks to connect: an address or a `plain_name`, and a port."""

    host: str | Address
    port: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if isinstance(self.host, IPv6Address) else self.host
        return f"{host}:{self.port}"


class ProxyRequest(NamedTuple):
    """A request to an HTTP proxy."""

    target: Target
    forward: bytes | None  # The head to send to the target. None for CONNECT.


class Query(NamedTuple):
    """A DNS query."""

    id: bytes
    question: bytes
    name: str  # In printable ASCII, with `?` for any other byte.


def unmapped(address: Address) -> Address:
    """Return the IPv4 address that one such as `::ffff:10.0.0.1` stands for, or else the same."""
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


def read_socket_address(data: bytes) -> Target:
    """Read a `sockaddr_in` or a `sockaddr_in6`. The latter's scope is dropped."""
    family = int.from_bytes(data[:2], sys.byteorder)
    port = int.from_bytes(data[2:4])
    if family == socket.AF_INET and len(data) >= 16:
        return Target(IPv4Address(data[4:8]), port)
    if family == socket.AF_INET6 and len(data) >= 24:
        return Target(unmapped(IPv6Address(data[8:24])), port)
    raise ValueError("it is no IPv4 or IPv6 address")


def read_authority(text: str, default_port: int) -> Target:
    """Read `HOST:PORT` or `HOST`."""
    match = _AUTHORITY.fullmatch(text)
    port = int(match[3] or default_port) if match else 0
    if match and 0 < port < 2**16:
        with suppress(ValueError):
            if match[1]:
                return Target(unmapped(IPv6Address(match[1])), port)
            return Target(plain_name(match[2]) or IPv4Address(match[2]), port)
    raise ValueError("it names no host and port")


def read_proxy_request(head: bytes) -> ProxyRequest:
    """Read a request's head, with the empty line that ends it."""
    first, *headers = head.decode("latin-1").removesuffix("\r\n\r\n").split("\r\n")
    line = _REQUEST_LINE.fullmatch(first)
    if not line or not all(map(_HEADER.fullmatch, headers)):
        raise ValueError("it is not HTTP/1")
    method, place, version = line.groups()
    if method == "CONNECT":
        return ProxyRequest(read_authority(place, default_port=0), None)
    url = _PLAIN_URL.fullmatch(place)
    if not url:
        raise ValueError("it is neither CONNECT nor for an http:// URL")
    names = [header.partition(":")[0].lower() for header in headers]
    kept = [line for name, line in zip(names, headers, strict=True) if name not in _FOR_THE_PROXY]
    # The connection stays with this target, so the client must not use it again for another.
    kept.append("Connection: upgrade, close" if "upgrade" in names else "Connection: close")
    forward = "\r\n".join([f"{method} /{url[2]} {version}", *kept, "", ""])
    return ProxyRequest(read_authority(url[1], default_port=80), forward.encode("latin-1"))


def read_query(data: bytes) -> Query:
    """Read a DNS query that has one question. Whatever follows the question is ignored."""
    if len(data) < _DNS_HEADER.size:
        raise ValueError("it is cut short")
    identifier, flags, questions, *_ = _DNS_HEADER.unpack_from(data)
    if flags & 0xF800 or questions != 1:
        raise ValueError("it is no plain query with one question")
    body = data[_DNS_HEADER.size :]
    labels = []
    at = 0
    while at < min(len(body), _LONGEST_QUESTION) and 0 < body[at] <= _LONGEST_LABEL:
        end = at + 1 + body[at]
        labels.append(re.sub(rb"[^!-~]|[.:]", b"?", body[at + 1 : end]))
        at = end
    if at >= _LONGEST_QUESTION or len(body) < at + 5 or body[at]:
        raise ValueError("its name is cut short, compressed or too long")
    return Query(identifier, body[: at + 5], b".".join(labels).decode().lower() or ".")


def write_reply(query: Query, address: IPv4Address | None) -> bytes:
    """Answer that the name has this address and no other record, or with None that it is none."""
    answers = []
    if address and query.question.endswith(_A_RECORD):
        # The question's name, by a pointer to it, and a life of a minute.
        answers.append(b"\xc0\x0c" + _A_RECORD + struct.pack("!IH4s", 60, 4, address.packed))
    flags = 0x8580 | (0 if address else _NO_SUCH_NAME)  # A final answer, from one who recurses.
    header = _DNS_HEADER.pack(query.id, flags, 1, len(answers), 0, 0)
    return b"".join([header, query.question, *answers])
