"""Reading files with a limit, and writing them so that they survive a power cut."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from urllib.parse import unquote

from keyturn.errors import BadInput

TEMPORARY_PREFIX = ".tmp-"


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


def open_at_once(path: Path) -> BinaryIO:
    """Open for reading. A pipe put in a file's place cannot make this, or a read, wait."""
    return open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))


def read_start(path: Path, size: int) -> bytes:
    """Read at most `size` bytes."""
    with open_at_once(path) as file:
        return file.read(size) or b""


def refuse_dead_link(missing: Path) -> None:
    """For a path that was not found: behind a link to a volume that has gone, nothing is known."""
    for path in (missing, *missing.parents):
        if path.exists():
            return
        if path.is_symlink():
            raise OSError(errno.ENOLINK, f"{path} is a link to nothing")


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_directories(path: Path, mode: int = 0o700) -> None:
    if path.is_dir():
        return
    make_directories(path.parent, mode)
    path.mkdir(mode, exist_ok=True)
    sync_directory(path.parent)


class StagedFile:
    """A file that gets its name only once it is whole and on disk."""

    def __init__(self, directory: Path, mode: int = 0o600) -> None:
        self._path = directory / (TEMPORARY_PREFIX + secrets.token_hex(8))
        self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self._descriptor, rest) :]

    def replace(self, target: Path) -> None:
        os.fsync(self._descriptor)
        self._path.replace(target)
        sync_directory(target.parent)

    def link(self, target: Path) -> bool:
        """Take the name only if it is free. Either way, what it names is then durable."""
        os.fsync(self._descriptor)
        try:
            os.link(self._path, target)
        except FileExistsError:
            return False
        finally:
            sync_directory(target.parent)
        return True

    def close(self) -> None:
        # The number is soon another file's, so it is never used again.
        descriptor, self._descriptor = self._descriptor, -1
        try:
            if descriptor != -1:
                os.close(descriptor)
        finally:
            self._path.unlink(missing_ok=True)


@contextmanager
def staged(directory: Path, mode: int = 0o600) -> Iterator[StagedFile]:
    file = StagedFile(directory, mode)
    try:
        yield file
    finally:
        file.close()
