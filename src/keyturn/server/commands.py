"""Changing a command's row, and telling whoever waits for it."""

from collections.abc import Sequence

from sqlalchemy import Select, bindparam, func, select
from sqlalchemy.orm import joinedload

from keyturn.errors import Refused
from keyturn.protocol.record import State
from keyturn.protocol.request import Request
from keyturn.server import installs
from keyturn.server.database import Transaction
from keyturn.server.errors import NotFound
from keyturn.server.names import plain
from keyturn.server.tables import ApplianceRow, CommandRow, InstallRow
from keyturn.server.templates import lineage_of

UNDER_WAY: tuple[State, ...] = ("Submitted", "Executing", "AwaitingRelease")

_BY_ID = (
    select(CommandRow)
    .filter_by(cmd_id=bindparam("cmd_id"))
    .options(joinedload(CommandRow.install, innerjoin=True))
)
_OWNER = select(CommandRow.install_id).filter_by(cmd_id=bindparam("cmd_id")).scalar_subquery()
_LOCK_OWNER = select(InstallRow.install_id).filter_by(install_id=_OWNER).with_for_update()
_NAMED = select(CommandRow.id).filter_by(install_id=bindparam("install_id"), name=bindparam("name"))
_COUNT_OPEN = select(func.count(CommandRow.id)).filter_by(appliance=bindparam("id"), closed=False)


def add(
    tx: Transaction, install: InstallRow, appliance: ApplianceRow, request: Request, name: str
) -> CommandRow:
    command = request.command
    row = CommandRow(
        cmd_id=command.cmd_id,
        install=install,
        appliance=appliance.id,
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
        revision=0,
        request=request.raw,
    )
    offer(tx, row)
    tx.add(row)
    return row


def find(tx: Transaction, cmd_id: str) -> CommandRow | None:
    return tx.scalar(_BY_ID, {"cmd_id": plain(cmd_id)})


def get(tx: Transaction, cmd_id: str) -> CommandRow:
    if command := find(tx, cmd_id):
        return command
    raise NotFound("there is no command with that id. See `keyturn ops command list`.")


def lock(tx: Transaction, cmd_id: str) -> CommandRow:
    """The command, read after its install's lock was taken."""
    tx.execute(_LOCK_OWNER, {"cmd_id": plain(cmd_id)})
    return get(tx, cmd_id)


def name_is_taken(tx: Transaction, install_id: str, name: str) -> bool:
    return tx.scalar(_NAMED, {"install_id": install_id, "name": name}) is not None


def open_ones(appliance: ApplianceRow) -> Select[CommandRow]:
    return select(CommandRow).filter_by(appliance=appliance.id, closed=False)


def count_open(tx: Transaction, appliance: ApplianceRow) -> int:
    return tx.scalar(_COUNT_OPEN, {"id": appliance.id}) or 0


def closing_topic(cmd_id: str) -> str:
    return f"{cmd_id}/closed"


def revise(tx: Transaction, command: CommandRow) -> None:
    """Tell the vendor that the command has changed."""
    command.revision += 1
    tx.topics.add(command.cmd_id)


def offer(tx: Transaction, command: CommandRow) -> None:
    """Tell the agent too. Each change has a number of its own, so a page can end at any item."""
    install = command.install
    install.changes += 1
    command.change = install.changes
    command.closed = _is_closed(command)
    tx.topics.add(install.install_id)
    if command.closed:
        tx.topics.add(closing_topic(command.cmd_id))
    revise(tx, command)


def move(tx: Transaction, command: CommandRow, state: State) -> None:
    """An item has no state, so the agent hears of a move only if it opens or closes the item."""
    command.state = state
    command.verdict = None
    if command.closed != _is_closed(command):
        offer(tx, command)
    else:
        revise(tx, command)


def cancel(tx: Transaction, cmd_id: str) -> CommandRow:
    """If the agent has just started it, the log opens the item again, with `cancel` still set."""
    command = lock(tx, cmd_id)
    if command.state not in ("Submitted", "Cancelled", "Executing"):
        raise Refused(f"{command.name} is {command.state}, so there is nothing left to cancel.")
    if not command.cancel:
        command.cancel = True
        if command.state == "Submitted":
            move(tx, command, "Cancelled")
        else:
            offer(tx, command)
    return command


def decline(tx: Transaction, cmd_id: str) -> None:
    """The customer's unsigned no. It closes the item, and the log outranks it."""
    command = lock(tx, cmd_id)
    if command.state == "Submitted":
        move(tx, command, "CmdRejected")
    elif command.state != "CmdRejected":
        raise Refused(f"the command is already {command.state}, so it is too late to decline.")


def overdue(tx: Transaction) -> Sequence[str]:
    """The installs that have a command to expire."""
    return tx.scalars(_overdue(tx).with_only_columns(CommandRow.install_id).distinct()).all()


def expire(tx: Transaction, install_id: str) -> None:
    installs.lock(tx, install_id)
    for command in tx.scalars(_overdue(tx).filter_by(install_id=install_id)).all():
        move(tx, command, "Expired")


def _overdue(tx: Transaction) -> Select[CommandRow]:
    return select(CommandRow).filter_by(state="Submitted").where(CommandRow.expires_at <= tx.now)


def _is_closed(command: CommandRow) -> bool:
    return command.state not in UNDER_WAY and not command.want_output
