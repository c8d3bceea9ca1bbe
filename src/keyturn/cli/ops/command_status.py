"""`keyturn ops command list` and `show`."""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from keyturn.cli.console import Format, OutputOption, say_json, say_table
from keyturn.cli.ops import options
from keyturn.cli.ops.connect import Connect, connected
from keyturn.cli.tables import say_list
from keyturn.errors import BadInput
from keyturn.text import same_word

if TYPE_CHECKING:
    from keyturn.protocol.record import State
    from keyturn.protocol.vendor import CommandView

_COLUMNS = {
    "COMMAND": "name",
    "INSTALL": "installId",
    "TEMPLATE": "templateName",
    "CREATED": "createdAt",
    "STATE": "state",
    "EXIT": "exitCode",
    "VERDICT": "verdict.code",
    "WAITS ON": "wait.on",
}


@connected
def list_commands(
    connect: Connect,
    app_name: options.AnyAppOption = None,
    customer_name: options.AnyCustomerOption = None,
    command_name: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only the commands of this name.")
    ] = None,
    state: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE", help="Only those in this state. Can be repeated."),
    ] = None,
    limit: Annotated[
        int | None, typer.Option(min=1, max=10**9, metavar="N", help="Only the newest N.")
    ] = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """List commands, newest first."""
    states = list(dict.fromkeys(map(_read_state, state or ())))
    commands = list(
        islice(connect().commands(app_name, customer_name, command_name, states), limit)
    )
    say_list("commands", commands, _COLUMNS, output)


@connected
def show(
    connect: Connect,
    command_name: options.CommandOption,
    app_name: options.AnyAppOption = None,
    customer_name: options.AnyCustomerOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Show where a command stands, and whom it waits for."""
    command = connect().find_command(app_name, customer_name, command_name)
    if output is Format.JSON:
        say_json(command.model_dump())
    else:
        say_table(_rows(command))


def _read_state(text: str) -> "State":
    from keyturn.protocol.record import State

    states: tuple[State, ...] = get_args(State)
    state = same_word(text, states)
    if state is None:
        raise BadInput(f"--state: {text[:40]!r} is none of {', '.join(states)}.")
    return state


def _rows(command: "CommandView") -> Iterator[tuple[str, object]]:
    from keyturn.ops import waiting
    from keyturn.protocol.encoding import format_time

    yield "Command", f"{command.name} ({command.cmd_id})"
    yield "Install", f"{command.install_id} ({command.app_name} at {command.customer_name})"
    yield "Template", f"{command.template_name} ({command.tier})"
    yield "Asked", f"by {command.requested_by}, at {format_time(command.created_at)}"
    if command.state == "Submitted":
        yield "Approve by", format_time(command.expires_at)
    yield "State", command.state + (", and asked to stop" if _is_stopping(command) else "")
    if command.outcome:
        is_exit = command.outcome == "exited"
        yield "Result", f"exit code {command.exit_code}" if is_exit else command.outcome
    if not command.closed:
        yield "Waits on", f"the {waiting.waits_on(command)}"
    if command.verdict or not command.closed:
        yield from (("Why", reason) for reason in waiting.describe(command))


def _is_stopping(command: "CommandView") -> bool:
    return command.cancel and command.state == "Executing"
