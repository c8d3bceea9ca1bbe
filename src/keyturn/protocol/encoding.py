"""Section 1: canonical JSON, base64, digests and times."""

import binascii
import hashlib
import json
import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import rfc8785

from keyturn.errors import Refused
from keyturn.protocol import limits
from keyturn.text import decode

# Newer Pythons read hour 24, which would give midnight a second spelling.
_TIME = re.compile(r"\d{4}-\d\d-\d\dT(?!24)\d\d:\d\d:\d\dZ", re.ASCII)
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[][{}]', re.DOTALL)
_DEPTH = 32
_PLAIN = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), sort_keys=True)
# A match within a string only costs time. One fingerprint in ten begins like sha256:1e.
_UNUSUAL_NUMBER = re.compile(r"[:,\[](?<!sha256:)-?(?:[0-9]{16}|[0-9]++[.e]|NaN|Infinity)")


class Malformed(Refused):
    """Bytes that are not what the protocol says. The message is a clause that gives the cause."""


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def to_base64(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode("ascii")


def from_base64(text: str) -> bytes:
    """Each byte string has one encoding, and only that one is read."""
    try:
        data = binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        raise Malformed("not base64") from None
    if to_base64(data) != text:
        raise Malformed("not standard, padded base64")
    return data


def to_utf8(text: str) -> bytes:
    """Text from a command line or a file's name can hold bytes that are not UTF-8."""
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise Malformed("not UTF-8 text") from None


def format_time(time: datetime) -> str:
    return time.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def parse_time(text: str) -> datetime:
    if not _TIME.fullmatch(text):
        raise Malformed("not a time like 2026-01-31T09:30:00Z")
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise Malformed("not a time that exists") from None


def canonical(value: Any) -> bytes:
    # Python's own JSON is ten times as fast, and differs only past ASCII and in some numbers.
    plain = _PLAIN.encode(value)
    if plain.isascii() and not _UNUSUAL_NUMBER.search(f"[{plain}]"):
        return plain.encode()
    try:
        return rfc8785.dumps(value)
    except (rfc8785.CanonicalizationError, UnicodeError):
        raise Malformed("text that is not Unicode, or a number that is too large") from None


def load_json(data: bytes) -> object:
    """Parse JSON, in UTF-8 or UTF-16. A name given twice has no one meaning, and is refused."""
    return _load(data, _STRICT.decode)


def load_what_can_be(data: bytes) -> object:
    """Like `load_json`, but a part that it would refuse becomes null and spoils no other."""
    return _load(data, _forgiving)


def _load(data: bytes, parse: Callable[[str], object]) -> object:
    # Parsed values take many times the room of their text, so they are counted first.
    if len(data) > limits.JSON_VALUES and sum(map(data.count, b",[{")) > limits.JSON_VALUES:
        raise Malformed(f"JSON with over {limits.JSON_VALUES:,} values")
    try:
        return parse(decode(data))
    except json.JSONDecodeError as error:
        raise Malformed(f"not JSON (line {error.lineno}, column {error.colno})") from None
    except UnicodeDecodeError:
        raise Malformed("not UTF-8 or UTF-16 text") from None
    except (RecursionError, ValueError):
        raise Malformed("JSON that is nested too deeply or holds an endless number") from None


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    value = dict(pairs)
    if len(value) != len(pairs):
        raise Malformed("JSON that gives one name twice")
    return value


_STRICT = json.JSONDecoder(object_pairs_hook=_unique)


def _forgiving(text: str) -> object:
    decoder = json.JSONDecoder(
        object_pairs_hook=lambda pairs: value if len(value := dict(pairs)) == len(pairs) else None,
        parse_int=lambda digits: int(digits) if len(digits) < 100 else None,
    )
    try:
        return decoder.decode(text)
    except RecursionError:
        return decoder.decode(_pruned(text))


def _pruned(text: str) -> str:
    """The same JSON with null for whatever lies too deep."""
    kept, start, depth = [], 0, 0
    for count, token in enumerate(_STRING_OR_BRACKET.finditer(text)):
        if count > 4 * limits.JSON_VALUES:
            raise RecursionError
        if token[0] in "[{":
            depth += 1
            if depth == _DEPTH:
                kept.append(text[start : token.start()] + "null")
        elif token[0] in "]}":
            if depth == _DEPTH:
                start = token.end()
            depth -= 1
    return "".join(kept) + (text[start:] if depth < _DEPTH else "")
