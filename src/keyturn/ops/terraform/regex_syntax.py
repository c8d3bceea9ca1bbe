"""Reading and writing regular expressions in RE2's syntax, which Terraform and Keyturn share."""

import re
import string
from itertools import groupby

from keyturn.ops.terraform.regex import (
    ANY_TEXT,
    BEYOND_ASCII,
    DIGITS,
    EMPTY,
    EVERY,
    Either,
    OneOf,
    Regex,
    Sequence,
    either,
    literal,
    one_of,
    repeat,
    sequence,
)

DEPTH = 10
_CLASSES = {
    "d": DIGITS,
    "w": frozenset(string.ascii_letters + string.digits + "_"),
    "s": frozenset("\t\n\f\r "),
}
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
_COUNT = re.compile(r"(?:([*+?])|\{(0|[1-9][0-9]{0,3})(,(0|[1-9][0-9]{0,3})?)?\})\??")
# A set is written with ranges only inside these, so that a reader sees each sign in it.
_KINDS = (
    string.ascii_uppercase,
    string.ascii_lowercase,
    string.digits,
    "".join(map(chr, range(1, 0x20))),
)
_SIGNS = {"*": (0, None), "+": (1, None), "?": (0, 1)}


def write(regex: Regex) -> str:
    """Return the expression in RE2's syntax, in printable ASCII with no single quote."""
    if isinstance(regex, OneOf):
        return _write_set(regex.characters)
    if isinstance(regex, Sequence):
        return "".join(f"({write(p)})" if isinstance(p, Either) else write(p) for p in regex.parts)
    if isinstance(regex, Either):
        if EMPTY in regex.parts:
            return write(repeat(either(*(p for p in regex.parts if p != EMPTY)), 0, 1))
        return "|".join(map(write, regex.parts)) or r"[^\s\S]"
    part = write(regex.part) if isinstance(regex.part, OneOf) else f"({write(regex.part)})"
    for sign, counts in _SIGNS.items():
        if counts == (regex.least, regex.most):
            return part + sign
    most = "" if regex.most == regex.least else f",{regex.most or ''}"
    return f"{part}{{{regex.least}{most}}}"


def _write_set(members: frozenset[str]) -> str:
    if members == EVERY:
        return "(?s:.)"
    if len(members) == 1 and BEYOND_ASCII not in members:
        return _write_character(min(members), r"\.+*?()|[]{}^$")
    listed = EVERY - members if BEYOND_ASCII in members else members
    written = "^" if BEYOND_ASCII in members else ""
    for kind in _KINDS:
        for is_listed, group in groupby(kind, listed.__contains__):
            run = [_write_character(character, "") for character in group if is_listed]
            written += f"{run[0]}-{run[-1]}" if len(run) > 2 else "".join(run)
    signs = sorted(listed.difference(*_KINDS, "-"))
    written += "".join(_write_character(sign, r"\[]^") for sign in signs)
    return f"[{written}{'-' if '-' in listed else ''}]"


def _write_character(character: str, special: str) -> str:
    if character == "'" or not character.isprintable():
        return f"\\x{ord(character):02x}"
    return f"\\{character}" if character in special else character


def read(pattern: str) -> Regex:
    """Return the texts in which Terraform's `regex` finds this pattern. Raises ValueError."""
    literal(pattern)
    return _Reader(pattern).alternatives(0)


class _Reader:
    def __init__(self, pattern: str) -> None:
        self._rest = pattern

    def alternatives(self, depth: int) -> Regex:
        if depth > DEPTH:
            raise ValueError(f"its groups are over {DEPTH} deep")
        found = [self._alternative(depth)]
        while self._take("|"):
            found.append(self._alternative(depth))
        if not (self._take(")") if depth else self._rest == ""):
            raise self._unknown()
        return either(*found)

    def _alternative(self, depth: int) -> Regex:
        parts: list[Regex] = []
        if depth == 0 and not self._take("^"):
            parts.append(ANY_TEXT)
        while self._rest[:1] not in ("", "|", ")", "$"):
            parts.append(self._counted(self._atom(depth)))
        if depth == 0 and not self._take("$"):
            parts.append(ANY_TEXT)
        return sequence(*parts)

    def _counted(self, part: Regex) -> Regex:
        count = _COUNT.match(self._rest)
        if count is None:
            return part
        self._take(count[0])
        sign, least, comma, most = count.groups()
        if sign:
            return repeat(part, *_SIGNS[sign])
        return repeat(part, int(least), None if comma == "," else int(most or least))

    def _atom(self, depth: int) -> Regex:
        if self._take("(?:") or self._take("("):
            return self.alternatives(depth + 1)
        if self._take("."):
            return OneOf(EVERY - {"\n"})
        if self._take("[^"):
            return one_of(EVERY - self._members())
        if self._take("["):
            return one_of(self._members())
        if self._rest[0] in "^*+?{":
            raise self._unknown()
        return one_of(self._character())

    def _members(self) -> frozenset[str]:
        members: frozenset[str] = frozenset()
        while not (members and self._take("]")):
            if self._rest.startswith("[:"):
                raise self._unknown()
            first = self._character()
            if len(first) == 1 and not self._rest.startswith("-]") and self._take("-"):
                last = self._character()
                if len(last) != 1:
                    raise self._unknown()
                first = frozenset(map(chr, range(ord(min(first)), ord(min(last)) + 1)))
            members |= first
        return members

    def _character(self) -> frozenset[str]:
        """Read one character, or a class such as `\\d`."""
        before = self._rest
        escaped = self._take("\\")
        character = self._rest[:1]
        self._take(character)
        if character and (not escaped or character in string.punctuation):
            return frozenset(character)
        if character in _CONTROLS:
            return frozenset(_CONTROLS[character])
        if character.lower() in _CLASSES:
            members = _CLASSES[character.lower()]
            return members if character.islower() else EVERY - members
        self._rest = before
        raise self._unknown()

    def _take(self, text: str) -> bool:
        found = self._rest.startswith(text)
        self._rest = self._rest.removeprefix(text)
        return found

    def _unknown(self) -> ValueError:
        where = f"`{self._rest:.20}`" if self._rest else "its end"
        return ValueError(f"its pattern is not understood at {where}")
