"""Finding and changing a command's row, and waking whoever waits for it.

A caller locks the install, sets the row's fields, and then calls one of three functions: `revise`
if only the vendor need hear, `offer` if the agent must too, or `set_state`, which picks for itself.
"""

from collections.abc import Collection, Sequence

from sqlalchemy import Select, bindparam, false, func, select

from keyturn.errors import Refused
from keyturn.protocol import limits
from keyturn.protocol.notifications import EventType
from keyturn.protocol.record import State
from keyturn.protocol.request import Request
from keyturn.server.db import locks
from keyturn.server.db.database import Transaction
from keyturn.server.db.outbox import Event
from keyturn.server.db.schema import CommandRow, InstallRow
from keyturn.server.errors import NotFound
from keyturn.server.fleet.templates import lineage_of
from keyturn.server.names import plain

UNDER_WAY: tuple[State, ...] = ("Submitted", "Executing", "AwaitingRelease")

_EVENT_ON_ENTERING: dict[State, EventType] = {
    "Executing": "command.approved",
    "CmdRejected": "command.rejected",
    "AwaitingRelease": "command.awaiting_release",
    "Completed": "command.released",
    "OutputRejected": "command.withheld",
    "Expired": "command.expired",
}

_BY_ID = select(CommandRow).filter_by(cmd_id=bindparam("cmd_id"))
_BY_IDS = select(CommandRow).where(CommandRow.cmd_id.in_(bindparam("cmd_ids")))
_NAMED = select(CommandRow.id).filter_by(install_id=bindparam("install_id"), name=bindparam("name"))
_COUNT_OPEN = select(func.count()).where(
    CommandRow.appliance == bindparam("appliance"), CommandRow.closed == false()
)


def add(
    tx: Transaction, install: InstallRow, appliance: int, request: Request, name: str
) -> CommandRow:
    """Add a new command to a locked install, wake its agent, and raise its first event."""
    command = add_quietly(tx, install, appliance, request, name)
    _raise_event(tx, install, command, "command.created")
    return command


def add_quietly(
    tx: Transaction, install: InstallRow, appliance: int, request: Request, name: str
) -> CommandRow:
    """Like `add`, with no event: for a command that is not new, but that the database lacks."""
    command = request.command
    row = CommandRow(
        cmd_id=command.cmd_id,
        install_id=install.install_id,
        install=install,
        appliance=appliance,
        name=name,
        template_name=plain(command.template.name),
        lineage=lineage_of(command.template),
        tier=command.template.tier,
        requested_by=plain(command.requested_by),
        created_at=command.created_at,
        expires_at=command.expires_at,
        state="Submitted",
        cancel=False,
        want_output=False,
        closed=False,
        change=_next_change(tx, install),
        revision=1,
        request=request.raw,
    )
    tx.add(row)
    return row


def find(tx: Transaction, cmd_id: str) -> CommandRow | None:
    """Return the command with this id, or None."""
    return tx.scalar(_BY_ID, {"cmd_id": plain(cmd_id)})


def find_all(tx: Transaction, cmd_ids: Collection[str]) -> dict[str, CommandRow]:
    """Return those of the commands that exist, by id."""
    return {row.cmd_id: row for row in tx.scalars(_BY_IDS, {"cmd_ids": list(cmd_ids)})}


def get(tx: Transaction, cmd_id: str) -> CommandRow:
    """Return the command with this id. Raises NotFound."""
    command = find(tx, cmd_id)
    if command is None:
        raise unknown_command()
    return command


def lock(tx: Transaction, cmd_id: str) -> CommandRow:
    """Lock the command's install, and then read the command. Raises NotFound."""
    install = locks.lock_install_of(tx, cmd_id)
    if install is None:
        raise unknown_command()
    return get(tx, cmd_id)


def unknown_command() -> NotFound:
    """Return the error for an id that names no command."""
    return NotFound("there is no command with that id. See `keyturn ops command list`.")


def name_is_taken(tx: Transaction, install_id: str, name: str) -> bool:
    """Return whether the install has ever had a command of this name."""
    return tx.connection().scalar(_NAMED, {"install_id": install_id, "name": name}) is not None


def select_open(appliance: int) -> Select[CommandRow]:
    """Return a query for the appliance's open commands."""
    return select(CommandRow).filter_by(appliance=appliance, closed=False)


def count_open(tx: Transaction, appliance: int) -> int:
    """Return how many open commands the appliance has."""
    return tx.connection().scalars(_COUNT_OPEN, {"appliance": appliance}).one()


def check_room(install_id: str, open_commands: int) -> None:
    """Raise Refused if an appliance with this many open commands can take no other."""
    if open_commands >= limits.OPEN_COMMANDS:
        raise Refused(
            f"{install_id} has {limits.OPEN_COMMANDS:,} open commands, which is the limit. "
            "Cancel some: that also closes those that have run and were never released."
        )


