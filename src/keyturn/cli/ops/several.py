"""What `create`, `retrieve` and `cancel` do for several customers at once."""

import secrets
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from shlex import quote

import typer

from keyturn.cli.console import Format, at_terminal, confirm, note, say_json, say_table
from keyturn.cli.ops import gathered
from keyturn.errors import BadInput, KeyturnError
from keyturn.ops import asking
from keyturn.ops.client import VendorClient
from keyturn.ops.gathering import Gathering
from keyturn.protocol.request import AD_HOC
from keyturn.protocol.vendor import AskedCommands, CommandView


def create(
    client: VendorClient,
    app_name: str,
    customers: Sequence[str],
    fields: Mapping[str, object],
    output: Format,
    *,
    yes: bool,
) -> None:
    """Ask these customers, or else all but the retired ones. Exit 1 unless all were asked."""
    if not customers:
        installs = client.installs(app_name, None)
        customers = [each.customer_name for each in installs if not each.retired_at]
    if not customers:
        raise BadInput(f"{app_name} has no install to ask. See `keyturn ops install list`.")
    customers = list(dict.fromkeys(customers))
    template = fields["template"]
    name = str(fields["name"] or f"{template or AD_HOC}-{secrets.token_hex(4)}")
    if at_terminal():
        what = f"the template {template}" if template else "this command"
        confirm(f"Ask {len(customers):,} of {app_name}'s customers to run {what}?", yes=yes)
    if not fields["name"]:
        note(f"The commands' name is {name}.")
    asked = asking.ask(client, customers, {**fields, "app_name": app_name, "name": name})
    if output is Format.JSON:
        say_json({"name": name, **asked.model_dump()})
    else:
        _say_links(asked, app_name, name)
    _note_troubles(asked, name)
    if asked.failed:
        raise typer.Exit(1)


def retrieve(gathering: Gathering, folder: Path | None, output: Format, *, wait: bool) -> None:
    """Fetch each released output, and sum up the rest. Exit 1 unless all were released."""
    try:
        if wait:
            gathering.run_to_the_end(gathered.Progress().show, note)
        else:
            gathering.run_once()
    except KeyboardInterrupt:
        note("The wait has ended, and the commands go on. This is what has come so far.")
    results = gathering.results()
    if output is Format.JSON:
        gathered.print_as_json(results)
    else:
        gathered.print_as_text(results)
    if folder:
        if any(each.output for each in results):
            note(f"The output is verified, and saved in {folder}/INSTALL/stdout and stderr.")
        for each in results:
            if not each.output and (folder / each.command.install_id).exists():
                note(f"Warning: what is in {folder / each.command.install_id} was not checked.")
    if not all(each.output for each in results):
        raise typer.Exit(1)


def cancel(
    client: VendorClient, named: Sequence[CommandView], output: Format, *, yes: bool
) -> None:
    """Cancel each of the commands that is not over. Exit 1 if that fails for one."""
    if at_terminal():
        apps = ", ".join(sorted({command.app_name for command in named}))
        confirm(f"Cancel {named[0].name} at {len(named):,} installs of {apps}?", yes=yes)
    commands = []
    lines = []
    failed = []
    for found in named:
        try:
            command = found if found.closed else client.cancel(found.cmd_id)
        except KeyturnError as error:
            failed.append({"customerName": found.customer_name, "reason": str(error)})
            note(f"NOT cancelled: {found.customer_name}: {error}")
            continue
        commands.append(command.model_dump())
        said = f"It was already {found.state}." if found.closed else cancellation(found, command)
        lines.append((found.customer_name, said))
    if output is Format.JSON:
        say_json({"commands": commands, "failed": failed})
    else:
        say_table(lines)
    if failed:
        raise typer.Exit(1)


def cancellation(before: CommandView, after: CommandView) -> str:
    """Say what a cancellation has done to a command."""
    if after.state == "Cancelled":
        return f"{after.name} is cancelled."
    if after.state != "Executing":
        return f"{after.name} has already run. The agent is no longer asked for its output."
    if after.closed:
        return f"{after.name} had started, and its install is retired, so nothing can stop it."
    if before.wait and before.wait.silent_since:
        return (
            f"{after.name} had started, and the agent is silent. It is asked to stop it once back."
        )
    return f"{after.name} is running. The agent has been asked to stop it."


def _say_links(asked: AskedCommands, app_name: str, name: str) -> None:
    if not asked.commands:
        return
    rows = [(each.customer_name, each.link) for each in asked.commands]
    say_table([("CUSTOMER", "LINK"), *rows])
    if repeats := [each for each in asked.commands if not each.is_new]:
        note(f"These had it already, and were not asked again: {gathered.names(repeats, 10)}")
    note("Send each customer their link, unless a notification does. Then, for the output:")
    flags = f"--app-name {quote(app_name)} --command-name {quote(name)}"
    note(f"  keyturn ops command retrieve {flags} --all-customers --wait --save DIR")


def _note_troubles(asked: AskedCommands, name: str) -> None:
    warned = defaultdict(list)
    for command in asked.commands:
        for warning in command.warnings:
            warned[warning].append(command)
    for warning, commands in warned.items():
        note(f"Warning for {gathered.names(commands)}: {warning}")
    for failure in asked.failed:
        label = "NOT known whether asked" if failure.may_be_asked else "NOT asked"
        note(f"{label}: {failure.customer_name}: {failure.reason}")
    if asked.failed:
        note(f"To try again, give --command-name {quote(name)}. That asks no one twice.")
