"""Masking, hashing and storing a command's two streams in bounded memory (section 4)."""

import hashlib
import secrets
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import structlog

from keyturn.agent.disk_space import DiskSpace
from keyturn.agent.observe import metrics
from keyturn.agent.result import Result
from keyturn.protocol import limits, names
from keyturn.protocol.encoding import digest
from keyturn.protocol.output import Blob, Payloads, Stream
from keyturn.protocol.policy import Redaction
from keyturn.protocol.statements import Outcome
from keyturn.redaction import Redactor
from keyturn.store import Store, StoreUnavailable, Upload

# The start of each stream, up to this size, stays in memory. So most output outlasts any outage
# of the store.
BUFFER_BYTES = limits.MIB
# This much of a stream is stored even if it must take some of the room that is kept for the log.
_ALWAYS_KEPT_BYTES = 4 * limits.KIB
# With less than this free, cutting the output would not help: its result could not be logged.
_ROOM_FOR_A_RESULT = 32 * limits.KIB

logger = structlog.get_logger()


@dataclass(frozen=True)
class OutputStore:
    """The store that output goes to, and how much of it may."""

    store: Store
    control_plane: str
    limit: int
    """How many bytes of each stream are kept."""

    def disk_space(self) -> DiskSpace | None:
        """Return the room on the store's disk, if it has one."""
        space = self.store.disk_space()
        return DiskSpace(*space) if space else None

    def describe(self, name: str, size: int, sha256: str) -> Blob:
        """Describe a stored stream, with the URL at which the vendor will find it once released."""
        key = self.store.key(name)
        url = self.store.link(name) or f"{self.control_plane.rstrip('/')}/v1/blobs/{key}"
        return Blob(self.store.bucket, key, size, sha256, url)


class Capture:
    """Takes in the two streams of one run."""

    def __init__(self, output_store: OutputStore, cmd_id: str) -> None:
        self._store = output_store.store
        self._cmd_id = cmd_id
        self._cut_by_runner = False
        # The random part keeps the signed digests from confirming a guess at the output.
        folder = names.output_folder(cmd_id) + secrets.token_hex(16)
        self.stdout = _StreamCapture(output_store, folder, "stdout")
        self.stderr = _StreamCapture(output_store, folder, "stderr")

    def redact(self, redaction: Redaction, minted: Sequence[str]) -> None:
        """Mask secrets in both streams, before they are hashed or stored. Call it before `feed`."""
        literals = [secret.encode() for secret in minted]
        for stream in (self.stdout, self.stderr):
            stream.redactor = Redactor(
                builtin=redaction.builtin, patterns=redaction.patterns, literals=literals
            )

    def masks(self) -> Counter[str] | None:
        """Count the masks by rule, once the output is saved. None if redaction is off."""
        stdout = self.stdout.redactor
        stderr = self.stderr.redactor
        return stdout.counts + stderr.counts if stdout and stderr else None

    def open_uploads(self) -> None:
        """Get both streams' files ready while the command runs, and not after it has ended."""
        self.stdout.open_upload()
        self.stderr.open_upload()

    def note_truncated(self) -> None:
        """Note that the command's output was cut before it got here."""
        self._cut_by_runner = True

    def save(self, executed_at: datetime, outcome: Outcome, exit_code: int) -> Result:
        """Make both streams and the review file durable. After StoreUnavailable, call it again."""
        payloads = Payloads(self.stdout.save(), self.stderr.save())
        review_file = names.review_file(self._cmd_id, payloads.output_sha256())
        self._store.write(review_file, payloads.joined())
        truncated = self._cut_by_runner or self.stdout.truncated or self.stderr.truncated
        return Result(self._cmd_id, executed_at, outcome, exit_code, truncated, payloads)


