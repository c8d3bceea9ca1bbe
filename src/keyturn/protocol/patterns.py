"""RE2 patterns: those that must match a whole value, and those that redaction searches for."""

import re
from itertools import product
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
# All that `^`, `$` and `\b` can tell apart on one side of a position.
_NEIGHBOURS = (b"", b"\n", b"a", b" ")


def check(pattern: str) -> None:
    """Raise Malformed unless this is an RE2 pattern that a request can hold."""
    _compile_within(limits.NEW_REQUEST_STEPS, pattern, "")


def matches(pattern: str, value: str) -> bool:
    """Say whether the pattern matches the whole value.

    Raises Malformed for a pattern that is not RE2, or is too costly for a value this long.
    """
    matched, _ = match_within(limits.MATCH_STEPS, pattern, value)
    return matched


def match_within(steps: int, pattern: str, value: str) -> tuple[bool, int]:
    """Match within a budget of steps. Return whether it matched, and the steps that are left."""
    compiled, steps_left = _compile_within(steps, pattern, value)
    return compiled.fullmatch(to_utf8(value)) is not None, steps_left


def _compile_within(steps: int, pattern: str, value: str) -> tuple[Any, int]:
    """Compile the pattern, and take from the budget what matching the value costs at worst."""
    if _UNICODE.search(pattern):
        steps -= _UNICODE_BYTE_STEPS * len(to_utf8(pattern))
        if steps < 0:
            raise Malformed("too long for a pattern with Unicode classes or (?i)")
    compiled = _compile(pattern)
    steps -= int(compiled.programsize) * (len(to_utf8(value)) + _COMPILING_STEPS)
    if steps < 0:
        raise Malformed("the pattern is too large for a value this long")
    return compiled, steps


def literal(value: str) -> str:
    """Return the pattern that matches this value alone."""
    return "".join("\\" + char if char in r"\.+*?()|[]{}^$" else char for char in value)


def check_redaction_pattern(text: str) -> None:
    """Raise Malformed unless output can be searched for this pattern.

    The cause never quotes the pattern, which may itself be secret.
    """
    if len(to_utf8(text)) > limits.REDACT_PATTERN_BYTES:
        raise Malformed(f"too long a pattern (over {limits.REDACT_PATTERN_BYTES:,} bytes)")
    compiled = compile_redaction_pattern(text)
    if compiled.programsize > limits.REDACT_PATTERN_PROGRAM:
        raise Malformed("too large a pattern (use smaller counts, or fewer Unicode classes)")
    # Such a pattern matches at every byte, and each match costs time.
    for before, after in product(_NEIGHBOURS, repeat=2):
        if compiled.fullmatch(before + after, len(before), len(before)):
            raise Malformed("a pattern that can match empty text (use + in the place of *)")


def compile_redaction_pattern(text: str) -> Any:
    """Compile a pattern to search bytes with, in which `^` and `$` match at each line."""
    # Alone first, since `(?m)*` is a pattern and `*` is not.
    _compile(text, secret=True)
    return _compile(f"(?m){text}", secret=True)


def _optional_repeats(pattern: str) -> int:
    """Count the optional repeats: one for `a?` or `(a|)`, and 7 for `a{2,9}`."""
    return sum(
        max(int(most) - int(least), 0) if most else bool(single)
        for single, least, most in _OPTIONAL.findall(pattern)
    )


def _compile(pattern: str, *, secret: bool = False) -> Any:
    if _optional_repeats(pattern) > limits.OPTIONAL_REPEATS:
        raise Malformed(f"too large a pattern (over {limits.OPTIONAL_REPEATS:,} optional repeats)")
    options = re2.Options()
    options.log_errors = False
    options.never_capture = True
    try:
        return re2.compile(to_utf8(pattern), options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace")[:100]
        if secret:
            # RE2 quotes the pattern after a colon.
            cause = cause.partition(":")[0]
        raise Malformed(f"not an RE2 pattern ({cause})") from None
    finally:
        # A compiled pattern can hold 8 MiB, and the library would keep 128 of them.
        re2.purge()
