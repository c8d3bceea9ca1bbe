"""`keyturn ops command`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from keyturn.cli.audit_text import result_in_words
from keyturn.cli.console import (
    Format,
    OutputOption,
    YesOption,
    group,
    note,
    say,
    say_json,
    say_table,
)
from keyturn.cli.ops import command_status, options, streams
from keyturn.cli.ops.connect import Connect, connected
from keyturn.errors import BadInput

app = group("Ask a customer to run something, and get its output.")


@app.command()
@connected
def create(
    connect: Connect,
    app_name: options.AppOption,
    customer_names: options.CustomersOption = None,
    all_customers: options.AllCustomersOption = False,
    command_name: Annotated[
        str | None, typer.Option(metavar="NAME", help="A name to find it by. By default, made up.")
    ] = None,
    template: Annotated[str | None, typer.Option(metavar="NAME", help="Run this template.")] = None,
    command: Annotated[str | None, typer.Option(metavar="BASH", help="Or run this bash.")] = None,
    values: Annotated[
        list[str] | None,
        typer.Option("--vars", metavar="A=1,B=2", help=r"Values. Can be repeated. \, is a comma."),
    ] = None,
    permissions: Annotated[
        options.Permissions | None,
        typer.Option(
            parser=options.read_tier,
            metavar="TIER",
            help="The tier of a --command: ReadOnly (the default), ReadWrite or Admin.",
        ),
    ] = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, for the customer.")] = "",
    timeout: Annotated[
        str, typer.Option(metavar="DURATION", help="How long the customer has to approve it.")
    ] = "7d",
    yes: YesOption = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Request a command of one customer or of several, and print the links to send them."""
    from keyturn.ops import parsing
    from keyturn.protocol.limits import APPROVAL_WINDOW

    if (template is None) == (command is None):
        raise BadInput("say what to run with either --template or --command.")
    fields = {
        "name": command_name,
        "template": template,
        "command": command,
        "vars": parsing.variables(values or []),
        "permissions": permissions.value if permissions else None,
        "reason": reason,
        "approval_seconds": parsing.seconds("--timeout", timeout, APPROVAL_WINDOW.days * 86_400),
    }
    if options.means_several(customer_names, all_customers):
        from keyturn.cli.ops import several

        several.create(connect(), app_name, customer_names or (), fields, output, yes=yes)
        return
    if not customer_names:
        raise BadInput("say whom to ask, with --customer-name or --all-customers.")
    created = connect().create_command(app_name=app_name, customer_name=customer_names[0], **fields)
    _say_link(created.model_dump(), output)
    for warning in created.warnings:
        note(f"Warning: {warning}")


@app.command()
@connected
def new_link(
    connect: Connect,
    command_name: options.CommandOption,
    app_name: options.AnyAppOption = None,
    customer_name: options.AnyCustomerOption = None,
    keep: Annotated[bool, typer.Option("--keep", help="Let its earlier links work on.")] = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Print a new link for a command. Without --keep, its earlier links stop working."""
    client = connect()
    found = client.find_command(app_name, customer_name, command_name)
    if keep:
        linked = client.add_link(found.cmd_id)
        note("Its earlier links are unchanged.")
    else:
        linked = client.replace_link(found.cmd_id)
        note("Its earlier links no longer work. What was signed through them still counts.")
    _say_link(linked.model_dump(), output)


def _say_link(created: dict[str, object], output: Format) -> None:
    if output is Format.JSON:
        say_json(created)
        return
    rows = {"Command": "name", "Id": "cmdId", "Approve by": "expiresAt", "Link": "link"}
    say_table((label, created[field]) for label, field in rows.items())
    note("Send the link to the customer. Then, for the output:")
    note(f"  keyturn ops command retrieve --command-name {created['cmdId']} --wait")


@app.command()
@connected
def retrieve(
    connect: Connect,
    command_name: options.CommandOption,
    app_name: options.AnyAppOption = None,
    customer_names: options.CustomersOption = None,
    all_customers: options.AllCustomersOption = False,
    wait: Annotated[bool, typer.Option("--wait", help="Wait until it is released.")] = False,
    save: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the output to DIR/INSTALL/stdout and stderr."),
    ] = None,
    appliance_key: options.ApplianceKeyOption = None,
    customer_keys: options.CustomerKeyOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Print released output, once it is checked against the appliance's signature."""
    from keyturn.cli.ops import several
    from keyturn.ops.gathering import Gathering, commands_named
    from keyturn.ops.retrieve import Wanted, retrieve

    wanted = Wanted(command_name, appliance_key, customer_keys or ())
    client = connect()
    if options.means_several(customer_names, all_customers):
        if appliance_key:
            raise BadInput("each install has its own --appliance-key, so name one customer.")
        listing = partial(commands_named, client, app_name, customer_names or (), command_name)
        several.retrieve(Gathering(client, listing, wanted, save), save, output, wait=wait)
        return
    command = client.find_command(app_name, next(iter(customer_names or ()), None), command_name)
    if save:
        gathering = Gathering(client, lambda: [client.latest(command)], wanted, save)
        several.retrieve(gathering, save, output, wait=wait)
        return
    with retrieve(client, command, wanted, wait=wait, tell=note) as retrieved:
        if output is Format.JSON:
            streams.print_as_json(retrieved)
        else:
            streams.print_as_bytes(retrieved)
            note(f"{command.name}: {result_in_words(retrieved.integrity)}")


@app.command()
@connected
def cancel(
    connect: Connect,
    command_name: options.CommandOption,
    app_name: options.AnyAppOption = None,
    customer_names: options.CustomersOption = None,
    all_customers: options.AllCustomersOption = False,
    yes: YesOption = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Withdraw a command, or stop it if it is running."""
    from keyturn.cli.ops import several
    from keyturn.ops.gathering import commands_named

    client = connect()
    if options.means_several(customer_names, all_customers):
        named = commands_named(client, app_name, customer_names or (), command_name)
        several.cancel(client, named, output, yes=yes)
        return
    found = client.find_command(app_name, next(iter(customer_names or ()), None), command_name)
    command = client.cancel(found.cmd_id)
    if output is Format.JSON:
        say_json(command.model_dump())
    else:
        say(several.cancellation(found, command))


app.command("list")(command_status.list_commands)
app.command()(command_status.show)
