"""Reading files with a limit, and writing them so that they survive a power cut."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from urllib.parse import unquote

from keyturn.errors import BadInput

TEMPORARY_PREFIX = ".tmp-"
_CHUNK_BYTES = 2**16

AnyPath = str | Path


def state_dir() -> Path:
    """Where Keyturn keeps things when no setting says otherwise."""
    return Path(os.environ.get("XDG_STATE_HOME") or home() / ".local/state") / "keyturn"


def config_dir() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or home() / ".config") / "keyturn"


def home() -> Path:
    """A container's user may have none."""
    try:
        return Path.home()
    except RuntimeError:
        return Path("/nonexistent")


def path_in_address(address: str) -> Path | None:
    """The path in `file:///PATH`, or None for any other address."""
    path = unquote(address.removeprefix("file://"), errors="surrogateescape")
    return Path(path) if address.startswith("file:///") and "\0" not in path else None


def read_given(path: Path, limit: int) -> bytes:
    """Read a file that a person named."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > limit:
        raise BadInput(f"{path} is larger than {limit:,} bytes. Check that it is the right file.")
    return data


def is_below(name: str) -> bool:
    """Whether a name such as `a/b`, joined to a directory, stays within it."""
    return "\0" not in name and {"", ".", ".."}.isdisjoint(name.split("/"))


def open_at_once(path: AnyPath) -> BinaryIO:
    """Open for reading. A pipe put in a file's place cannot make this, or a read, wait."""
    return open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))


def read_start(path: AnyPath, size: int) -> bytes:
    """Read at most `size` bytes, with no wait."""
    descriptor, data = os.open(path, os.O_RDONLY | os.O_NONBLOCK), bytearray()
    try:
        while chunk := os.read(descriptor, min(size - len(data), _CHUNK_BYTES)):
            data += chunk
    except BlockingIOError:
        pass
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    finally:
        os.close(descriptor)
    return bytes(data)


def refuse_dead_link(missing: AnyPath) -> None:
    """For a path that was not found: behind a link to a volume that has gone, nothing is known."""
    path = os.fspath(missing)
    while (mode := _own_mode(path)) is None and _parent(path) != path:
        path = _parent(path)
    if mode and stat.S_ISLNK(mode) and not os.path.exists(path):
        raise OSError(errno.ENOLINK, f"{path} is a link to nothing")


def sync_directory(path: AnyPath) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_directories(path: AnyPath, mode: int = 0o700) -> None:
    if os.path.isdir(path):
        return
    if (parent := _parent(path)) != path:
        make_directories(parent, mode)
    try:
        os.mkdir(path, mode)
    except FileExistsError:
        if not os.path.isdir(path):
            raise
    sync_directory(parent)


class StagedFile:
    """A file that gets its name only once it is whole and on disk."""

    def __init__(self, directory: AnyPath, mode: int = 0o600) -> None:
        self._path = f"{directory}/{TEMPORARY_PREFIX}{secrets.token_hex(8)}"
        self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self._descriptor, rest) :]

    def replace(self, target: AnyPath) -> None:
        os.fsync(self._descriptor)
        os.replace(self._path, target)
        sync_directory(_parent(target))

    def link(self, target: AnyPath) -> bool:
        """Take the name only if it is free. Either way, what it names is then durable."""
        os.fsync(self._descriptor)
        try:
            os.link(self._path, target)
        except FileExistsError:
            return False
        finally:
            sync_directory(_parent(target))
        return True

    def close(self) -> None:
        # The number is soon another file's, so it is never used again.
        descriptor, self._descriptor = self._descriptor, -1
        try:
            if descriptor != -1:
                os.close(descriptor)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(self._path)


@contextmanager
def staged(directory: AnyPath, mode: int = 0o600) -> Iterator[StagedFile]:
    file = StagedFile(directory, mode)
    try:
        yield file
    finally:
        file.close()


def _own_mode(path: str) -> int | None:
    try:
        return os.lstat(path).st_mode
    except FileNotFoundError:
        return None


def _parent(path: AnyPath) -> str:
    return os.path.dirname(path) or "."
