"""Printing a template's script, in colour at a terminal. Colour adds to the text and hides none."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from keyturn.cli.console import say_block
from keyturn.protocol.script_parts import header_lines, language_of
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
    text = visible(body, keep_lines=True).removesuffix("\n")
    tokens = _tokens(text, language_of(body))
    if tokens is None or "".join(piece for _, piece in tokens) != text:
        return None
    lines = "".join(_coloured(kind, piece) for kind, piece in tokens).split("\n")
    plain = text.split("\n")
    for index in header_lines(body):
        if lines[index].strip():
            lines[index] = typer.style(plain[index], dim=True)
    return lines


def _tokens(text: str, language: str | None) -> list[tuple[str, str]] | None:
    """Split text into pieces, each with its kind. None if there is no lexer, or it fails."""
    from pygments.lexers import get_lexer_by_name

    # Only the main thread can be interrupted by a timer.
    is_main_thread = threading.current_thread() is threading.main_thread()
    if language is None or not is_main_thread:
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
