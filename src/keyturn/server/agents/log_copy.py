"""The control plane's copy of each appliance's log. It overrules what a command's row says."""

from collections.abc import Sequence
from itertools import accumulate

import structlog
from sqlalchemy import func, insert, select

from keyturn.errors import BadInput, Refused
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, digest
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.log import Head, Logged, follow, open_entry
from keyturn.protocol.model import is_id
from keyturn.protocol.request import Request
from keyturn.protocol.statements import (
    CommandApproval,
    LogStatement,
    OutputApproval,
    OutputIntegrity,
    PreApproval,
)
from keyturn.protocol.wire import LogPush
from keyturn.server.agents import current_appliance
from keyturn.server.commands import consent_intake, lifecycle, released_output
from keyturn.server.db import locks
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, CommandRow, EntryRow, GrantRunRow, InstallRow
from keyturn.server.errors import NotFound
from keyturn.server.fleet import appliances
from keyturn.server.names import plain

PAGE_ENTRIES = 500
PAGE_BYTES = 2 * limits.MIB

_INSERT_ENTRIES = insert(EntryRow)
_INSERT_GRANT_RUNS = insert(GrantRunRow)

Entries = Sequence[Logged[LogStatement]]

logger = structlog.get_logger()


def verify(install_id: str, push: LogPush) -> Entries:
    """Verify each entry by itself. This takes time, so call it before any lock is taken."""
    verified = []
    for index, entry in enumerate(push.entries):
        try:
            logged = open_entry(entry)
            about = (logged.statement.install_id, logged.statement.appliance_id)
            if about != (install_id, push.appliance_id):
                raise Malformed("it names another install or appliance")
        except Malformed as error:
            raise BadInput(f"entries.{index}: {error}. Nothing was stored.") from None
        verified.append(logged)
    return verified


def append(tx: Transaction, install_id: str, appliance_id: str, entries: Entries) -> int:
    """Store the entries that are new, update their commands, and return the log's length.

    Nothing is stored if they would leave a gap. Raises Refused if they fork the stored log.
    """
    install = locks.lock_install(tx, install_id)
    appliance = appliances.find(tx, install_id, appliance_id)
    length = appliance.length if appliance else 0
    if _has_gap(length, entries):
        return length
    new = _new_entries(tx, appliance, entries)
    if not new:
        return length
    if appliance is None:
        appliance = _register(tx, install, new[0].statement)
    _insert(tx, appliance, new)
    _update_commands(tx, install, appliance, new)
    appliance.length = length + len(new)
    appliance.last = new[-1].signed.envelope.to_json()
    # A waiting poll's `next` and `last` have changed.
    tx.topics.add(install_id)
    return appliance.length


def read_page(tx: Transaction, install_id: str, appliance_id: str, start: int) -> bytes:
    """Return as many entries from seq `start` on as fit in a page, as JSON Lines."""
    appliance = appliances.find(tx, plain(install_id), plain(appliance_id))
    if appliance is None:
        raise NotFound("that install has no such appliance. See `keyturn ops install show`.")
    wanted = (EntryRow.appliance == appliance.id) & (EntryRow.seq >= start)
    # Sizes first, so that no entry is loaded only to be left out.
    sizes = select(func.length(EntryRow.entry) + 1).where(wanted).order_by(EntryRow.seq)
    totals = accumulate(tx.scalars(sizes.limit(PAGE_ENTRIES)))
    fitting = sum(total <= PAGE_BYTES for total in totals)
    entries = select(EntryRow.entry).where(wanted).order_by(EntryRow.seq).limit(fitting)
    return b"".join(entry + b"\n" for entry in tx.scalars(entries))


def _has_gap(length: int, entries: Entries) -> bool:
    for logged in entries:
        if logged.statement.seq > length:
            return True
        length = max(length, logged.statement.seq + 1)
    return False


def _new_entries(tx: Transaction, appliance: ApplianceRow | None, entries: Entries) -> Entries:
    """Return the entries that extend the chain. Each of the others must be an exact repeat."""
    head = _head(appliance) if appliance else None
    new: dict[int, Logged[LogStatement]] = {}
    for logged in entries:
        seq = logged.statement.seq
        if seq in new:
            _check_repeat(logged, new[seq].signed.digest)
        elif appliance and seq < appliance.length:
            stored = select(EntryRow.digest).filter_by(appliance=appliance.id, seq=seq)
            _check_repeat(logged, tx.scalars(stored).one())
        else:
            try:
                head = follow(head, logged.signed)
            except Malformed as error:
                raise _fork(seq, str(error)) from None
            new[seq] = logged
    return list(new.values())


