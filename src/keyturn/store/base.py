"""What every store does."""

from collections.abc import Iterator
from datetime import datetime
from typing import Protocol

from keyturn import files
from keyturn.errors import BadInput, Unavailable


class StoreUnavailable(Unavailable):
    """A call failed. If it was a write, it may have taken effect all the same."""


class NotWritten(StoreUnavailable):
    """A write failed, and certainly has not taken effect and never will."""


class Missing(StoreUnavailable):
    """There is nothing of that name to stream."""


def checked_name(name: str) -> str:
    if not files.is_below(name):
        raise BadInput(f"{name!r} is not a name within the store.")
    return name


class Upload(Protocol):
    """An object too large for memory. It does not exist until `commit` returns."""

    def write(self, data: bytes) -> None: ...

    def commit(self) -> None: ...

    def close(self) -> None:
        """Free what is held, and drop whatever was not committed. Never raises."""


class Store(Protocol):
    """Names are like `log/<digest>/000000000000.json`. Every call may raise StoreUnavailable.

    A write is whole or absent, and durable when the call returns.
    """

    address: str
    bucket: str

    def probe(self) -> None:
        """Raise BadInput if this store would let `create` overwrite. It writes, so only an agent
        calls it."""

    def key(self, name: str) -> str:
        """The name as a payload gives it."""

    def link(self, name: str) -> str | None:
        """A fresh URL for anyone who holds it, or None if the control plane relays the bytes."""

    def read(self, name: str, limit: int) -> bytes | None:
        """At most `limit` + 1 bytes. None only if there is certainly no such object."""

    def stream(self, name: str) -> Iterator[bytes]: ...

    def create(self, name: str, data: bytes) -> bool:
        """Write only if the name is free, and say whether it was."""

    def write(self, name: str, data: bytes) -> None: ...

    def upload(self, name: str) -> Upload: ...

    def names(self, folder: str, after: str = "") -> Iterator[str]:
        """Every name below a folder such as `output/` that sorts behind `after`, in no order."""

    def older(self, folder: str, time: datetime) -> Iterator[str]:
        """The names below a folder that were last written before `time`."""

    def delete(self, name: str) -> None:
        """A name that is not there is no error."""
