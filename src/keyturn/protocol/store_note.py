"""How the agent signs what it writes for its owner alone: the view, and the note of a run."""

from typing import TypeVar

from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import SigningKey, public_key
from keyturn.protocol.model import Message

_SIGNATURE_BYTES = 64


class StoreNote(Message):
    """JSON that the appliance signs and keeps in the customer's store. No rule reads one."""

    signer_key: str

    @property
    def signer(self) -> str:
        """The fingerprint of the appliance's key."""
        return public_key(self.signer_key).fingerprint


N = TypeVar("N", bound=StoreNote)


def write_note(note: StoreNote, format_line: bytes, key: SigningKey) -> bytes:
    """Write the format's line, a line of JSON, and a signature of both.

    The line keeps a statement, a checkpoint or another kind of note from passing for this kind.
    """
    data = format_line + note.to_json() + b"\n"
    return data + key.sign(data)


def read_note(data: bytes, kind: type[N], format_line: bytes, fingerprint: str, limit: int) -> N:
    """Read a note back. Raises Malformed unless the key with this fingerprint signed it."""
    if len(data) > limit:
        raise Malformed(f"larger than {limit:,} bytes")
    signed = data[:-_SIGNATURE_BYTES]
    if not signed.startswith(format_line):
        raise Malformed("not in a format that this version reads")
    note = kind.from_json(signed.removeprefix(format_line))
    if note.signer != fingerprint:
        raise Malformed("it is signed by another key than the appliance's")
    public_key(note.signer_key).verify(data[-_SIGNATURE_BYTES:], signed)
    return note
