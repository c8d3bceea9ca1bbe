"""Section 13: the note of a run, which says where a command connected and what was masked.

A script chooses the names that it tries, so they can carry data. The note therefore stays in the
customer's store, beside the output, and is deleted with it.
"""

from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.model import CmdId, Count, Digest, Items, Message
from keyturn.protocol.statements import OutputIntegrity
from keyturn.protocol.store_note import StoreNote, read_note, write_note

_FORMAT = b"keyturn run note 1\n"


class Attempts(Message):
    """How often a command tried one destination."""

    destination: str
    count: Count


class Connections(Message):
    """What the network list let through, and what it refused."""

    allowed: Items[Attempts]
    refused: Items[Attempts]
    omitted: Count
    """Further attempts, for whose destinations there was no room."""


class RunNote(StoreNote):
    """What the network list and redaction did in one run."""

    cmd_id: CmdId
    output_sha256: Digest
    network: Items[str] | None
    """The list that applied, or None if the command could connect anywhere."""
    connections: Connections | None
    """None without a list, or if the runner went away before it could say."""
    masks: dict[str, Count] | None
    """How many masks each rule made in both streams. None if redaction was off."""


def write_run_note(note: RunNote, key: SigningKey) -> bytes:
    """Write a run's note, signed."""
    return write_note(note, _FORMAT, key)


def read_run_note(data: bytes, integrity: OutputIntegrity) -> RunNote:
    """Read a note back. Raises Malformed unless the appliance signed it for this run."""
    note = read_note(data, RunNote, _FORMAT, integrity.signer, limits.RUN_NOTE_BYTES)
    if (note.cmd_id, note.output_sha256) != (integrity.cmd_id, integrity.output_sha256):
        raise Malformed("it belongs to another run")
    return note
