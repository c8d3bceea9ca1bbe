"""Masking one stream in bounded memory."""

from collections import Counter
from collections.abc import Iterable, Sequence

from keyturn.protocol import limits
from keyturn.redaction.finders import (
    CONTEXT_BYTES,
    BuiltinFinder,
    Finder,
    LiteralFinder,
    PatternFinder,
    Span,
    Window,
    in_order,
    mask,
)

# Blocks lie at fixed offsets in the stream, so how it was cut into reads cannot change the result.
BLOCK_BYTES = 256 * limits.KIB
# A match of up to this length is seen whole, wherever it starts.
MATCH_BYTES = 16 * limits.KIB
# A shorter literal could turn up by chance.
SHORTEST_LITERAL_BYTES = 8
_OFFSETS_KEPT = 10


class Redactor:
    """Masks the secrets in one stream.

    `patterns` must have passed `check_redaction_pattern`. `literals` are the credentials that were
    minted for the run. Matches that overlap become one mask, named for the one that starts first.
    """

    def __init__(
        self, *, builtin: bool, patterns: Sequence[str] = (), literals: Sequence[bytes] = ()
    ) -> None:
        self.counts: Counter[str] = Counter()
        """The number of masks by rule name. It is complete after `finish`."""
        self.first_offsets: list[int] = []
        """Where in the stream each of the first few secrets began."""
        self._finders: list[Finder] = [
            *(LiteralFinder(each) for each in literals if len(each) >= SHORTEST_LITERAL_BYTES),
            *(PatternFinder(f"pattern-{n}", each) for n, each in enumerate(patterns, start=1)),
            *([BuiltinFinder()] if builtin else []),
        ]
        # The second half shows that a match which ends in the first half has really ended.
        self._lookahead = max([2 * MATCH_BYTES, *map(len, literals)])
        self._buffer = bytearray()
        # These three are offsets in the stream.
        self._buffer_start = 0
        self._block_start = 0
        self._passed_to = 0
        self._later_spans: list[Span] = []

    def feed(self, chunk: bytes) -> bytes:
        """Take the next chunk, and return what is safe to pass on so far."""
        self._buffer += chunk
        passed = []
        while self._unsearched_bytes() >= BLOCK_BYTES + self._lookahead:
            passed.append(self._redact_block(BLOCK_BYTES, self._lookahead))
        return b"".join(passed)

    def finish(self) -> bytes:
        """End the stream, and return the rest of it."""
        size = self._unsearched_bytes()
        return self._redact_block(size, 0) if size else b""

    def _unsearched_bytes(self) -> int:
        return self._buffer_start + len(self._buffer) - self._block_start

    def _redact_block(self, size: int, lookahead: int) -> bytes:
        start = self._block_start - self._buffer_start
        end = start + size
        text = bytes(self._buffer[: end + lookahead])
        window = Window(text, self._buffer_start, start, end, edge=end + lookahead // 2)
        spans = in_order(self._later_spans, *(each.find(window) for each in self._finders))
        self._later_spans = []
        passed = self._apply(window, spans)
        self._block_start += size

        done = max(end - CONTEXT_BYTES, 0)
        del self._buffer[:done]
        self._buffer_start += done
        return passed

    def _apply(self, window: Window, spans: Iterable[Span]) -> bytes:
        """Return the window's block with a mask in the place of each span that starts in it."""
        passed = bytearray()
        position = self._passed_to - window.offset
        for span in spans:
            start = span.start - window.offset
            if start >= window.block_end:
                self._later_spans.append(span)
                continue
            if start >= position:
                passed += window.text[position:start]
                passed += mask(span.name)
                self.counts[span.name] += 1
                if len(self.first_offsets) < _OFFSETS_KEPT:
                    self.first_offsets.append(span.start)
            position = max(position, span.end - window.offset)
        passed += window.text[position : window.block_end]
        self._passed_to = window.offset + max(position, window.block_end)
        return bytes(passed)
