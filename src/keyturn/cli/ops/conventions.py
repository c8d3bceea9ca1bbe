"""What holds for every `ops` command: no customer is dropped in silence, and JSON stays JSON."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import typer
from typer.core import TyperCommand

from keyturn.cli.console import say_json
from keyturn.errors import BadInput, KeyturnError

_WANTS_JSON = "keyturn.wants_json"


class OpsCommand(TyperCommand):
    """Refuses a second `--customer-name` where only one can count, and gives errors as JSON."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # By the words alone, since a line that cannot be parsed is a failure too.
        ctx.meta[_WANTS_JSON] = "--output=json" in args or ("--output", "json") in pairwise(args)
        with _printing_failure(ctx):
            _, _, given = self.make_parser(ctx).parse_args(list(args))
            # The commands that take several call it `customer_names`.
            if sum(flag.name == "customer_name" for flag in given) > 1:
                raise BadInput("this command is about one customer. Give --customer-name once.")
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with _printing_failure(ctx):
            return super().invoke(ctx)


def apply_to(app: typer.Typer) -> None:
    """Make each command of a group, and of the groups in it, an `OpsCommand`."""
    for command in app.registered_commands:
        command.cls = OpsCommand
    for group in app.registered_groups:
        if group.typer_instance:
            apply_to(group.typer_instance)


@contextmanager
def _printing_failure(ctx: Any) -> Iterator[None]:
    """Print `{"error": ...}` for an error. A command that has printed its own JSON only exits."""
    try:
        yield
    except (KeyturnError, typer.TyperException) as error:
        if ctx.meta[_WANTS_JSON]:
            said = str(error) if isinstance(error, KeyturnError) else error.format_message()
            say_json({"error": said})
        raise