class _StreamCapture:
    """Hashes one stream. What does not fit in the buffer is uploaded as it comes."""

    def __init__(self, output_store: OutputStore, folder: str, stream: Stream) -> None:
        self.truncated = False
        self.redactor: Redactor | None = None
        self._output_store = output_store
        self._store = output_store.store
        self._name = f"{folder}/{stream}"
        self._counter = metrics.OUTPUT_BYTES.labels(stream)
        self._bytes_left = output_store.limit
        self._size = 0
        self._hasher = hashlib.sha256()
        self._buffer = bytearray()
        self._upload: Upload | None = None
        self._buffer_is_uploaded = False
        self._saved: Blob | None = None

    def open_upload(self) -> None:
        """Open the upload early, if the store allows. It is tried again when it is needed."""
        with suppress(StoreUnavailable):
            self._upload = self._store.upload(self._name)

    def feed(self, chunk: bytes) -> None:
        """Take the next chunk. It never raises, since the command runs on in any case."""
        if not self._bytes_left:
            self.truncated |= bool(chunk)
        elif self.redactor:
            # Before the cut at the limit, which could leave half a secret that no rule knows.
            self._keep(self.redactor.feed(chunk))
        else:
            self._keep(chunk)

    def save(self) -> Blob:
        """Make the stream durable, and describe it."""
        if self.redactor:
            self._keep(self.redactor.finish())
        if self._saved is None:
            self._saved = self._commit() or self._write_buffer()
        return self._saved

    def _keep(self, chunk: bytes) -> None:
        kept = chunk[: self._bytes_left]
        self.truncated |= len(kept) < len(chunk)
        if not kept:
            return
        self._bytes_left -= len(kept)
        self._size += len(kept)
        self._hasher.update(kept)
        self._counter.inc(len(kept))
        buffered = BUFFER_BYTES - len(self._buffer)
        self._buffer += kept[:buffered]
        if self._size > BUFFER_BYTES:
            try:
                self._write_to_upload(kept[buffered:])
            except StoreUnavailable as error:
                self._keep_only_the_buffer(error)

    def _write_to_upload(self, data: bytes) -> None:
        """Upload the buffer, unless that is done, and then the data that follows it."""
        size = len(data) + (0 if self._buffer_is_uploaded else len(self._buffer))
        space = self._output_store.disk_space()
        if space and size > space.free_for_output:
            raise StoreUnavailable(f"the rest of its room is kept for the log ({space}).")
        if self._upload is None:
            self._upload = self._store.upload(self._name)
        if not self._buffer_is_uploaded:
            self._upload.write(bytes(self._buffer))
            self._buffer_is_uploaded = True
        self._upload.write(data)

    def _commit(self) -> Blob | None:
        """Finish the upload. Return None if there is none, or if it fails."""
        if self._upload is None:
            return None
        try:
            self._write_to_upload(b"")
            blob = self._output_store.describe(self._name, self._size, self._hasher.hexdigest())
            self._upload.commit()
        except StoreUnavailable as error:
            self._keep_only_the_buffer(error)
            return None
        self._upload.close()
        return blob

    def _write_buffer(self) -> Blob:
        """Store the buffer, or as much of it as leaves room for the log."""
        space = self._output_store.disk_space()
        if space and space.free >= _ROOM_FOR_A_RESULT:
            fitting = max(space.free_for_output, _ALWAYS_KEPT_BYTES)
            if len(self._buffer) > fitting:
                logger.error("output cut short: the store is full", space=str(space))
                del self._buffer[fitting:]
                self.truncated = True
        data = bytes(self._buffer)
        self._store.write(self._name, data)
        return self._output_store.describe(self._name, len(data), digest(data))

    def _keep_only_the_buffer(self, error: StoreUnavailable) -> None:
        if self._upload:
            self._upload.close()
        self._upload = None
        self._bytes_left = 0
        if self._size > len(self._buffer):
            self.truncated = True
            logger.error("output cut short: the store failed", error=str(error))
            metrics.ERRORS.labels("store").inc()
