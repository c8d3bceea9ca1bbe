"""`keyturn ops notify`."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.cli.console import Format, OutputOption, group, note, say, say_json, say_table
from keyturn.cli.ops import options
from keyturn.cli.ops.connect import Connect, connected
from keyturn.cli.tables import say_list
from keyturn.errors import BadInput, Refused

if TYPE_CHECKING:
    from keyturn.protocol.notifications import TargetView

app = group("Tell your team, or a customer's contact, what has happened.")

_IdArgument = Annotated[str, typer.Argument(metavar="ID", help="From `keyturn ops notify list`.")]


@app.command()
@connected
def add(
    connect: Connect,
    address: Annotated[
        str,
        typer.Argument(
            metavar="URL",
            help="https://... for a webhook, or an Apprise URL such as slack://... or "
            "mailtos://... Give - to read it from standard input.",
        ),
    ],
    app_name: options.AnyAppOption = None,
    customer_name: options.AnyCustomerOption = None,
    event: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Send only this, such as command.released. Repeat it for more. By default all, "
            "or with --with-link the two that need the customer.",
        ),
    ] = None,
    with_link: Annotated[
        bool,
        typer.Option(
            "--with-link",
            help="Send a link when an approval or a release is needed. Needs --customer-name.",
        ),
    ] = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Add a target: for every install, one app's, or one customer's."""
    _check_events(event or [])
    client = connect()
    is_new_app = app_name and not customer_name and app_name not in (client.app_names() or [])
    target = client.notifications.add(
        url=_read_url() if address == "-" else address,
        app_name=app_name,
        customer_name=customer_name,
        events=event or [],
        with_link=with_link,
    )
    if output is Format.JSON:
        say_json(target.model_dump())
    else:
        rows = [("Target", target.id), ("URL", target.url), ("About", _scope(target))]
        rows += [("Events", ", ".join(target.events)), ("Links", "yes" if with_link else "no")]
        say_table([*rows, ("Secret", target.secret)] if target.secret else rows)
        if target.secret:
            note("The secret verifies each message, and is shown only this once.")
        note(f"Try it: keyturn ops notify test {target.id}")
    if is_new_app:
        note(f"{app_name} has no install or template yet. Check the name.")


@app.command("list")
@connected
def list_targets(connect: Connect, output: OutputOption = Format.TEXT) -> None:
    """List the targets, each with its backlog and its last failure."""
    targets = connect().notifications.targets()
    if output is Format.JSON or not targets:
        say_list("targets", targets, {}, output)
        return
    headings = ["ID", "URL", "ABOUT", "EVENTS", "STATE", "BACKLOG", "DROPPED", "LAST FAILURE"]
    say_table([headings, *map(_row, targets)])
    if not all(target.active for target in targets):
        note("A target is off once it has answered 410. A test that succeeds switches it on.")


@app.command("test")
@connected
def send_test(connect: Connect, target_id: _IdArgument, output: OutputOption = Format.TEXT) -> None:
    """Send a test message now, and exit with 1 unless the target accepts it."""
    trial = connect().notifications.test(target_id)
    if output is Format.JSON:
        say_json(trial.model_dump())
        raise typer.Exit(0 if trial.delivered else 1)
    if not trial.delivered:
        raise Refused(f"the test failed: {trial.detail}")
    say(f"Sent: {trial.detail}")


@app.command()
@connected
def remove(connect: Connect, target_id: _IdArgument, output: OutputOption = Format.TEXT) -> None:
    """Remove a target, with the messages that it has not yet accepted."""
    target = connect().notifications.remove(target_id)
    if output is Format.JSON:
        say_json(target.model_dump())
    else:
        unsent = f" Messages that it will not get: {target.backlog:,}." if target.backlog else ""
        say(f"Removed {target.id}.{unsent}")


def _read_url() -> str:
    from keyturn.protocol.notifications import URL_CHARACTERS

    try:
        return sys.stdin.readline(2 * URL_CHARACTERS).strip() if sys.stdin else ""
    except (OSError, UnicodeError):
        raise BadInput("cannot read a URL from standard input. Give one line of text.") from None


def _check_events(names: list[str]) -> None:
    from keyturn.protocol.notifications import EVENT_TYPES

    for name in names:
        if name not in EVENT_TYPES:
            raise BadInput(f"there is no event {name}. Choose from {', '.join(EVENT_TYPES)}.")


def _scope(target: "TargetView") -> str:
    if target.customer_name:
        return f"{target.app_name} at {target.customer_name}"
    return f"every install of {target.app_name}" if target.app_name else "every install"


def _row(target: "TargetView") -> list[object]:
    from keyturn.protocol.encoding import format_time
    from keyturn.protocol.notifications import EVENT_TYPES

    events = ",".join(name.partition(".")[2] for name in target.events)
    if set(target.events) >= set(EVENT_TYPES):
        events = "all"
    failure = "-"
    if target.last_failure_at:
        failure = f"{format_time(target.last_failure_at)} {target.last_failure}"
    return [
        target.id,
        target.url,
        _scope(target),
        events + (" with links" if target.with_link else ""),
        _state(target),
        target.backlog,
        target.dropped,
        failure,
    ]


def _state(target: "TargetView") -> str:
    if not target.active:
        return "off"
    if target.failing:
        return "failing"
    return "working" if target.last_delivered_at else "untried"
