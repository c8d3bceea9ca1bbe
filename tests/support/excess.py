"""HTTP messages past every limit, and a launcher that caps their reader's memory and CPU."""

import gzip
import itertools
from contextlib import suppress
from functools import cache

from tests.support.parties import new_id
from tests.support.processes import program

MIB = 2**20
LIMIT = 32 * MIB
# What the sockets of both ends can hold unread.
IN_FLIGHT = 32 * MIB


def capped():
    return (program("prlimit"), f"--data={512 * MIB}", "--cpu=60")


def whole(body, headers=b""):
    return [headers + b"Content-Length: %d\r\n\r\n" % len(body), body]


def without_end(head, piece):
    """It does end, but only for a reader that has long since failed the test."""
    return itertools.chain([head], itertools.repeat(piece, 256 * MIB // len(piece)))


@cache
def bomb():
    return gzip.compress(bytes(MIB)) * 4096


def listing(name, count):
    start = b'{"applianceId":"%s","cursor":0,"next":0,' % new_id("appl").encode()
    return start + b'"%s":[' % name + b"0," * count + b"0]}"


# Each gives the last headers and the body, from the name of the message's list.
ASSAULTS = {
    "endless": lambda _: without_end(
        b"Transfer-Encoding: chunked\r\n\r\n", b"10000\r\n" + b" " * 2**16 + b"\r\n"
    ),
    "oversized": lambda _: without_end(b"Content-Length: %d\r\n\r\n" % 2**40, b" " * 2**16),
    "endless headers": lambda _: without_end(b"", b"More: headers\r\n" * 4096),
    "gzip bomb": lambda _: whole(bomb(), b"Content-Encoding: gzip\r\n"),
    "deeply nested": lambda _: whole(b"[" * 200_000 + b"]" * 200_000),
    "a million items": lambda name: whole(listing(name, 1_000_000)),
}


def send(connection, start, pieces):
    """Return how many bytes the other side took."""
    taken = 0
    with suppress(OSError):
        for piece in itertools.chain([start], pieces):
            connection.sendall(piece)
            taken += len(piece)
    return taken
