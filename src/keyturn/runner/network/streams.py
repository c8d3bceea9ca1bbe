"""Moving bytes on the broker's sockets: reading an HTTP head, and relaying a connection."""

import select
import socket
import struct
import time
from collections import defaultdict
from contextlib import suppress

LONGEST_HEAD = 64 * 1024
_END_OF_HEAD = b"\r\n\r\n"
_PIECE_BYTES = 2**18
# A command that has closed its socket looks like one that has only finished sending. So a host
# that then neither sends nor closes is given up on.
_HALF_CLOSED_SECONDS = 60


def read_head(source: socket.socket, seconds: float) -> bytes:
    """Read an HTTP head, and no byte beyond it. Raises OSError, or ValueError if it is too long."""
    deadline = time.monotonic() + seconds
    head = b""
    while not head.endswith(_END_OF_HEAD):
        if len(head) == LONGEST_HEAD:
            raise ValueError(f"its head is longer than {LONGEST_HEAD:,} bytes")
        source.settimeout(max(deadline - time.monotonic(), 0.001))
        waiting = source.recv(LONGEST_HEAD - len(head), socket.MSG_PEEK)
        if not waiting:
            raise ConnectionResetError("the connection was closed")
        before, end, _ = (head + waiting).partition(_END_OF_HEAD)
        head += source.recv(len(before + end) - len(head))
    return head


def reset_on_close(end: socket.socket, *, reset: bool = True) -> None:
    """Have the peer see an error when this socket is closed, and not a proper ending."""
    end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))


def relay(command: socket.socket, host: socket.socket, command_ended: int) -> None:
    """Pass bytes both ways until both have ended. Raises OSError.

    Once the descriptor `command_ended` is readable, only what the command had sent is passed on.
    """
    for end in (command, host):
        end.setblocking(False)
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    up = _Flow(command, host)
    down = _Flow(host, command)
    while flows := [flow for flow in (up, down) if not flow.ended]:
        events: dict[int, int] = defaultdict(int)
        if not down.ended:
            events[command_ended] = select.POLLIN
        for flow in flows:
            descriptor, event = flow.waits_for()
            events[descriptor] |= event
        may_be_abandoned = up.ended and not down.held
        ready = _poll(events, _HALF_CLOSED_SECONDS if may_be_abandoned else None)
        if not ready:
            return
        if command_ended in ready:
            down.ended = True
        for flow in flows:
            if flow.waits_for()[0] in ready:
                flow.advance()


class _Flow:
    """One direction of a relay."""

    def __init__(self, source: socket.socket, sink: socket.socket) -> None:
        self._source = source
        self._sink = sink
        self.held = memoryview(b"")  # Read from the source, and still to be sent.
        self.ended = False
        # Until the source has ended. What is cut short, even by our exit, must not look whole.
        reset_on_close(sink)

    def waits_for(self) -> tuple[int, int]:
        if self.held:
            return self._sink.fileno(), select.POLLOUT
        return self._source.fileno(), select.POLLIN

    def advance(self) -> None:
        with suppress(BlockingIOError):
            if not self.held:
                self._read()
            if self.held:
                self._send()

    def _read(self) -> None:
        self.held = memoryview(self._source.recv(_PIECE_BYTES))
        if not self.held:
            self.ended = True
            with suppress(OSError):  # The sink has gone too.
                reset_on_close(self._sink, reset=False)
                self._sink.shutdown(socket.SHUT_WR)

    def _send(self) -> None:
        try:
            self.held = self.held[self._sink.send(self.held) :]
        except ConnectionError:  # What the sink sent before it went is still passed on.
            self.ended = True


def _poll(events: dict[int, int], seconds: int | None) -> set[int]:
    poll = select.poll()
    for descriptor, event in events.items():
        poll.register(descriptor, event)
    return {descriptor for descriptor, _ in poll.poll(seconds and seconds * 1000)}
