"""Reading released output. No byte is handed on until its whole stream matches what was signed."""

import asyncio
import hashlib
import tempfile
import threading
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import ExitStack, aclosing, contextmanager
from dataclasses import dataclass
from typing import IO

from starlette.concurrency import iterate_in_threadpool

from keyturn.errors import BadInput, Refused, Unavailable
from keyturn.protocol.limits import KIB, MIB
from keyturn.protocol.output import LOCAL_BUCKET, BlobMismatch
from keyturn.server import outbound
from keyturn.server.api.services import Services
from keyturn.server.commands import released_output
from keyturn.server.commands.blob_store import ReleasedBlob
from keyturn.server.errors import NotFound
from keyturn.text import visible

END_BYTES = 64 * KIB
"""A page shows this much of a long stream's start, and as much of its end."""
# What an agent keeps of a stream by default. It chooses the size that it signs.
MOST_BYTES = 2048 * MIB
LARGE_AT_ONCE = 4

_SMALL_BYTES = MIB
_SILENCE_SECONDS = 15
_FETCH_SECONDS = 600
_ELSEWHERE = "`keyturn ops command retrieve` fetches it from your own machine."
_large_streams = threading.BoundedSemaphore(LARGE_AT_ONCE)


class NotFetched(Refused):
    """The bytes could not be had. A fresh link or another upload from the agent may mend that."""


@dataclass(frozen=True)
class Excerpt:
    """A stream as visible text: all of it in `start`, or else its two ends."""

    released: ReleasedBlob
    start: str
    bytes_left_out: int = 0
    end: str = ""


async def excerpt(services: Services, released: ReleasedBlob) -> Excerpt:
    """Check a whole stream, and return as much of it as a page shows."""
    kept = bytearray()

    def keep_both_ends(chunk: bytes) -> None:
        kept.extend(chunk)
        del kept[END_BYTES:-END_BYTES]

    with _room_for(released):
        await _read_checked(services, released, keep_both_ends)
    left_out = released.blob.size - len(kept)
    parts = [kept[:END_BYTES], kept[END_BYTES:]] if left_out else [kept, bytearray()]
    start, end = [await asyncio.to_thread(_as_text, part) for part in parts]
    return Excerpt(released, start, left_out, end)


async def spool(services: Services, released: ReleasedBlob, cleanup: ExitStack) -> IO[bytes]:
    """Check a whole stream, and return it as a temporary file, which `cleanup` removes."""
    cleanup.enter_context(_room_for(released))
    file = cleanup.enter_context(tempfile.SpooledTemporaryFile(_SMALL_BYTES))  # noqa: SIM115
    try:
        await _read_checked(services, released, file.write)
        file.seek(0)
    except OSError as error:
        raise Unavailable(
            f"the control plane cannot hold {released.stream} while it checks it: "
            f"{error.strerror}. Give it room in TMPDIR. {_ELSEWHERE}"
        ) from None
    return file


@contextmanager
def _room_for(released: ReleasedBlob) -> Iterator[None]:
    """Bound the disk and the time that large streams take from the server."""
    if released.blob.size > MOST_BYTES:
        raise Refused(f"the console reads no stream of over {MOST_BYTES:,} bytes. {_ELSEWHERE}")
    with ExitStack() as held:
        if released.blob.size > _SMALL_BYTES:
            if not _large_streams.acquire(blocking=False):
                raise Unavailable("the console is busy with other large output. Try again soon.")
            held.callback(_large_streams.release)
        yield


async def _read_checked(
    services: Services, released: ReleasedBlob, keep: Callable[[bytes], object]
) -> None:
    """Pass a stream's pieces to `keep`, and raise unless they are the bytes that were signed."""
    blob = released.blob
    hasher = hashlib.sha256()
    size = 0

    def take(chunk: bytes) -> None:
        hasher.update(chunk)
        keep(chunk)

    source = _from_blob_store if blob.bucket == LOCAL_BUCKET or not blob.size else _from_bucket
    try:
        async with asyncio.timeout(_FETCH_SECONDS), aclosing(source(services, released)) as chunks:
            async for chunk in chunks:
                size += len(chunk)
                if size > blob.size:
                    break
                await asyncio.to_thread(take, chunk)
    except TimeoutError:
        raise Unavailable(f"fetching {released.stream} took too long. {_ELSEWHERE}") from None
    if (size, hasher.hexdigest()) != (blob.size, blob.sha256):
        raise BlobMismatch(
            f"the bytes of {released.stream} do not match the size and sha256 that were signed, "
            "so none of the output is shown. Treat it as tampered with."
        )


async def _from_blob_store(services: Services, released: ReleasedBlob) -> AsyncGenerator[bytes]:
    try:
        pieces = await services.blobs.open(released)
    except NotFound as error:
        raise NotFetched(str(error)) from None
    async for piece in iterate_in_threadpool(pieces):
        yield piece


async def _from_bucket(services: Services, released: ReleasedBlob) -> AsyncGenerator[bytes]:
    """Yield a stream from the customer's S3. The agent chose the URL, so it passes the guard."""
    links = (await services.database.read(released_output.links_view, released.cmd_id)).links
    url = getattr(links, released.stream) if links else released.blob.url
    failure = f"cannot fetch {released.stream} from the customer's store"
    try:
        guard = services.store_guard
        async with outbound.request(guard, "GET", url, seconds=_SILENCE_SECONDS) as reply:
            if reply.status_code != 200:
                raise Unavailable(f"it answered {reply.status_code}, so the link may have lapsed.")
            async for chunk in reply.aiter_raw():
                yield chunk
    except outbound.AddressRefused as error:
        raise Refused(f"{failure}: {error} {_ELSEWHERE}") from None
    except (BadInput, Unavailable) as error:
        raise NotFetched(f"{failure}: {error}") from None


def _as_text(data: bytearray) -> str:
    return visible(data.decode(errors="backslashreplace"), keep_lines=True)
