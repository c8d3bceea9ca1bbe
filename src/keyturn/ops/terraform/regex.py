"""Regular expressions as trees, which can be narrowed. RE2 itself cannot intersect two."""

import math
import string
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product

LENGTH = 1024
CHOICES = 256
# One member of a set stands for all the characters beyond ASCII. No value holds a NUL.
BEYOND_ASCII = "\x80"
EVERY = frozenset(map(chr, range(1, 0x81)))
DIGITS = frozenset(string.digits)


@dataclass(frozen=True)
class OneOf:
    """One character of a set."""

    characters: frozenset[str]


@dataclass(frozen=True)
class Sequence:
    """Each part, one after the other."""

    parts: tuple["Regex", ...]


@dataclass(frozen=True)
class Either:
    """Any one of the parts."""

    parts: tuple["Regex", ...]


@dataclass(frozen=True)
class Repeat:
    """A part, from `least` to `most` times. None means no end."""

    part: "Regex"
    least: int
    most: int | None


Regex = OneOf | Sequence | Either | Repeat
NOTHING = Either(())
EMPTY = Sequence(())
ANY_TEXT = Repeat(OneOf(EVERY), 0, None)


def one_of(characters: Iterable[str]) -> Regex:
    members = frozenset(characters)
    return OneOf(members) if members else NOTHING


def sequence(*parts: Regex) -> Regex:
    flat = [p for part in parts for p in (part.parts if isinstance(part, Sequence) else [part])]
    if NOTHING in flat:
        return NOTHING
    return flat[0] if len(flat) == 1 else Sequence(tuple(flat))


def either(*parts: Regex) -> Regex:
    flat = [p for part in parts for p in (part.parts if isinstance(part, Either) else [part])]
    unique = tuple(dict.fromkeys(flat))
    return unique[0] if len(unique) == 1 else Either(unique)


def repeat(part: Regex, least: int, most: int | None) -> Regex:
    if most == 0 or part == EMPTY or (part == NOTHING and least == 0):
        return EMPTY
    return part if part == NOTHING or least == most == 1 else Repeat(part, least, most)


def literal(text: str) -> Regex:
    """Return what matches this text alone. Raises ValueError unless it is short, and ASCII."""
    if len(text) > LENGTH or not text.isascii() or "\0" in text:
        raise ValueError(f"its text must be ASCII, and at most {LENGTH:,} characters")
    return sequence(*map(one_of, text))


def whole_numbers(least: int, most: int) -> Regex:
    """Return what matches the numbers of a range, with no leading zero."""
    low = str(least)
    high = str(most)
    if least > most:
        return NOTHING
    if len(low) == len(high):
        return _between(low, high)
    # The lengths at which every number is in the range make one alternative.
    shortest = len(low) if least == 10 ** (len(low) - 1) else len(low) + 1
    longest = len(high) if set(high) == {"9"} else len(high) - 1
    parts = [_between(low, "9" * len(low))] if shortest > len(low) else []
    if shortest <= longest:
        parts.append(sequence(_digit(1, 9), repeat(OneOf(DIGITS), shortest - 1, longest - 1)))
    if longest < len(high):
        parts.append(_between("1".ljust(len(high), "0"), high))
    return either(*parts)


def _between(low: str, high: str) -> Regex:
    if low == high:
        return literal(low)
    if low[0] == high[0]:
        return sequence(literal(low[0]), _between(low[1:], high[1:]))
    rest = len(low) - 1
    below: Regex = NOTHING
    above: Regex = NOTHING
    first = int(low[0])
    last = int(high[0])
    if low[1:] != "0" * rest:
        below = _between(low, low[0] + "9" * rest)
        first += 1
    if high[1:] != "9" * rest:
        above = _between(high[0] + "0" * rest, high)
        last -= 1
    return either(below, sequence(_digit(first, last), repeat(OneOf(DIGITS), rest, rest)), above)


def _digit(first: int, last: int) -> Regex:
    return one_of(string.digits[first : last + 1])


def sets(regex: Regex) -> Iterator[frozenset[str]]:
    """Yield each set of characters in the expression."""
    if isinstance(regex, OneOf):
        yield regex.characters
    else:
        for part in [regex.part] if isinstance(regex, Repeat) else regex.parts:
            yield from sets(part)


def alphabet(regex: Regex) -> frozenset[str]:
    """Return every character that a match can hold."""
    return frozenset().union(*sets(regex))


def can_be_empty(regex: Regex) -> bool:
    if isinstance(regex, OneOf):
        return False
    if isinstance(regex, Repeat):
        return regex.least == 0 or can_be_empty(regex.part)
    return (all if isinstance(regex, Sequence) else any)(map(can_be_empty, regex.parts))