def _check_repeat(logged: Logged[LogStatement], earlier_digest: str) -> None:
    if logged.signed.digest != earlier_digest:
        raise _fork(logged.statement.seq, "another entry has that seq")


def _head(appliance: ApplianceRow) -> Head:
    ids = (appliance.install_id, appliance.appliance_id, appliance.fingerprint)
    return Head(*ids, appliance.length, digest(Envelope.from_json(appliance.last).payload))


def _fork(seq: int, cause: str) -> Refused:
    return Refused(
        f"entry {seq} does not fit the log that the control plane holds: {cause}. "
        "If the store was restored from a backup, give the agent a new identity."
    )


def _register(tx: Transaction, install: InstallRow, first: LogStatement) -> ApplianceRow:
    """Add the appliance that signed this entry 0, and make it the install's current one."""
    appliance = ApplianceRow(
        install_id=install.install_id,
        appliance_id=first.appliance_id,
        key=first.signer_key,
        fingerprint=first.signer,
        registered_at=tx.now,
        length=0,
        last=b"",
    )
    tx.add(appliance)
    tx.flush()
    current_appliance.make_current(tx, install, appliance)
    logger.info("appliance registering", install_id=install.install_id, key=first.signer)
    return appliance


def _insert(tx: Transaction, appliance: ApplianceRow, entries: Entries) -> None:
    """Insert the entries, and a row for each run that used a grant."""
    rows = [
        {
            "appliance": appliance.id,
            "seq": logged.statement.seq,
            "digest": logged.signed.digest,
            "entry": logged.entry().to_json(),
        }
        for logged in entries
    ]
    tx.connection().execute(_INSERT_ENTRIES, rows)
    runs = [
        {"appliance": appliance.id, "grant_id": grant_id, "seq": logged.statement.seq}
        for logged in entries
        for grant_id in _grants_used(logged)
    ]
    if runs:
        tx.connection().execute(_INSERT_GRANT_RUNS, runs)


def _grants_used(logged: Logged[LogStatement]) -> set[str]:
    if not isinstance(logged.statement, CommandApproval) or logged.statement.decision != "approve":
        return set()
    basis = (consent.statement for consent in logged.basis)
    return {grant.grant_id for grant in basis if isinstance(grant, PreApproval)}


def _update_commands(
    tx: Transaction, install: InstallRow, appliance: ApplianceRow, entries: Entries
) -> None:
    """Apply each entry to its command, if that is one of this appliance's."""
    about_commands = [
        (logged.statement.cmd_id, logged)
        for logged in entries
        if isinstance(logged.statement, CommandApproval | OutputIntegrity | OutputApproval)
    ]
    commands = lifecycle.find_all(tx, {cmd_id for cmd_id, _ in about_commands})
    for cmd_id, logged in about_commands:
        if cmd_id not in commands and logged.request:
            commands[cmd_id] = _rebuild(tx, install, appliance, logged.request)
        command = commands.get(cmd_id)
        if command and command.appliance == appliance.id:
            _apply(tx, command, logged)


def _apply(tx: Transaction, command: CommandRow, logged: Logged[LogStatement]) -> None:
    """Move the command on by one entry. One that is out of turn is only kept as evidence."""
    statement = logged.statement
    match statement:
        case CommandApproval() if command.approval_seq is None:
            command.approval_seq = statement.seq
            approved = statement.decision == "approve"
            lifecycle.set_state(tx, command, "Executing" if approved else "CmdRejected")
            consent_intake.recover_grants(tx, command, logged)
        case OutputIntegrity() if command.state == "Executing":
            command.integrity_seq = statement.seq
            command.exit_code = statement.exit_code
            command.outcome = statement.outcome
            lifecycle.set_state(tx, command, "AwaitingRelease")
        case OutputApproval() if command.state == "AwaitingRelease":
            command.release_seq = statement.seq
            if statement.decision == "approve":
                released_output.complete(tx, command, statement)
            else:
                lifecycle.set_state(tx, command, "OutputRejected")


def _rebuild(
    tx: Transaction, install: InstallRow, appliance: ApplianceRow, request: Request
) -> CommandRow:
    """Add a command that the database lacks, as after a restore. Its name may be in use by now."""
    name = plain(request.command.name)
    if not name or is_id("cmd", name) or lifecycle.name_is_taken(tx, install.install_id, name):
        name = request.command.cmd_id
    command = lifecycle.add_quietly(tx, install, appliance.id, request, name)
    tx.flush()
    return command
