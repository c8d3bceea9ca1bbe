"""The directory of released blobs that agents with a directory store have uploaded."""

import asyncio
import hashlib
import time
from collections.abc import AsyncIterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from keyturn import files
from keyturn.errors import BadInput, Unavailable
from keyturn.protocol.output import STREAMS, Blob, Stream

_ABANDONED_SECONDS = 3600


@dataclass(frozen=True)
class Relayed:
    cmd_id: str
    stream: Stream
    blob: Blob


class Blobs:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        try:
            files.make_directories(directory)
            files.StagedFile(directory).close()
        except OSError as error:
            raise BadInput(
                f"cannot write in {directory}: {error.strerror}. Check --blobs."
            ) from None
        self._remove_abandoned()

    def path(self, cmd_id: str, stream: Stream) -> Path:
        """No part of the name is an agent's free choice."""
        return self._directory / f"{cmd_id}.{stream}"

    def has_both(self, cmd_id: str) -> bool:
        return all(self.path(cmd_id, stream).is_file() for stream in STREAMS)

    async def receive(self, relayed: Relayed, chunks: AsyncIterable[bytes]) -> None:
        """Keep the bytes durably if they are the ones signed for, and otherwise keep nothing."""
        try:
            with files.staged(self._directory) as file:
                await _copy(chunks, file, relayed.blob)
                await asyncio.to_thread(file.replace, self.path(relayed.cmd_id, relayed.stream))
        except OSError as error:
            raise Unavailable(
                f"the control plane cannot store the blob: {error.strerror}. Try again later."
            ) from None

    def _remove_abandoned(self) -> None:
        for path in self._directory.glob(files.TEMPORARY_PREFIX + "*"):
            with suppress(OSError):
                if path.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                    path.unlink()


async def _copy(chunks: AsyncIterable[bytes], file: files.StagedFile, blob: Blob) -> None:
    hasher, size = hashlib.sha256(), 0
    async for chunk in chunks:
        size += len(chunk)
        hasher.update(chunk)
        file.write(chunk)
    if (size, hasher.hexdigest()) != (blob.size, blob.sha256):
        raise BadInput("the blob does not match the released size and sha256. Nothing was kept.")
