"""`keyturn pending`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from keyturn.cli.console import Format, OutputOption, note, say_json, say_table
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.settings import ProfileOption, StoreOption, VaultOption, warn
from keyturn.errors import Unavailable

if TYPE_CHECKING:
    from keyturn.protocol.view import OpenCommand, View

_NAME_CHARACTERS = 40


def pending(
    vault: VaultOption = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """List the commands that wait for your approval or your release."""
    from keyturn.customer.agent_view import waiting_for_a_person

    view = require_view(Places(profile, vault, store))
    waiting = waiting_for_a_person(view)
    if output is Format.JSON:
        say_json({"commands": [_as_json(view, each) for each in waiting], "omitted": view.omitted})
    elif waiting:
        say_table(heading_and_rows(view, waiting))
        if any(each.stage == "approval" for each in waiting):
            note("To read a request and decide: keyturn approve --wait NAME")
        if any(each.stage == "release" for each in waiting):
            note("To read output and decide: keyturn release NAME")
    else:
        note("Your agent lists nothing that waits for you.")


def require_view(places: Places) -> "View":
    """Return the agent's view, with a warning if its list may be out of date or incomplete."""
    from keyturn.customer.agent_view import why_not_alive

    view = places.view
    if isinstance(view, Unavailable):
        raise Unavailable(f"{view} Without a status, use the vendor's links: they keep working.")
    if silence := why_not_alive(view):
        warn(f"{silence}, so this is only what it knew then.")
    elif view.problems:
        warn(f"your agent is not ready ({'; '.join(view.problems)}), so more may be waiting.")
    if view.omitted:
        warn(
            f"your agent has no room to list {view.omitted:,} more open commands. "
            "The vendor's links reach those."
        )
    return view


def heading_and_rows(view: "View", commands: Sequence["OpenCommand"]) -> list[tuple[str, ...]]:
    """Return a table of commands that wait, with its heading first."""
    rows = [
        (
            _shortened(each.name),
            each.stage + _obstacle(each),
            f"{len(each.signers)} of {view.quorum_for(each.tier) or '?'}",
            each.tier,
            _shortened(each.template),
            each.cmd_id,
        )
        for each in commands
    ]
    return [("NAME", "WAITS FOR", "SIGNED", "TIER", "TEMPLATE", "ID"), *rows]


def _obstacle(command: "OpenCommand") -> str:
    is_plain = command.code in (None, "awaiting-approval", "awaiting-release")
    return "" if is_plain else f" ({command.code})"


def _shortened(text: str) -> str:
    return text if len(text) <= _NAME_CHARACTERS else text[: _NAME_CHARACTERS - 3] + "..."


def _as_json(view: "View", command: "OpenCommand") -> dict[str, object]:
    return {
        "cmdId": command.cmd_id,
        "name": command.name,
        "waitingFor": command.stage,
        **command.model_dump(exclude={"cmd_id", "name", "stage", "request", "approval_seq"}),
        "signaturesNeeded": view.quorum_for(command.tier),
    }
