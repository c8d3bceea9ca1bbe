"""Commands as the vendor, the customer and the auditor see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import BigInteger, ScalarSelect, Select, bindparam, literal, select, true
from sqlalchemy.orm import Mapped, joinedload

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
# Up to this many, it is quicker to read the installs' commands than those in a common state.
_FEW_INSTALLS = 50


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
    ids: set[int] = set()
    for query in _queries_for(tx, wanted):
        older = query if after is None else query.where(CommandRow.id < literal(after, BigInteger))
        ids.update(tx.scalars(older.limit(size)))
    newest = sorted(ids, reverse=True)[:size]
    more = str(newest[-1]) if len(newest) == size else None
    return Page[CommandView](items=in_rows(tx, newest), next=more)


def in_rows(tx: Transaction, ids: Sequence[int]) -> list[CommandView]:
    """Return the commands in these rows, in this order, each open one with what it waits for."""
    query = select(CommandRow).options(joinedload(CommandRow.install)).where(CommandRow.id.in_(ids))
    rows = {row.id: row for row in tx.scalars(query)}
    return with_waits(tx, [rows[row_id] for row_id in ids])


def _queries_for(tx: Transaction, wanted: CommandFilter) -> list[Select[int]]:
    """Return queries that between them select the matching rows, each the newest first.

    Each can use only the index that suits it, since `+ ""` and `+ 0` hide a column from the
    planner. Left to choose, both databases read all commands for some of the filters.
    """
    names = {"app_name": wanted.app_name, "customer_name": wanted.customer_name}
    given = {column: plain(text) for column, text in names.items() if text is not None}
    matching = select(InstallRow.install_id).filter_by(**given)
    some = tx.scalars(matching.limit(_FEW_INSTALLS + 1)).all() if given else []
    are_few = len(some) <= _FEW_INSTALLS
    installs = some if are_few else matching
    of_installs = (CommandRow.install_id + "").in_(installs) if given else true()
    in_states = (CommandRow.state + "").in_(wanted.states) if wanted.states else true()
    if wanted.name is not None:
        named = select(CommandRow.id).filter_by(name=plain(wanted.name))
        return [named.where(of_installs, in_states).order_by((CommandRow.id + 0).desc())]
    newest = select(CommandRow.id).order_by(CommandRow.id.desc())
    if given and (are_few or not wanted.states):
        return [newest.where(CommandRow.install_id.in_(installs), in_states)]
    return [newest.filter_by(state=state).where(of_installs) for state in wanted.states] or [newest]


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
