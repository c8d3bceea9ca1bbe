"""The console's short words, for tags and tables. Why a command waits is worded in `waits`."""

from datetime import datetime
from typing import NamedTuple

from markupsafe import Markup

from keyturn.protocol.record import State
from keyturn.protocol.statements import OutputIntegrity
from keyturn.protocol.vendor import CommandView
from keyturn.server.page.words import counted
from keyturn.text import visible


class Tag(NamedTuple):
    """A few words, and the CSS class that colours them."""

    text: str
    tone: str


STATES: dict[State, Tag] = {
    "Submitted": Tag("Awaits approval", ""),
    "Executing": Tag("Running", ""),
    "AwaitingRelease": Tag("Awaits release", ""),
    "Completed": Tag("Released", "good"),
    "CmdRejected": Tag("Rejected", "bad"),
    "OutputRejected": Tag("Withheld", "bad"),
    "Cancelled": Tag("Cancelled", "plain"),
    "Expired": Tag("Expired", "plain"),
}
PARTIES = {"vendor": "you", "customer": "the customer", "agent": "the agent"}
TIER_TONES = {"ReadOnly": "plain", "ReadWrite": "warn", "Admin": "bad"}

_OUTCOMES = {
    "timedOut": "timed out",
    "cancelled": "stopped",
    "interrupted": "interrupted",
    "failedToStart": "failed to start",
}
_TIME_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60))
_SIZE_UNITS = (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10))


def state(command: CommandView) -> Tag:
    """Return the tag for how far a command has got."""
    if command.state == "AwaitingRelease" and command.closed:
        return Tag("Not released", "plain")
    if command.state == "Executing" and command.closed:
        return Tag("Result unknown", "plain")
    if command.state == "Executing" and command.cancel:
        return Tag("Asked to stop", "warn")
    return STATES[command.state]


def result(run: CommandView | OutputIntegrity) -> str:
    """Say how a command's run ended, like "exit 0". It is empty until the run has ended."""
    if run.outcome is None:
        return ""
    return _OUTCOMES.get(run.outcome, f"exit {run.exit_code}")


def ago(instant: datetime, now: datetime) -> str:
    """Say how long ago something was, rounded down, like "3 hours ago"."""
    seconds = int((now - instant).total_seconds())
    for unit, length in _TIME_UNITS:
        if seconds >= length:
            return f"{counted(seconds // length, unit)} ago"
    return "just now"


def size(count: int) -> str:
    """Write a number of bytes, like "12 bytes" or "1.5 MiB"."""
    for unit, length in _SIZE_UNITS:
        if count >= length:
            return f"{count / length:,.1f}".removesuffix(".0") + f" {unit}"
    return counted(count, "byte")


def prose(text: str) -> Markup:
    """Mark up one of the server's sentences, in which backticks enclose a command."""
    parts = visible(text).split("`")
    if len(parts) % 2 == 0:
        return Markup("{}").format(visible(text))
    return Markup().join(
        Markup("<code>{}</code>").format(part) if place % 2 else part
        for place, part in enumerate(parts)
    )
