"""Commands as the vendor, the customer and the auditor see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import BigInteger, ScalarSelect, bindparam, literal, select
from sqlalchemy.orm import Mapped, contains_eager

from keyturn.protocol.link import LinkView
from keyturn.protocol.log import Entry
from keyturn.protocol.record import Record, State
from keyturn.protocol.vendor import CommandView, Page, Wait
from keyturn.protocol.wire import Verdict
from keyturn.server.commands import lifecycle, released_output, waits
from keyturn.server.db.database import Database, Transaction
from keyturn.server.db.schema import CommandRow, EntryRow, InstallRow
from keyturn.server.names import plain

PAGE_COMMANDS = 200


def _entry_at(seq: Mapped[int | None] | int) -> ScalarSelect[bytes]:
    of_command = (EntryRow.appliance == CommandRow.appliance) & (EntryRow.seq == seq)
    return select(EntryRow.entry).where(of_command).scalar_subquery()


_RECORD = select(
    CommandRow.cmd_id,
    CommandRow.state,
    CommandRow.request,
    CommandRow.closed,
    _entry_at(0),
    _entry_at(CommandRow.approval_seq),
    _entry_at(CommandRow.integrity_seq),
    _entry_at(CommandRow.release_seq),
).where(CommandRow.cmd_id == bindparam("cmd_id"))


@dataclass(frozen=True)
class CommandFilter:
    """Which commands to list. What is not given matches all."""

    app_name: str | None = None
    customer_name: str | None = None
    name: str | None = None
    states: Sequence[State] = ()


def view(command: CommandRow, wait: Wait | None = None) -> CommandView:
    """Return the command as the vendor sees it."""
    return CommandView(
        cmd_id=command.cmd_id,
        name=command.name,
        install_id=command.install.install_id,
        app_name=command.install.app_name,
        customer_name=command.install.customer_name,
        template_name=command.template_name,
        tier=command.tier,
        requested_by=command.requested_by,
        created_at=command.created_at,
        expires_at=command.expires_at,
        state=command.state,
        cancel=command.cancel,
        exit_code=command.exit_code,
        outcome=command.outcome,
        verdict=_verdict(command),
        want_output=command.want_output,
        closed=command.closed,
        revision=command.revision,
        wait=wait,
    )


def with_waits(tx: Transaction, commands: Sequence[CommandRow]) -> list[CommandView]:
    """Return the commands as the vendor sees them, each open one with what it waits for."""
    found = waits.waits_of(tx, commands)
    return [view(command, found.get(command.id)) for command in commands]


def search(
    tx: Transaction, wanted: CommandFilter, after: int | None, size: int | None = None
) -> Page[CommandView]:
    """Return one page of the commands that match, newest first."""
    size = size or PAGE_COMMANDS
    query = select(CommandRow).join(CommandRow.install).options(contains_eager(CommandRow.install))
    for column, text in (
        (InstallRow.app_name, wanted.app_name),
        (InstallRow.customer_name, wanted.customer_name),
        (CommandRow.name, wanted.name),
    ):
        if text is not None:
            query = query.where(column == plain(text))
    if wanted.states:
        query = query.where(CommandRow.state.in_(wanted.states))
    if after is not None:
        query = query.where(CommandRow.id < literal(after, BigInteger))
    rows = tx.scalars(query.order_by(CommandRow.id.desc()).limit(size)).all()
    more = str(rows[-1].id) if len(rows) == size else None
    return Page[CommandView](items=with_waits(tx, rows), next=more)


async def read_record(database: Database, cmd_id: str) -> tuple[Record, bool]:
    """Return the command's audit record, and whether the command is closed. Raises NotFound."""
    row = await database.read_row(_RECORD, cmd_id=plain(cmd_id))
    if row is None:
        raise lifecycle.unknown_command()
    return _record_from(row), row.closed


def record(tx: Transaction, command: CommandRow) -> Record:
    """Return the command's audit record, as of this transaction."""
    return _record_from(tx.execute(_RECORD, {"cmd_id": command.cmd_id}).one())


def for_link(tx: Transaction, cmd_id: str) -> LinkView:
    """Return what a link shows: the record, and the agent's latest verdict.

    A link must not read output, so it gets no `outputApproval` whose key opens presigned URLs.
    """
    command = lifecycle.get(tx, cmd_id)
    shown = record(tx, command)
    if released_output.discloses_urls(command):
        shown = shown.model_copy(update={"entries": shown.entries[:-1]})
    return LinkView(record=shown, verdict=_verdict(command))


def _record_from(row: Sequence[Any]) -> Record:
    cmd_id, state, request, _closed, *stored = row
    entries = [Entry.from_json(entry) for entry in stored if entry]
    return Record(format=1, cmd_id=cmd_id, state=state, request=request, entries=entries)


def _verdict(command: CommandRow) -> Verdict | None:
    return Verdict.from_json(command.verdict) if command.verdict else None
