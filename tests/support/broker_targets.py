"""The broker's parsers as fuzz targets: what each accepts must be safe for its next reader."""

import socket
import struct
from ipaddress import IPv4Address, IPv6Address

from keyturn.runner.network import parsers, rules

LISTED = rules.NetworkList(["*.good.test:443", "10.0.0.0/8:443", "[2001:db8::]/32:443"])

ADDRESSES = [
    struct.pack("=H", socket.AF_INET) + struct.pack("!H4B8x", 443, 10, 0, 0, 1),
    *(
        struct.pack("=H", socket.AF_INET6) + struct.pack("!H4x16s4x", 443, IPv6Address(text).packed)
        for text in ("2001:db8::1", "::ffff:10.0.0.1")
    ),
]
REQUESTS = [
    b"CONNECT a.good.test:443 HTTP/1.1\r\nHost: a.good.test:443\r\n\r\n",
    b"CONNECT [::ffff:10.0.0.1]:443 HTTP/1.0\r\n\r\n",
    b"POST http://10.0.0.1:443/a?b HTTP/1.1\r\nProxy-Connection: x\r\nUpgrade: h2c\r\n\r\n",
]
QUERIES = [
    b"id\1\0\0\1" + bytes(6) + b"\1a\4good\4test\0\0" + kind + b"\0\1" for kind in (b"\1", b"\x1c")
]


def socket_address(data):
    _check_target(parsers.read_socket_address(data))


def proxy_request(data):
    request = parsers.read_proxy_request(data)
    _check_target(request.target)
    if request.forward:
        head, _, rest = request.forward.partition(b"\r\n\r\n")
        assert rest == b""
        assert head.count(b"\n") == head.count(b"\r") == head.count(b"\r\n")
        assert head.endswith(b"close")
        assert b"\nproxy-authorization:" not in head.lower()


def dns_query(data):
    query = parsers.read_query(data)
    _check_text(query.name)
    assert ":" not in query.name
    for address in (None, IPv4Address("127.77.0.1")):
        reply = parsers.write_reply(query, address)
        assert reply[:2] == data[:2]
        assert reply[12:].startswith(data[12 : 12 + len(query.question)])
        assert len(reply) < 512


def _check_target(target):
    """Its text goes into the record, and to the customer's proxy, and must mean the same there."""
    text = str(target)
    _check_text(text)
    if target.port:
        try:
            assert parsers.read_authority(text, default_port=0) == target
        except ValueError as error:
            raise AssertionError(text) from error
    if LISTED.allows(target):
        assert text.endswith(".good.test:443") or text.startswith(("10.", "[2001:db8:"))
    rules.customers_proxy(
        {"https_proxy": "p", "no_proxy": "a.b,10.0.0.0/8,[::1]:1"}, "https", target
    )


def _check_text(text):
    assert 0 < len(text) < 260
    assert all("!" <= character <= "~" for character in text)
