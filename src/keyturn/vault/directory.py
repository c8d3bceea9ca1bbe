"""A vault in a directory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from keyturn import files
from keyturn.protocol import limits, names
from keyturn.vault.base import VaultUnavailable, checked_name


class DirectoryVault:
    def __init__(self, root: Path) -> None:
        self.address = root.as_uri()
        self.root = root
        self._trust = f"{root}/trust/"

    def read_identity(self) -> bytes | None:
        with self._trying("read the identity"):
            return _read(f"{self.root}/identity")

    def create_identity(self, value: bytes) -> None:
        with self._trying("write the identity"):
            files.make_directories(self.root, 0o755)
            with files.staged(self.root) as file:
                file.write(value)
                file.link(self.root / "identity")

    def read_trust(self) -> dict[str, bytes]:
        with self._trying("read trust/"):
            if not _list(self._trust):
                return {}
            entries = self._read_folder(names.PINS) | self._read_folder(names.GRANTS)
            if (policy := _read(self._trust + names.POLICY)) is not None:
                entries[names.POLICY] = policy
            # Last, so that what outranks everything is the freshest part.
            revoked = _list(self._trust + names.REVOKED)
            # Had the directory gone meanwhile, the parts read since would only look empty.
            os.stat(self._trust)
            return entries | {names.REVOKED + name: b"" for name in revoked}

    def write_trust(self, name: str, value: bytes) -> None:
        target = self._path(name)
        with self._trying(f"write trust/{name}"):
            # Nothing here is secret, and the agent may read it as another user.
            files.make_directories(target.parent, 0o755)
            with files.staged(Path(self._trust), 0o644) as file:
                file.write(value)
                file.replace(target)

    def delete_trust(self, name: str) -> None:
        target = self._path(name)
        with self._trying(f"delete trust/{name}"):
            try:
                target.unlink()
            except FileNotFoundError:
                files.refuse_dead_link(target)
            else:
                files.sync_directory(target.parent)

    def _path(self, name: str) -> Path:
        return Path(self._trust, checked_name(name))

    def _read_folder(self, folder: str) -> dict[str, bytes]:
        entries = {}
        for name in _list(self._trust + folder):
            path = self._trust + folder + name
            try:
                entries[folder + name] = _read_entry(path)
            except FileNotFoundError:
                # A dead link is there to be reported. Anything else has just been deleted.
                if os.path.islink(path):
                    entries[folder + name] = b""
            except IsADirectoryError:
                entries[folder + name] = b""
        return entries

    @contextmanager
    def _trying(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise VaultUnavailable(
                f"cannot {action} in {self.address}: {error}. Check the directory and its owner."
            ) from None


def _read_entry(path: str) -> bytes:
    return files.read_start(path, limits.VAULT_ENTRY_BYTES + 1)


def _read(path: str) -> bytes | None:
    try:
        return _read_entry(path)
    except FileNotFoundError:
        files.refuse_dead_link(path)
        return None


def _list(path: str) -> list[str]:
    try:
        return os.listdir(path)
    except FileNotFoundError:
        files.refuse_dead_link(path)
        return []
