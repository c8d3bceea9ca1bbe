"""Reading a command's output from the customer's own store, checked against the log."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from keyturn import files
from keyturn.audit.one_entry import is_blob_of
from keyturn.customer.likely_secrets import LikelySecrets, SecretSearch
from keyturn.errors import BadInput, Refused
from keyturn.protocol import limits, names
from keyturn.protocol.encoding import digest
from keyturn.protocol.output import Blob, BlobMismatch, Payloads, Stream, read_payloads
from keyturn.protocol.run_note import RunNote, read_run_note
from keyturn.protocol.statements import OutputIntegrity
from keyturn.store import Missing, Store

SHOWN_BYTES = limits.MIB


class OutputGone(Refused):
    """A command's output, or a part of it, is no longer in the store."""

    def __init__(self, store: Store) -> None:
        super().__init__(
            f"the output is no longer in {store.address}, so there is nothing to review or "
            "release. Your agent removes output when its retention period ends "
            "(KEYTURN_RETENTION_DAYS), and when it is withheld. The vendor can ask for another run."
        )


@dataclass(frozen=True)
class StreamExcerpt:
    """The start of a stream, kept from the same read that hashed all of it."""

    stream: Stream
    size: int
    start: bytes
    likely_secrets: LikelySecrets

    @property
    def unseen(self) -> int:
        """How many of the stream's bytes are left out."""
        return self.size - len(self.start)


def load_payloads(store: Store, integrity: OutputIntegrity) -> Payloads:
    """Read a command's payloads from the store, and check them against what was signed."""
    name = names.review_file(integrity.cmd_id, integrity.output_sha256)
    joined = store.read(name, limits.PAYLOADS_BYTES)
    if joined is None:
        raise OutputGone(store)
    if digest(joined) != integrity.output_sha256:
        raise _changed(f"{name} does not match the outputSha256 that the appliance signed")
    payloads = read_payloads(joined)
    for stream, blob in payloads.blobs().items():
        if not is_blob_of(blob.name, integrity.cmd_id, stream):
            raise Refused(f"{name} names a blob that is not this command's. Do not release it.")
    return payloads


def load_note(store: Store, integrity: OutputIntegrity) -> RunNote | None:
    """Return the run's note, or None if it has none. Raises Malformed if it does not verify."""
    name = names.run_note(integrity.cmd_id, integrity.output_sha256)
    data = store.read(name, limits.RUN_NOTE_BYTES)
    return None if data is None else read_run_note(data, integrity)


def is_removed(store: Store, payloads: Payloads) -> bool:
    """Say whether neither stream is in the store any more."""
    return all(store.read(blob.name, 0) is None for blob in payloads.blobs().values())


def read_excerpts(store: Store, payloads: Payloads) -> list[StreamExcerpt]:
    """Return the start of each stream, once the whole of both has matched its digest."""
    return [_read(store, stream, blob) for stream, blob in payloads.blobs().items()]


def save(store: Store, payloads: Payloads, folder: Path) -> list[StreamExcerpt]:
    """Write both streams to `folder`. Neither file gets its name until both have matched."""
    blobs = payloads.blobs()
    if taken := [folder / stream for stream in blobs if os.path.lexists(folder / stream)]:
        raise BadInput(f"{taken[0]} exists, and is left as it is. Give --save a new folder.")
    try:
        files.make_directories(folder)
        with ExitStack() as stack:
            staged = {stream: stack.enter_context(files.staged(folder)) for stream in blobs}
            excerpts = [_read(store, name, blobs[name], staged[name].write) for name in blobs]
            for stream, file in staged.items():
                file.replace(folder / stream)
    except OSError as error:
        raise BadInput(f"cannot write in {folder}: {error.strerror}. Check --save.") from None
    return excerpts


def _read(
    store: Store, stream: Stream, blob: Blob, copy: Callable[[bytes], object] | None = None
) -> StreamExcerpt:
    """Read one whole stream, and give each chunk to `copy` too."""
    start = b""
    search = SecretSearch()
    for chunk in _checked(store, blob):
        start += chunk[: SHOWN_BYTES - len(start)]
        search.feed(chunk)
        if copy:
            copy(chunk)
    return StreamExcerpt(stream, blob.size, start, search.finish(start))


def _checked(store: Store, blob: Blob) -> Iterator[bytes]:
    try:
        yield from blob.checked(store.stream(blob.name))
    except Missing:
        raise OutputGone(store) from None
    except BlobMismatch as error:
        raise _changed(str(error)) from None


def _changed(cause: str) -> Refused:
    return BlobMismatch(f"{cause}. Withhold this output, and find out what changed it.")
