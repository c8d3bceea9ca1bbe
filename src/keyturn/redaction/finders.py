"""Finding what to mask in a window of a stream."""

import heapq
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Protocol

import re2

from keyturn.protocol import limits
from keyturn.protocol.patterns import compile_redaction_pattern
from keyturn.redaction import private_keys, tokens, values
from keyturn.redaction.rule import Rule

# Where two rules mask from the same byte, the earlier one names the mask.
RULES = (*tokens.RULES, *private_keys.RULES, *values.RULES)
MINTED = "minted-credential"
# How much of the text before a match a finder may read.
CONTEXT_BYTES = 96
# `unless` judges a value by this much of it.
_JUDGED_BYTES = 256
# For the states that RE2 keeps of the search for all rules at once. It takes only what it needs.
_ALL_RULES_MEMORY = 24 * limits.MIB
_ONE_RULE_MEMORY = 2 * limits.MIB

_NAMES = "|".join(sorted({MINTED, "pattern-[0-9]{1,3}", *(rule.name for rule in RULES)}))
_MASK = re.compile(rf"\[REDACTED:(?:{_NAMES})\]".encode())
_LONGEST_MASK_BYTES = 40


def mask(name: str) -> bytes:
    """Return what stands in the place of a secret."""
    return f"[REDACTED:{name}]".encode()


class Span(NamedTuple):
    """Bytes to mask, by their offsets in the stream."""

    start: int
    end: int
    name: str


def in_order(*spans: Iterable[Span]) -> Iterable[Span]:
    """Merge series of spans by their starts. Of two with one start, the earlier series leads."""
    return heapq.merge(*spans, key=lambda span: span.start)


@dataclass(frozen=True)
class Window:
    """A block of the stream, with some of the text on each side of it."""

    text: bytes
    offset: int
    """Where `text` begins in the stream. The fields below count from there."""
    block_start: int
    block_end: int
    """A match that starts here or later is left to the next window."""
    edge: int
    """A match that ends after this may go on beyond the window."""

    def masks_touching(self, start: int, end: int) -> list[tuple[int, int]]:
        """Return where the text already holds a mask that overlaps these bytes."""
        near = _MASK.finditer(
            self.text, max(start - _LONGEST_MASK_BYTES, 0), end + _LONGEST_MASK_BYTES
        )
        return [found.span() for found in near if found.start() < end and found.end() > start]


class Finder(Protocol):
    def find(self, window: Window) -> Iterator[Span]:
        """Yield, in order, the matches that start in the block. Windows must come in order."""


class LiteralFinder:
    """Finds one credential that was minted for the run."""

    def __init__(self, literal: bytes) -> None:
        self._literal = literal
        self._searched_to = 0

    def find(self, window: Window) -> Iterator[Span]:
        position = max(self._searched_to - window.offset, window.block_start)
        while 0 <= (start := window.text.find(self._literal, position)) < window.block_end:
            position = start + len(self._literal)
            self._searched_to = window.offset + position
            yield Span(window.offset + start, self._searched_to, MINTED)


class _Search:
    """One pattern's place in the stream, from each window to the next."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._searched_to = 0
        # Matches the rest of a secret that ran to the edge of the last window.
        self._rest: Any = None

    def _resume(self, window: Window) -> Iterator[Span]:
        """Yield the rest of a secret that ran to the edge of the last window, if one did."""
        if self._rest:
            start = self._searched_to - window.offset
            end = self._rest.match(window.text, start).end()
            # It overlaps the part before it, so that the two make one mask.
            yield self._span(window, start - 1, end, self._rest)

    def _position(self, window: Window) -> int:
        return max(self._searched_to - window.offset, window.block_start)

    def _span(self, window: Window, start: int, end: int, rest: Any) -> Span:
        self._searched_to = window.offset + end
        self._rest = rest if end > window.edge else None
        return Span(window.offset + start, window.offset + end, self._name)


class PatternFinder(_Search):
    """Finds one of the customer's patterns."""

    def __init__(self, name: str, pattern: str) -> None:
        super().__init__(name)
        self._pattern = compile_redaction_pattern(pattern)

    def find(self, window: Window) -> Iterator[Span]:
        yield from self._resume(window)
        for match in self._pattern.finditer(window.text, self._position(window)):
            start, end = match.span()
            if start >= window.block_end:
                return
            masks = window.masks_touching(start, end)
            if start == end or any(first <= start and end <= last for first, last in masks):
                continue
            # RE2 cannot take up a match where it left off, so a very long one is taken to fill
            # its line. One of several lines is taken to fill the stream.
            several_lines = window.text.find(b"\n", start, end) >= 0
            yield self._span(window, start, end, _repeats("(?s:.)" if several_lines else "."))


class _RuleFinder(_Search):
    """Finds one built-in rule."""

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule.name)
        self._rule = rule

    def find(self, window: Window, *, may_match: bool) -> Iterator[Span]:
        yield from self._resume(window)
        if not may_match:
            return
        pattern = _compile(self._rule.pattern)
        more = _repeats(self._rule.more) if self._rule.more else None
        while match := pattern.search(window.text, self._position(window)):
            if match.start() >= window.block_end:
                return
            start, end = match.span(1)
            if more:
                end = more.match(window.text, end).end()
            self._searched_to = window.offset + end
            # What was masked once is not masked again, and a mask's name is no secret's name.
            if start == end or window.masks_touching(match.start(), end):
                continue
            if not self._spares(window, start, end):
                yield self._span(window, start, end, more)

    def _spares(self, window: Window, start: int, end: int) -> bool:
        if self._rule.unless is None:
            return False
        before = window.text[max(start - CONTEXT_BYTES, 0) : start]
        return self._rule.unless(before, window.text[start : min(end, start + _JUDGED_BYTES)])


class BuiltinFinder:
    """Finds all the built-in rules. One pass over a window says which are worth a search."""

    def __init__(self) -> None:
        self._finders = [_RuleFinder(rule) for rule in RULES]

    def find(self, window: Window) -> Iterator[Span]:
        # RE2 reports a pass that failed as it does one with no match. The set's last pattern
        # matches any text, so no match at all means that every rule must be searched for.
        matching: Sequence[int] = _all_rules().Match(window.text) or range(len(RULES))
        finders = enumerate(self._finders)
        yield from in_order(*(each.find(window, may_match=n in matching) for n, each in finders))


def _options(memory: int) -> Any:
    options = re2.Options()
    options.encoding = re2.Options.Encoding.LATIN1
    options.log_errors = False
    options.max_mem = memory
    return options


@cache
def _compile(pattern: str) -> Any:
    return re2.compile(f"(?m){pattern}".encode(), _options(_ONE_RULE_MEMORY))


def _repeats(pattern: str) -> Any:
    return _compile(f"(?:{pattern})*")


@cache
def _all_rules() -> Any:
    rules = re2.Set.SearchSet(_options(_ALL_RULES_MEMORY))
    for rule in RULES:
        rules.Add(f"(?m){rule.cue or rule.pattern}".encode())
    rules.Add(rb"\A")
    rules.Compile()
    return rules
