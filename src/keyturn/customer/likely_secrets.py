"""Finding what looks like a secret in stored output, by redaction's rules. It changes no byte."""

from collections.abc import Mapping
from dataclasses import dataclass

from keyturn.redaction import Redactor


@dataclass(frozen=True)
class LikelySecrets:
    """What the built-in rules would have masked in one stream."""

    counts: Mapping[str, int]
    """By rule."""
    lines: list[int]
    """The lines of the first few, counted from 1."""


class SecretSearch:
    """Searches one stream, a chunk at a time."""

    def __init__(self) -> None:
        self._redactor = Redactor(builtin=True)

    def feed(self, chunk: bytes) -> None:
        """Search the next chunk."""
        self._redactor.feed(chunk)

    def finish(self, start: bytes) -> LikelySecrets:
        """End the search. Lines are given only within `start`, the stream's first bytes."""
        self._redactor.finish()
        offsets = (offset for offset in self._redactor.first_offsets if offset < len(start))
        lines = {start.count(b"\n", 0, offset) + 1 for offset in offsets}
        return LikelySecrets(self._redactor.counts, sorted(lines))
