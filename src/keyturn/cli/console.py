"""Printing and asking. Every line passes through `visible`, so others' text stays text."""

import json
import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from keyturn.cli.standard_streams import write_failure
from keyturn.errors import BadInput, Refused, Unavailable
from keyturn.text import visible


class Format(StrEnum):
    """The values of `--output`."""

    TEXT = "text"
    JSON = "json"


OutputOption = Annotated[Format, typer.Option("--output", help="Print text, or JSON for scripts.")]
YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first. For scripts.")]


class Declined(Refused):
    """A person was asked, and did not say yes."""


class _Sections(TyperGroup):
    """Lists commands under the heading that each names as its `rich_help_panel`."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            heading = getattr(command, "rich_help_panel", None)
            rows = sections.setdefault(heading if isinstance(heading, str) else "Commands", [])
            rows.append((name, (command.help or "").partition("\n\n")[0]))
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows)


def group(help_text: str = "", **settings: Any) -> typer.Typer:
    """Return a new group of commands, with the settings that all of Keyturn's share."""
    return typer.Typer(
        cls=_Sections,
        help=help_text,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        # Drawing help with rich would take longer than all the rest of the start.
        rich_markup_mode=None,
        context_settings={
            "help_option_names": ["--help", "-h"],
            "max_content_width": 100,
            **settings,
        },
    )


def say(line: str = "") -> None:
    """Print one line of the result on standard output."""
    typer.echo(visible(line))


def note(line: str = "") -> None:
    """Print one line of progress or advice on standard error."""
    typer.echo(visible(line), err=True)


def fail(message: str) -> None:
    """Print an error on standard error. The caller exits."""
    note(f"error: {message}")


def say_json(value: object) -> None:
    """Print a value as indented JSON, in ASCII."""
    typer.echo(json.dumps(value, indent=2))


def say_block(text: str) -> None:
    """Print untrusted text, each line behind a bar so that none can pass for ours."""
    for line in visible(text, keep_lines=True).removesuffix("\n").split("\n"):
        typer.echo(f"  | {line}")


def say_table(rows: Iterable[Sequence[object]]) -> None:
    """Print rows in aligned columns. A heading, if any, is the first row."""
    cells = [[visible(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        typer.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def at_terminal() -> bool:
    """Say whether a person can be asked."""
    return bool(sys.stdin and sys.stdin.isatty())


def agrees(question: str, *, yes: bool) -> bool:
    """Like `confirm`, for an offer: anything but a clear yes declines it."""
    try:
        confirm(question, yes=yes)
    except (BadInput, Declined):
        return False
    return True


def confirm(question: str, *, yes: bool) -> None:
    """Ask a question unless `yes` is set, and raise unless the answer is a clear yes.

    No answer counts unless all that was printed before it could be written.
    """
    if not yes and answer_to(f"{question} [y/N]").lower() not in ("y", "yes"):
        raise Declined("you did not say yes, so nothing was done.")


def answer_to(question: str) -> str:
    """Ask a question, and return the line that is typed. Raises if no one can answer it."""
    if not write_failure():
        typer.echo(f"{visible(question)} ", nl=False, err=True)
    if failure := write_failure():
        raise Unavailable(
            f"{failure}. You could not read it all, so nothing was done. Try again at a terminal."
        )
    try:
        answer = sys.stdin.readline(100) if sys.stdin else ""
    except (OSError, UnicodeError):  # As under nohup, which leaves it open only for writing.
        answer = ""
    if not answer:
        note()
        raise BadInput("there is no one to ask, so nothing was done. In a script, pass --yes.")
    return answer.strip()
