"""A store in a directory."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path

from keyturn import files
from keyturn.protocol.limits import MIB
from keyturn.protocol.output import LOCAL_BUCKET
from keyturn.store.base import Missing, NotWritten, StoreUnavailable, Upload, checked_name


class DirectoryStore:
    bucket = LOCAL_BUCKET

    def __init__(self, root: Path) -> None:
        self.address = root.as_uri()
        self.root = root

    def probe(self) -> None:
        """A file system without hard links fails `create` outright."""

    def key(self, name: str) -> str:
        return name

    def link(self, name: str) -> None:
        return None

    def read(self, name: str, limit: int) -> bytes | None:
        with _trying("read", path := self._path(name)):
            try:
                return files.read_start(path, limit + 1)
            except FileNotFoundError:
                files.refuse_dead_link(path)
                return None

    def stream(self, name: str) -> Iterator[bytes]:
        with _trying("read", path := self._path(name)):
            try:
                file = files.open_at_once(path)
            except FileNotFoundError:
                files.refuse_dead_link(path)
                raise Missing(f"{name} is not in {self.address}.") from None
            with file:
                while chunk := file.read(MIB):
                    yield chunk

    def create(self, name: str, data: bytes) -> bool:
        with _trying("write", path := self._path(name)), ExitStack() as stack:
            with _trying("write", path, NotWritten):
                files.make_directories(os.path.dirname(path))
                # Staged apart, so that whoever lists the log sees nothing but entries.
                file = stack.enter_context(files.staged(self.root))
                file.write(data)
            return file.link(path)

    def write(self, name: str, data: bytes) -> None:
        upload = self.upload(name)
        try:
            upload.write(data)
            upload.commit()
        finally:
            upload.close()

    def upload(self, name: str) -> Upload:
        return _Upload(self._path(name))

    def names(self, folder: str, after: str = "") -> Iterator[str]:
        for name, entry in self._walk(folder):
            if name > after and not entry.name.startswith(files.TEMPORARY_PREFIX):
                yield name

    def older(self, folder: str, time: datetime) -> Iterator[str]:
        """Staged files too, so that retention removes what a killed writer left."""
        for name, entry in self._walk(folder):
            with _trying("read", entry.path), suppress(FileNotFoundError):
                if entry.stat(follow_symlinks=False).st_mtime < time.timestamp():
                    yield name

    def delete(self, name: str) -> None:
        with _trying("delete", path := self._path(name)), suppress(FileNotFoundError):
            os.unlink(path)
        # As in a bucket, a folder goes with its last object. The top ones stay for other writers.
        with suppress(OSError):
            for parent in Path(name).parents[:-2]:
                (self.root / parent).rmdir()

    def _walk(self, folder: str) -> Iterator[tuple[str, os.DirEntry[str]]]:
        path = self._path(folder.removesuffix("/"))
        with _trying("list", path):
            try:
                entries = os.scandir(path)
            except FileNotFoundError:
                files.refuse_dead_link(path)
                return
            with entries:
                for entry in entries:
                    if entry.is_dir(follow_symlinks=False):
                        yield from self._walk(f"{folder}{entry.name}/")
                    else:
                        yield folder + entry.name, entry

    def _path(self, name: str) -> str:
        return f"{self.root}/{checked_name(name)}"


class _Upload:
    def __init__(self, path: str) -> None:
        self._path = path
        with _trying("write", path):
            files.make_directories(folder := os.path.dirname(path))
            self._file = files.StagedFile(folder)

    def write(self, data: bytes) -> None:
        with _trying("write", self._path):
            self._file.write(data)

    def commit(self) -> None:
        with _trying("write", self._path):
            self._file.replace(self._path)

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()


@contextmanager
def _trying(
    action: str, path: str, kind: type[StoreUnavailable] = StoreUnavailable
) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise kind(
            f"cannot {action} {path}: {error.strerror}. Check the directory's owner and free space."
        ) from None
