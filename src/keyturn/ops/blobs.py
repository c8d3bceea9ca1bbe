"""Downloading a release's blobs, from the control plane or by their links, and hashing them."""

from collections.abc import Iterable, Iterator
from typing import IO

from keyturn import web
from keyturn.audit import Check
from keyturn.errors import Refused, Unavailable
from keyturn.ops.client import ControlPlane
from keyturn.protocol.output import LOCAL_BUCKET, Blob, BlobMismatch, Payloads, Stream

Spools = dict[Stream, IO[bytes]]


class NotFetched(Unavailable):
    """The agent may be able to mend this, with a fresh link or another upload."""


def spool_both(
    control_plane: ControlPlane, cmd_id: str, payloads: Payloads, spools: Spools
) -> None:
    for stream, blob in payloads.blobs().items():
        try:
            _spool(_checked(control_plane, cmd_id, stream, blob), spools[stream])
        except Refused as error:
            raise Refused(f"{error}, so none is shown. Treat it as tampered with.") from None
        except OSError as error:
            raise Unavailable(f"cannot spool {stream}: {error.strerror}. Set TMPDIR.") from None


def check(control_plane: ControlPlane, cmd_id: str, stream: Stream, blob: Blob) -> Check:
    try:
        for _ in _checked(control_plane, cmd_id, stream, blob):
            pass
    except BlobMismatch as error:
        return Check(stream, "fail", "A2", str(error))
    return Check(stream, "ok", "A2")


def _checked(
    control_plane: ControlPlane, cmd_id: str, stream: Stream, blob: Blob
) -> Iterator[bytes]:
    try:
        yield from blob.checked(_source(control_plane, cmd_id, stream, blob) if blob.size else ())
    except Unavailable as error:
        raise NotFetched(f"cannot fetch {stream}: {error}") from None


def _source(
    control_plane: ControlPlane, cmd_id: str, stream: Stream, blob: Blob
) -> Iterator[bytes]:
    if blob.bucket == LOCAL_BUCKET:
        # Not by the payload's URL: that is the agent's word, and this call carries our token.
        yield from control_plane.blob(blob.key)
        return
    links = control_plane.output(cmd_id).links
    url = getattr(links, stream) if links else blob.url
    with web.Client(url, allow_http=control_plane.allow_http) as client:
        yield from client.download("")


def _spool(chunks: Iterable[bytes], file: IO[bytes]) -> None:
    file.seek(0)
    file.truncate()
    for chunk in chunks:
        file.write(chunk)
    file.seek(0)
