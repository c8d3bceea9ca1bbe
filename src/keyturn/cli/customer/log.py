"""`keyturn log`."""

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

from keyturn.cli.console import Format, note
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.settings import ProfileOption, StoreOption
from keyturn.cli.standard_streams import wait_while_read, write_failure
from keyturn.errors import BadInput, Unavailable

_LONGEST_SECONDS = 36_500 * 86_400


def log(
    since: Annotated[
        str | None,
        typer.Option(
            metavar="WHEN", help="Begin this long ago, as 7d, or at a time. By default, show all."
        ),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on printing events as they come.")
    ] = False,
    store: StoreOption = None,
    profile: ProfileOption = None,
    output: Annotated[
        Format, typer.Option("--output", help="Print a table, or JSON Lines with an event a line.")
    ] = Format.TEXT,
) -> None:
    """Show what ran, from the verified log in your own store."""
    from keyturn.cli.event_text import EventTable, say_json_line
    from keyturn.customer.log_stream import EventStream

    start = None if since is None else _start_time(since)
    stream = EventStream(Places(profile, store_address=store).store, start)
    say_event = say_json_line if output is Format.JSON else EventTable().say_row
    event = None
    for event in stream.follow(_wait, note) if follow else stream.catch_up():
        say_event(event)
        _stop_if_unwritten()
    if event is None and output is Format.TEXT:
        note("The log has no entry in that time.")


def _start_time(text: str) -> datetime:
    """Read `--since`. A time with no zone is in UTC, as the printed ones are."""
    from keyturn.ops.parsing import seconds

    try:
        if re.match(r"\s*[0-9]{4}-", text):
            time = datetime.fromisoformat(text.strip().upper())
            return time if time.tzinfo else time.replace(tzinfo=UTC)
        ago = timedelta(seconds=seconds("--since", text, _LONGEST_SECONDS, least=0))
    except (ValueError, BadInput):
        raise BadInput(
            "--since is neither a duration of up to 100 years nor a time. "
            "Write it like 30m, 12h, 7d, 2026-01-31 or 2026-01-31T09:30:00Z."
        ) from None
    return datetime.now(UTC).replace(microsecond=0) - ago


def _wait(seconds: float) -> None:
    """Sleep between two polls. If the reader goes away, exit as any command does on that."""
    if not wait_while_read(seconds):
        raise typer.Exit(1)


def _stop_if_unwritten() -> None:
    """Raise once a line has been lost, so that no later one leaves a gap unnoticed."""
    failure = write_failure()
    if failure and isinstance(failure.error, BrokenPipeError):
        raise typer.Exit(1)
    if failure:
        raise Unavailable(f"{failure}. Check where that goes, and go on with --since.")