def was_closed_before_release(command: CommandRow) -> bool:
    """Return whether it was closed while it awaited release. `offer` opens it again."""
    return command.state == "AwaitingRelease" and command.closed


def closing_topic(cmd_id: str) -> str:
    """Return the topic that is woken when the command closes. Its id is woken at every change."""
    return f"{cmd_id}/closed"


def revise(tx: Transaction, command: CommandRow) -> None:
    """Count a change to the command, and wake the vendor's long polls."""
    command.revision += 1
    tx.topics.add(command.cmd_id)


def offer(tx: Transaction, command: CommandRow, *, closed: bool = False) -> None:
    """Put the command, open or closed, into the agent's next poll, and tell the vendor too."""
    # No agent polls for a retired install, so nothing of it is opened again.
    closed = closed or command.install.retired_at is not None
    if command.closed and not closed:
        command.verdict = None
    command.change = _next_change(tx, command.install)
    command.closed = closed
    revise(tx, command)
    if closed:
        tx.topics.add(closing_topic(command.cmd_id))


def set_state(tx: Transaction, command: CommandRow, state: State) -> None:
    """Move the command to a state. The agent hears only if that opens or closes the command."""
    enter_state(tx, command, state)
    command.verdict = None
    closed = state not in UNDER_WAY
    if closed == command.closed:
        revise(tx, command)
    else:
        offer(tx, command, closed=closed)


def enter_state(tx: Transaction, command: CommandRow, state: State) -> None:
    """Set the state and raise its event, for a caller that goes on to `offer` or `revise`."""
    if state != command.state and state in _EVENT_ON_ENTERING:
        _raise_event(tx, command.install, command, _EVENT_ON_ENTERING[state])
    command.state = state


def cancel(tx: Transaction, cmd_id: str) -> CommandRow:
    """Withdraw a command, or ask the agent to stop it. Raises Refused if it is over.

    If the agent has just started it, the log opens it again, with `cancel` still set.
    Of one that has run, only the wait for its output ends, which makes room for another command.
    A consent or a call for the output opens it again.
    """
    command = lock(tx, cmd_id)
    if command.state == "Submitted":
        command.cancel = True
        set_state(tx, command, "Cancelled")
    elif command.state == "Executing":
        if not command.cancel:
            command.cancel = True
            offer(tx, command)
    elif not command.closed:
        stop_waiting_for_output(tx, command)
    elif command.state not in ("Cancelled", "AwaitingRelease"):
        raise Refused(f"{command.name} is {command.state}, so there is nothing left to cancel.")
    return command


def stop_waiting_for_output(
    tx: Transaction, command: CommandRow, verdict: bytes | None = None
) -> None:
    """Close a command that has run, keeping the agent's verdict if that is the reason."""
    command.want_output = False
    command.verdict = verdict
    offer(tx, command, closed=True)


def decline(tx: Transaction, cmd_id: str) -> None:
    """Close a command on the customer's unsigned no. A signed entry in the log can overrule it."""
    command = lock(tx, cmd_id)
    if command.state == "Submitted":
        set_state(tx, command, "CmdRejected")
    elif command.state != "CmdRejected":
        raise Refused(f"the command is already {command.state}, so it is too late to decline.")


def installs_with_overdue(tx: Transaction) -> Sequence[str]:
    """Return the ids of the installs that have a command to expire."""
    return tx.scalars(_select_overdue(tx).with_only_columns(CommandRow.install_id).distinct()).all()


def expire_overdue(tx: Transaction, install_id: str) -> None:
    """Expire the install's commands that were not approved by their deadline."""
    locks.lock_install(tx, install_id)
    for command in tx.scalars(_select_overdue(tx).filter_by(install_id=install_id)).all():
        set_state(tx, command, "Expired")


def _raise_event(
    tx: Transaction, install: InstallRow, command: CommandRow, kind: EventType
) -> None:
    details = {
        "cmdId": command.cmd_id,
        "commandName": command.name,
        "templateName": command.template_name,
        "tier": command.tier,
        "requestedBy": command.requested_by,
    }
    tx.events.append(Event.at(install, kind, command.cmd_id, details))


def _select_overdue(tx: Transaction) -> Select[CommandRow]:
    return select(CommandRow).filter_by(state="Submitted").where(CommandRow.expires_at <= tx.now)


def _next_change(tx: Transaction, install: InstallRow) -> int:
    """Number a change, and wake the agent. No two share a number, so a page can end at any."""
    install.changes += 1
    tx.topics.add(install.install_id)
    return install.changes
