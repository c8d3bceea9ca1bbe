"""Printing the events of the customer's log as they come: as a table, or as JSON Lines."""

import json
from collections.abc import Iterable

import typer

from keyturn.audit.labels import shortened
from keyturn.cli.audit_text import result_in_words
from keyturn.cli.console import say
from keyturn.customer.log_events import Event
from keyturn.protocol.encoding import format_time
from keyturn.protocol.statements import Approval, OutputIntegrity
from keyturn.text import visible

# Fixed, since a row is printed before the next is read. A longer cell pushes the rest along.
_WIDTHS = {"WHEN": 20, "TIER": 9, "COMMAND": 22, "TEMPLATE": 18, "EVENT": 0}
_CELL_CHARACTERS = 48
_DECISIONS = {
    ("commandApproval", "approve"): "approved",
    ("commandApproval", "reject"): "rejected",
    ("outputApproval", "approve"): "output released",
    ("outputApproval", "reject"): "output withheld",
}


def say_json_line(event: Event) -> None:
    """Print an event as one line of JSON, in ASCII."""
    typer.echo(json.dumps(event.as_json()))


class EventTable:
    """Prints a row for each event, below a heading that says whose log it is from."""

    def __init__(self) -> None:
        self._appliance_key: str | None = None

    def say_row(self, event: Event) -> None:
        """Print an event, after a new heading if it is from another log than the last."""
        statement = event.logged.statement
        if statement.signer != self._appliance_key:
            if self._appliance_key:
                say()
            self._appliance_key = statement.signer
            say(f"Log of {statement.install_id}, signed by {statement.signer}")
            _say_cells(_WIDTHS)
        name, template, tier = event.label or ("-", "-", "-")
        _say_cells([format_time(event.time), tier, _cell(name), _cell(template), _in_words(event)])


def _in_words(event: Event) -> str:
    statement = event.logged.statement
    if isinstance(statement, OutputIntegrity):
        return result_in_words(statement)
    if not isinstance(statement, Approval):
        return "the log began"
    how = " under a grant" if event.grant_id else ""
    others = f" and {len(statement.basis) - 1} more" if len(statement.basis) > 1 else ""
    decision = _DECISIONS[statement.type, statement.decision]
    return f"{decision}{how} by {_cell(statement.approver)}{others}"


def _cell(text: str) -> str:
    """Return others' text with no run of spaces, with which it could pass for further columns."""
    return shortened(" ".join(visible(text).split()), _CELL_CHARACTERS) or "-"


def _say_cells(cells: Iterable[str]) -> None:
    say("  ".join(map(str.ljust, cells, _WIDTHS.values())))
