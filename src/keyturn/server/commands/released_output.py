"""Released output: what its payloads say, and whether the agent is still to hand it over."""

from datetime import timedelta
from itertools import permutations
from typing import cast

import structlog
from sqlalchemy import bindparam, select

from keyturn.errors import Refused
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.log import Entry
from keyturn.protocol.output import LOCAL_BUCKET, Payloads, open_released, read_payloads
from keyturn.protocol.statements import OutputApproval, OutputIntegrity
from keyturn.protocol.vendor import OutputView
from keyturn.protocol.wire import Links
from keyturn.server.commands import lifecycle
from keyturn.server.commands.blob_store import ReleasedBlob
from keyturn.server.db import locks
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import CommandRow, EntryRow
from keyturn.server.errors import NotFound

# By then an agent has deleted the output, unless it is set to keep it longer. A log that refills a
# restored database can have thousands of such releases, and each would stay open.
_STALE = timedelta(days=30)
_ENTRY = select(EntryRow.entry).filter_by(appliance=bindparam("id"), seq=bindparam("seq"))

logger = structlog.get_logger()


def complete(tx: Transaction, command: CommandRow, release: OutputApproval) -> None:
    """Complete a released command. It stays open until the agent has uploaded any blobs."""
    payloads = _unsealed(tx, command, release)
    command.payloads = payloads.joined() if payloads else None
    has_bytes = (
        payloads and _is_uploaded_by_agent(payloads) and payloads.stdout.size + payloads.stderr.size
    )
    if has_bytes and tx.now - release.logged_at < _STALE:
        lifecycle.enter_state(tx, command, "Completed")
        _set_wanted(tx, command, True)
    else:
        lifecycle.set_state(tx, command, "Completed")


def find_blob(
    tx: Transaction, key: str, install_id: str | None = None
) -> tuple[ReleasedBlob, ReleasedBlob]:
    """Return the released blob with this key, and the other blob of its command.

    With `install_id`, only that install's blobs are found. Raises NotFound.
    """
    cmd_id = key.removeprefix("output/").partition("/")[0]
    command = lifecycle.find(tx, cmd_id)
    if command and command.payloads and install_id in (None, command.install_id):
        for this, other in permutations(_streams(command)):
            if (this.blob.bucket, this.blob.key) == (LOCAL_BUCKET, key):
                return this, other
    raise NotFound("no release names that blob. Wait until the output is released.")


def mark_uploaded(tx: Transaction, cmd_id: str) -> None:
    """Close a command whose blobs have both been uploaded."""
    command = lifecycle.lock(tx, cmd_id)
    if command.want_output:
        _set_wanted(tx, command, False)


def blobs_to_upload(tx: Transaction, cmd_id: str) -> list[ReleasedBlob]:
    """Return the blobs that the agent uploads: none before a release, or from an S3 store."""
    command = lifecycle.get(tx, cmd_id)
    return (
        _streams(command) if command.payloads and _is_uploaded_by_agent(_payloads(command)) else []
    )


def want(tx: Transaction, cmd_id: str, *, has_blobs: bool, read_only: bool) -> CommandRow:
    """Ask the agent for fresh links or missing blobs, or reopen a command that awaits release.

    A read-only caller can ask only for output that is released. Raises Refused.
    """
    command = lifecycle.lock(tx, cmd_id)
    reopens = lifecycle.was_closed_before_release(command) and not read_only
    if command.payloads is None and not reopens:
        raise _unreleased(command)
    if has_blobs:
        return command
    if command.install.retired_at:
        raise Refused(f"{command.install_id} is retired, so its agent cannot be asked for output.")
    if command.closed:
        lifecycle.check_room(command.install_id, lifecycle.count_open(tx, command.appliance))
    if reopens:
        lifecycle.offer(tx, command)
    else:
        _set_wanted(tx, command, True)
    return command


def discloses_urls(command: CommandRow) -> bool:
    """Return whether the command's record could let its holder fetch the output from S3."""
    if command.state != "Completed":
        return False
    return command.payloads is None or not _is_uploaded_by_agent(_payloads(command))


def store_links(tx: Transaction, install_id: str, cmd_id: str, links: Links) -> None:
    """Store the agent's presigned URLs, and close a command that was waiting for them."""
    locks.lock_install(tx, install_id)
    command = lifecycle.find(tx, cmd_id)
    if command is None or command.install_id != install_id:
        raise NotFound("this install has no command with that id. Send the log first.")
    payloads = _payloads(command)
    command.links = links.to_json()
    if command.want_output and not _is_uploaded_by_agent(payloads):
        _set_wanted(tx, command, False)


def links_view(tx: Transaction, cmd_id: str) -> OutputView:
    """Return the command's newest presigned URLs, if it has any."""
    links = lifecycle.get(tx, cmd_id).links
    return OutputView(links=Links.from_json(links) if links else None)


def _unsealed(tx: Transaction, command: CommandRow, release: OutputApproval) -> Payloads | None:
    """Return the payloads, or None if the release does not open them: the audit will say so."""
    values = {"id": command.appliance, "seq": command.integrity_seq}
    entry = Entry.from_json(tx.connection().scalars(_ENTRY, values).one())
    integrity = OutputIntegrity.from_json(entry.statement.payload)
    try:
        return open_released(cast(bytes, entry.sealed), integrity, release)
    except Malformed as error:
        logger.warning("release discloses nothing", cmd_id=command.cmd_id, cause=str(error))
        return None


def _streams(command: CommandRow) -> list[ReleasedBlob]:
    return [ReleasedBlob(command.cmd_id, *each) for each in _payloads(command).blobs().items()]


def _payloads(command: CommandRow) -> Payloads:
    if command.payloads is None:
        raise _unreleased(command)
    return read_payloads(command.payloads)


def _unreleased(command: CommandRow) -> Refused:
    return Refused(f"{command.name} has no released output. Wait for the customer's release.")


def _is_uploaded_by_agent(payloads: Payloads) -> bool:
    """Return whether the output is in a directory store, which the vendor cannot reach."""
    return payloads.stdout.bucket == payloads.stderr.bucket == LOCAL_BUCKET


def _set_wanted(tx: Transaction, command: CommandRow, wanted: bool) -> None:
    command.want_output = wanted
    command.verdict = None
    lifecycle.offer(tx, command, closed=not wanted)
