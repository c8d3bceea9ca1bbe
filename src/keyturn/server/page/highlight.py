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
from keyturn.protocol.interpreter import read_interpreter
from keyturn.text import visible

_MOST_CHARACTERS = 64 * limits.KIB
_WAIT_SECONDS = 10
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_COMMENT_OR_BLANK = re.compile(r"[ \t]*(#.*)?\n?")
_HARMLESS_FLAG = re.compile(r"--?|-[euxo]+|pipefail")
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
    language = _language(script)
    runs = _lex(language, script) if language and len(script) <= _MOST_CHARACTERS else None
    lines: list[list[Run]] = [[]]
    for name, text in runs or [("", script)]:
        for part in _LINE.findall(text):
            lines[-1].append((name, part))
            if part.endswith("\n"):
                lines.append([])
    header = _header(script) if language == "bash" else range(0)
    return [Line(line, number in header) for number, line in enumerate(lines) if line]


def _language(script: str) -> str | None:
    """Return the lexer's name, or None if it is not sure how the script will be read."""
    interpreter = read_interpreter(script)
    if interpreter is None:
        return "bash"
    program = interpreter.program.rpartition("/")[2]
    is_usual = not interpreter.variables and all(
        map(_HARMLESS_FLAG.fullmatch, interpreter.arguments)
    )
    if program == "bash" and is_usual:
        return "bash"
    return "python" if re.fullmatch(r"python[0-9.]*", program) else None


def _header(script: str) -> range:
    """Return the indexes of the leading lines that bash skips. A `#!` line has an effect."""
    lines = _LINE.findall(script)
    start = end = int(script.startswith("#!"))
    for line in lines[start:]:
        if not _COMMENT_OR_BLANK.fullmatch(line) or visible(line, keep_lines=True) != line:
            break
        end += 1
    return range(start, end)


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