def longest(regex: Regex) -> float:
    """Return the length of the longest match, which may be infinite."""
    if isinstance(regex, OneOf):
        return 1
    if isinstance(regex, Repeat):
        return longest(regex.part) * (regex.most or math.inf)
    lengths = [longest(part) for part in regex.parts]
    return sum(lengths) if isinstance(regex, Sequence) else max(lengths, default=0)


def edge(regex: Regex, *, last: bool = False) -> frozenset[str]:
    """Return the characters with which a match can begin, or end."""
    if isinstance(regex, OneOf):
        return regex.characters
    if isinstance(regex, Repeat):
        return edge(regex.part, last=last)
    found: frozenset[str] = frozenset()
    for part in reversed(regex.parts) if last else regex.parts:
        found |= edge(part, last=last)
        if isinstance(regex, Sequence) and not can_be_empty(part):
            break
    return found


def can_hold(regex: Regex, pair: str) -> bool:
    """Say whether a match can hold these two characters side by side."""
    if isinstance(regex, OneOf):
        return False
    if isinstance(regex, Repeat):
        twice = Sequence((regex.part, regex.part))
        return can_hold(regex.part, pair) or (regex.most != 1 and _meet(twice, pair))
    if any(can_hold(part, pair) for part in regex.parts):
        return True
    return isinstance(regex, Sequence) and _meet(regex, pair)


def _meet(regex: Sequence, pair: str) -> bool:
    begun = False
    for part in regex.parts:
        if begun and pair[1] in edge(part):
            return True
        begun = pair[0] in edge(part, last=True) or (begun and can_be_empty(part))
    return False


def choices(regex: Regex) -> list[str] | None:
    """Return the matches, if the expression spells each one out and they are few."""
    if isinstance(regex, OneOf):
        return list(regex.characters) if len(regex.characters) == 1 else None
    if isinstance(regex, Repeat):
        return choices(Either((EMPTY, regex.part))) if regex.most == 1 else None
    found = [""] if isinstance(regex, Sequence) else []
    for part in regex.parts:
        more = choices(part)
        if more is None:
            return None
        joined = isinstance(regex, Sequence)
        found = list(map("".join, product(found, more))) if joined else found + more
        if len(found) > CHOICES:
            return None
    return found


def only(regex: Regex, allowed: frozenset[str]) -> Regex:
    """Keep the matches that hold no other character."""
    if isinstance(regex, OneOf):
        return one_of(regex.characters & allowed)
    return _each_part(regex, lambda part: only(part, allowed))


def single_dots(regex: Regex) -> Regex:
    """In each endless run of a set that has the dot, let a dot stand only before another member."""
    if isinstance(regex, OneOf):
        return regex
    if isinstance(regex, Repeat) and isinstance(regex.part, OneOf) and regex.most is None:
        members = regex.part.characters
        dot = repeat(one_of(members & {"."}), 0, 1)
        return repeat(sequence(dot, one_of(members - {"."})), regex.least, None)
    if not isinstance(regex, Sequence):
        return _each_part(regex, single_dots)
    parts: list[Regex] = []
    for part in map(single_dots, regex.parts):
        # After a fixed dot, a run cannot begin with another.
        follows_dot = parts[-1:] == [one_of(".")] and isinstance(part, Repeat)
        parts.append(not_beginning_with(part, frozenset(".")) if follows_dot else part)
    return sequence(*parts)


def _each_part(regex: Sequence | Either | Repeat, change: Callable[[Regex], Regex]) -> Regex:
    if isinstance(regex, Repeat):
        return repeat(change(regex.part), regex.least, regex.most)
    return (sequence if isinstance(regex, Sequence) else either)(*map(change, regex.parts))


def beginning_with(regex: Regex, allowed: frozenset[str]) -> Regex:
    """Keep the matches that have a first character, which is one of these."""
    if edge(regex) <= allowed and not can_be_empty(regex):
        return regex
    if isinstance(regex, OneOf):
        return one_of(regex.characters & allowed)
    if isinstance(regex, Either):
        return either(*(beginning_with(part, allowed) for part in regex.parts))
    if isinstance(regex, Repeat):
        rest = repeat(regex.part, max(regex.least - 1, 0), regex.most and regex.most - 1)
        return sequence(beginning_with(regex.part, allowed), rest)
    ways = []
    for index, part in enumerate(regex.parts):
        ways.append(sequence(beginning_with(part, allowed), *regex.parts[index + 1 :]))
        if not can_be_empty(part):
            break
    return either(*ways)


def not_beginning_with(regex: Regex, banned: frozenset[str]) -> Regex:
    """Leave out the matches that begin with one of these characters."""
    if not edge(regex) & banned:
        return regex
    return either(EMPTY if can_be_empty(regex) else NOTHING, beginning_with(regex, EVERY - banned))
