"""Describing a script that has no block, from what its text shows.

This reads text and does not parse it, so the vendor is shown the result. A change to how variables
are found changes the templates of such scripts, and ends the grants on them.
"""

import re
from collections import defaultdict
from typing import NamedTuple

from keyturn.ops.template_files import CLOSING, OPENING
from keyturn.protocol.request import Tier

_VARIABLE = re.compile(r"\bVAR_([A-Z][A-Z0-9_]*)\b")
_PLAIN = r"[\w .,:/@%+=-]{0,200}"
# These two are matched just after the variable's name.
_BASH_FALLBACK = re.compile(rf"""(:?[-=]|:\+)(?:("?)({_PLAIN})\2\}})?""", re.ASCII)
_PYTHON_FALLBACK = re.compile(
    rf"""["'](?:\s*,\s*(["'])({_PLAIN})\1\s*\)|(\s*\)\s*or\b))""", re.ASCII
)
_PYTHON_LOOKUP = re.compile(r"""(\.get|getenv)\(\s*["']$""")
_SETS_IT = re.compile(r"\b(for|read( +-\w+)*) +$")

_QUOTED_OR_COMMENT = re.compile(r"""\\.|"(?:\\.|[^"\\])*"|('[^']*'|(?<!\S)#[^\n]*)""", re.DOTALL)
_FUNCTION = re.compile(r"(\s*)(?:function\s+[\w:.-]+|[\w:.-]+\s*\(\))")
_BASH_ARGUMENT = re.compile(r"(?<!\\)\$\{?[1-9@*]|\$#|\bgetopts\b")
_PYTHON_ARGUMENT = re.compile(r"\bargv\b(?!\[0\])|\bparse_args\(\)|^(import|from) (click|typer)\b")


class _Use(NamedTuple):
    """What one mention of a variable shows."""

    fallback: str | None = None
    """The plain text that the script takes in the place of a missing value."""
    may_be_empty: bool = False
    """Whether the script treats an empty value as a missing one, and goes on."""
    sets_it: bool = False


def block_for(script: str, tier: Tier, *, is_python: bool) -> str:
    """Return a block with the tier, and with each `VAR_` variable that the script reads."""
    lines = [OPENING, f'# tier = "{tier}"']
    for name, uses in _uses(script, is_python).items():
        if uses[0].sets_it:
            continue
        lines += ["#", f"# [variables.{name}]"]
        default = _default(uses)
        lines += [] if default is None else [f'# default = "{default}"']
    return "\n".join([*lines, CLOSING, ""])


def line_that_reads_arguments(script: str, *, is_python: bool) -> int | None:
    """Return the number of the first line that seems to read the script's arguments, if any."""
    if is_python:
        return next((n for n, line in _code_lines(script) if _PYTHON_ARGUMENT.search(line)), None)
    # `$1` is awk's in single quotes, and a function's own inside one.
    code = _QUOTED_OR_COMMENT.sub(
        lambda found: _line_feeds(found[0]) if found[1] else found[0], script
    )
    end_of_function = None
    for number, line in _code_lines(code):
        if end_of_function:
            end_of_function = None if line.startswith(end_of_function) else end_of_function
        elif function := _FUNCTION.match(line):
            end_of_function = None if line.rstrip().endswith("}") else function[1] + "}"
        elif _BASH_ARGUMENT.search(line):
            return number
        elif line.lstrip().startswith("set -- "):
            break
    return None


def _uses(script: str, is_python: bool) -> dict[str, list[_Use]]:
    uses = defaultdict(list)
    for _, line in _code_lines(script):
        code = line if is_python else _QUOTED_OR_COMMENT.sub(_without_comment, line)
        for found in _VARIABLE.finditer(code):
            before = code[max(0, found.start() - 40) : found.start()]
            after = code[found.end() : found.end() + 400]
            if not is_python:
                uses[found[1]].append(_bash_use(before, found[0], after))
            elif before.endswith(("'", '"', "$", "${")):
                uses[found[1]].append(_python_use(before, after))
    return uses


def _bash_use(before: str, name: str, after: str) -> _Use:
    fallback = _BASH_FALLBACK.match(after) if before.endswith("${") else None
    if fallback:
        operator = fallback[1]
        return _Use(None if operator == ":+" else fallback[3], operator.startswith(":"))
    is_assigned = after.startswith("=") and not before.endswith("$")
    # As in VAR_A=${VAR_A:-1}, which reads it first.
    again = re.search(rf"\b{name}\b", after.partition(";")[0]) if is_assigned else None
    if again:
        return _bash_use(after[: again.start()], name, after[again.end() :])
    return _Use(sets_it=is_assigned or _SETS_IT.search(before) is not None)


def _python_use(before: str, after: str) -> _Use:
    fallback = _PYTHON_FALLBACK.match(after) if _PYTHON_LOOKUP.search(before) else None
    return _Use(fallback[2], bool(fallback[3])) if fallback else _Use()


def _default(uses: list[_Use]) -> str | None:
    """Return a value with which the script does what it does with none, or None if unsure."""
    if len({use.fallback for use in uses}) == 1 and uses[0].fallback is not None:
        return uses[0].fallback
    return "" if uses[0].may_be_empty else None


def _code_lines(script: str) -> list[tuple[int, str]]:
    lines = enumerate(script.split("\n"), 1)
    return [(number, line) for number, line in lines if not line.lstrip().startswith("#")]


def _without_comment(found: re.Match[str]) -> str:
    return "" if found[0].startswith("#") else found[0]


def _line_feeds(text: str) -> str:
    return "\n" * text.count("\n")
