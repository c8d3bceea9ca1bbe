"""RE2 patterns, which must match a whole value."""

import re
from functools import lru_cache
from typing import Any

import re2

from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, to_utf8

_COMPILING_STEPS = 32
# Unicode classes and case folding are slow to parse, however small the program that they leave.
_UNICODE = re.compile(r"\\[pP]|\(\?[-msU]*+i")
_UNICODE_BYTE_STEPS = 2048
# Escapes and the openings of groups are matched only to be passed over.
_OPTIONAL = re.compile(r"\\.|\(\?|(\?|\(\||\|\))|\{([0-9]{1,4}),([0-9]{1,4})\}")


def check(pattern: str) -> None:
    """Raise Malformed unless this is an RE2 pattern that a request can hold."""
    spend(limits.NEW_REQUEST_STEPS, pattern, "")


def matches(pattern: str, value: str) -> bool:
    """Raise Malformed for a pattern that is not RE2, or too costly for a value this long."""
    spend(limits.MATCH_STEPS, pattern, value)
    return _compile(pattern).fullmatch(to_utf8(value)) is not None


def spend(steps: int, pattern: str, value: str) -> int:
    """The steps that are left after matching this, at worst. Raises Malformed if there are none."""
    if _UNICODE.search(pattern):
        steps -= _UNICODE_BYTE_STEPS * len(to_utf8(pattern))
        if steps < 0:
            raise Malformed("too long for a pattern with Unicode classes or (?i)")
    steps -= int(_compile(pattern).programsize) * (len(to_utf8(value)) + _COMPILING_STEPS)
    if steps < 0:
        raise Malformed("the pattern is too large for a value this long")
    return steps


def literal(value: str) -> str:
    """The pattern that matches this value alone."""
    return "".join("\\" + char if char in r"\.+*?()|[]{}^$" else char for char in value)


def _optional_repeats(pattern: str) -> int:
    """One for `a?` or `(a|)`, and 7 for `a{2,9}`."""
    return sum(
        max(int(most) - int(least), 0) if most else bool(single)
        for single, least, most in _OPTIONAL.findall(pattern)
    )


@lru_cache(maxsize=16)
def _compile(pattern: str) -> Any:
    if _optional_repeats(pattern) > limits.OPTIONAL_REPEATS:
        raise Malformed(f"too large a pattern (over {limits.OPTIONAL_REPEATS:,} optional repeats)")
    options = re2.Options()
    options.log_errors = False
    options.never_capture = True
    try:
        return re2.compile(to_utf8(pattern), options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace")[:100]
        raise Malformed(f"not an RE2 pattern ({cause})") from None
    finally:
        # A compiled pattern can hold 8 MiB, and the library would keep 128 of them.
        re2.purge()
