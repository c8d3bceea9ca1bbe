"""Released output: what its payloads say, and whether the agent is still to hand it over."""

from typing import cast

import structlog

from keyturn.errors import Refused
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.log import Entry
from keyturn.protocol.output import LOCAL_BUCKET, Payloads, open_released, read_payloads
from keyturn.protocol.statements import OutputApproval, OutputIntegrity
from keyturn.protocol.vendor import OutputView
from keyturn.protocol.wire import Links
from keyturn.server import commands, installs
from keyturn.server.blobs import Blobs, Relayed
from keyturn.server.database import Transaction
from keyturn.server.errors import NotFound
from keyturn.server.tables import CommandRow, EntryRow

logger = structlog.get_logger()


def disclose(tx: Transaction, command: CommandRow, release: OutputApproval) -> None:
    """Open the sealed payloads. A release that does not open them is left for the audit to fail."""
    entry = Entry.from_json(tx.get_one(EntryRow, (command.appliance, command.integrity_seq)).entry)
    integrity = OutputIntegrity.from_json(entry.statement.payload)
    try:
        payloads = open_released(cast(bytes, entry.sealed), integrity, release)
    except Malformed as error:
        logger.warning("release discloses nothing", cmd_id=command.cmd_id, cause=str(error))
        return
    command.payloads = payloads.joined()
    if _is_relayed(payloads):
        _set_wanted(tx, command, True)


def released(tx: Transaction, key: str, install_id: str | None = None) -> Relayed:
    """The released blob that has this key, in one install or in any."""
    cmd_id = key.removeprefix("output/").partition("/")[0]
    command = commands.find(tx, cmd_id)
    if command and command.payloads and install_id in (None, command.install_id):
        for stream, blob in read_payloads(command.payloads).blobs().items():
            if (blob.bucket, blob.key) == (LOCAL_BUCKET, key):
                return Relayed(command.cmd_id, stream, blob)
    raise NotFound("no release names that blob. Wait until the output is released.")


def received(tx: Transaction, cmd_id: str) -> None:
    """Both blobs are in."""
    command = commands.lock(tx, cmd_id)
    if command.want_output:
        _set_wanted(tx, command, False)


def want(tx: Transaction, cmd_id: str, blobs: Blobs) -> CommandRow:
    """Ask the agent for fresh links, or for blobs that are not here."""
    command = commands.lock(tx, cmd_id)
    payloads = _payloads(command)
    if not (_is_relayed(payloads) and blobs.has_both(cmd_id)):
        _set_wanted(tx, command, True)
    return command


def keep_links(tx: Transaction, install_id: str, cmd_id: str, links: Links) -> None:
    installs.lock(tx, install_id)
    command = commands.find(tx, cmd_id)
    if command is None or command.install_id != install_id:
        raise NotFound("this install has no command with that id. Send the log first.")
    payloads = _payloads(command)
    command.links = links.to_json()
    if command.want_output and not _is_relayed(payloads):
        _set_wanted(tx, command, False)


def view(tx: Transaction, cmd_id: str) -> OutputView:
    links = commands.get(tx, cmd_id).links
    return OutputView(links=Links.from_json(links) if links else None)


def _payloads(command: CommandRow) -> Payloads:
    if command.payloads is None:
        raise Refused(f"{command.name} has no released output. Wait for the customer's release.")
    return read_payloads(command.payloads)


def _is_relayed(payloads: Payloads) -> bool:
    return payloads.stdout.bucket == payloads.stderr.bucket == LOCAL_BUCKET


def _set_wanted(tx: Transaction, command: CommandRow, wanted: bool) -> None:
    command.want_output = wanted
    commands.offer(tx, command)
