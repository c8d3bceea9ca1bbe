"""Printing a template's script, in colour at a terminal. Colour adds to the text and hides none."""

import os
import re
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from keyturn.cli.console import say_block
from keyturn.protocol.interpreter import Interpreter, read_interpreter
from keyturn.text import visible

LEXER_CPU_SECONDS = 0.5

# Mid-tones of the 256 colours, with a contrast of about 4 to 1 on both black and white.
# A comment gets none: the lexer takes some code for one, such as the end of `echo a#b; reboot`.
_COLOURS = {
    "Token.Keyword": 133,
    "Token.Literal.String": 28,
    "Token.Name.Builtin": 32,
    "Token.Name.Variable": 130,
}
_COMMENT_OR_BLANK = re.compile(r"[ \t]*(#.*)?")
# With other arguments, such as -c, or with variables, bash can be made to run a comment.
_HARMLESS_ARGUMENT = re.compile(r"--?|-[eEuxo]+|pipefail")


def say_script(body: str) -> None:
    """Print a script as `say_block` does. At a terminal, highlight it and dim its header."""
    lines = _highlighted(body) if _wants_colour() else None
    if lines is None:
        say_block(body)
        return
    for line in lines:
        typer.echo(f"  | {line}")


def _wants_colour() -> bool:
    is_terminal = sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
    return is_terminal and "NO_COLOR" not in os.environ


def _highlighted(body: str) -> list[str] | None:
    """Return the script's visible lines in colour, or None if they must stay plain."""
    interpreter = read_interpreter(body) or Interpreter("bash")
    language = interpreter.program.rpartition("/")[2].rstrip("0123456789.")
    text = visible(body, keep_lines=True).removesuffix("\n")
    tokens = _tokens(text, language)
    if tokens is None or "".join(piece for _, piece in tokens) != text:
        return None
    lines = "".join(_coloured(kind, piece) for kind, piece in tokens).split("\n")
    has_plain_arguments = all(map(_HARMLESS_ARGUMENT.fullmatch, interpreter.arguments))
    # Not for Python, where a `coding` comment can turn the comments after it into code.
    if language == "bash" and has_plain_arguments and not interpreter.variables:
        for index, line in _header(body.split("\n")[: len(lines)]):
            lines[index] = typer.style(line, dim=True)
    return lines


def _tokens(text: str, language: str) -> list[tuple[str, str]] | None:
    """Split text into pieces, each with its kind. None if there is no lexer, or it fails."""
    from pygments.lexers import get_lexer_by_name

    # Only the main thread can be interrupted by a timer.
    is_main_thread = threading.current_thread() is threading.main_thread()
    if language not in ("bash", "python") or not is_main_thread:
        return None
    lexer = get_lexer_by_name(language)
    try:
        with _cpu_limit(LEXER_CPU_SECONDS):
            # `get_tokens` would add and remove line feeds.
            return [(str(kind), piece) for _, kind, piece in lexer.get_tokens_unprocessed(text)]
    except (TimeoutError, RecursionError):
        return None


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    """Raise TimeoutError in the block after this much CPU time, even within a regular expression.

    A limit on size would not do: bash's lexer takes exponential time over a short open quote.
    """

    def interrupt(*_: object) -> None:
        raise TimeoutError

    earlier = signal.signal(signal.SIGVTALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, earlier)


def _coloured(kind: str, piece: str) -> str:
    """Colour each line of a piece by itself, so that no colour reaches the next line's bar."""
    colour = next((code for start, code in _COLOURS.items() if kind.startswith(start)), None)
    if colour is None:
        return piece
    return "\n".join(part and typer.style(part, fg=colour) for part in piece.split("\n"))


def _header(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the comments before bash's first command, each with its index.

    The `#!` line is not one, since it chooses what runs. An unseen character ends the header.
    """
    for index, line in enumerate(lines):
        if not _COMMENT_OR_BLANK.fullmatch(line) or visible(line, keep_lines=True) != line:
            return
        if line.strip() and not (index == 0 and line.startswith("#!")):
            yield index, line
