"""A script as lines of coloured text. The lexer only picks colours, so it can hide no byte."""

import asyncio
import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache

from keyturn.protocol import limits
from keyturn.protocol.script_parts import header_lines, language_of

_MOST_CHARACTERS = 64 * limits.KIB
_WAIT_SECONDS = 10
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
# One thread, so that many readers start one lexer at a time, and never hold up the database's.
_THREAD = ThreadPoolExecutor(1, "highlight")

Run = tuple[str, str]
"""A CSS class, which is empty for plain text, and the text that has it."""


@dataclass(frozen=True)
class Line:
    """One line of a script, with its line feed."""

    runs: list[Run]
    is_header: bool
    """Whether it is in the block of comments with which the script begins."""


async def lines_of(script: str) -> list[Line]:
    """Return the script's lines. They have no colour if it is too long or too slow to lex."""
    return await asyncio.get_running_loop().run_in_executor(_THREAD, _lines_of, script)


def _lines_of(script: str) -> list[Line]:
    language = language_of(script)
    runs = _lex(language, script) if language and len(script) <= _MOST_CHARACTERS else None
    lines: list[list[Run]] = [[]]
    for name, text in runs or [("", script)]:
        for part in _LINE.findall(text):
            lines[-1].append((name, part))
            if part.endswith("\n"):
                lines.append([])
    header = header_lines(script)
    return [Line(line, number in header) for number, line in enumerate(lines) if line]


# A page is made again at each change. The cache saves it the start of a process, about 0.1 s.
@lru_cache(maxsize=32)
def _lex(language: str, script: str) -> list[Run] | None:
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", "keyturn.server.page.lexer", language],
            input=script.encode(),
            capture_output=True,
            timeout=_WAIT_SECONDS,
            check=True,
        )
        lengths = json.loads(done.stdout)
    except (OSError, subprocess.SubprocessError, ValueError):
        return None
    runs = []
    start = 0
    for name, length in lengths:
        runs.append((name, script[start : start + length]))
        start += length
    return [*runs, ("", script[start:])]
