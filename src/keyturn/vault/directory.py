"""A vault in a directory."""

import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from keyturn import files
from keyturn.protocol import limits, names
from keyturn.vault.base import VaultUnavailable, checked_name

# With more grants or revocations than this, reading them all would slow every start.
_SHORT_ENTRIES = 50


class DirectoryVault:
    """A `Vault` at file:///DIR, with one file for the identity and one for each entry."""

    entries_per_call = 200

    def __init__(self, root: Path) -> None:
        self.address = root.as_uri()
        self.root = root
        self._trust = root / "trust"
        self._has_held_identity = False

    @property
    def place(self) -> str:
        return f"the directory {self.root} on {socket.gethostname()}"

    def read_identity(self) -> bytes | None:
        with self._trying("read the identity"):
            identity = _read(self.root / "identity")
        self._has_held_identity |= identity is not None
        return identity

    def create_identity(self, value: bytes) -> None:
        with self._trying("write the identity"):
            files.make_directories(self.root, 0o755)
            with files.staged(self.root) as file:
                file.write(value)
                file.link(self.root / "identity")

    def read_trust(self) -> dict[str, bytes]:
        """Read trust/ afresh. Of a revocation only the name is read."""
        with self._trying("read trust/"):
            if not _list(self._trust):
                if self._has_held_identity:
                    # A vault that has gone, as with a lost mount, must not read as unrevoked.
                    (self.root / "identity").stat()
                return {}
            entries = self._read_folder(names.PINS) | self._read_folder(names.GRANTS)
            for name in (names.POLICY, names.QUESTIONS):
                value = self._read_named(name)
                if value is not None:
                    entries[name] = value
            # Last, so that what outranks everything is the freshest part.
            revoked = _list(self._trust / names.REVOKED)
            # Had the directory gone meanwhile, the parts read since would only look empty.
            self._trust.stat()
            return entries | {names.REVOKED + entry.name: b"" for entry in revoked}

    def read_trust_if_short(self) -> dict[str, bytes] | None:
        with self._trying("read trust/"):
            for folder in (names.GRANTS, names.REVOKED):
                if len(_list(self._trust / folder, _SHORT_ENTRIES + 1)) > _SHORT_ENTRIES:
                    return None
        return self.read_trust()

    def read_entries(self, wanted: Sequence[str]) -> dict[str, bytes]:
        with self._trying("read trust/"):
            values = {name: self._read_named(name) for name in wanted}
            # Had a folder gone meanwhile, its entries would only look absent.
            for folder in (names.GRANTS, names.REVOKED):
                files.refuse_dead_link(self._trust / folder)
            self._trust.stat()
        return {name: value for name, value in values.items() if value is not None}

    def list_trust(self, folder: str) -> Iterator[dict[str, bytes]]:
        with self._trying("read trust/"):
            entries = self._read_folder(folder)
        yield entries

    def write_trust(self, name: str, value: bytes) -> None:
        target = self._path(name)
        with self._trying(f"write trust/{name}"):
            # Nothing here is secret, and the agent may read it as another user.
            files.make_directories(target.parent, 0o755)
            with files.staged(self._trust, 0o644) as file:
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
        return self._trust / checked_name(name)

    def _read_folder(self, folder: str) -> dict[str, bytes]:
        listed = _list(self._trust / folder)
        values = {folder + entry.name: _read_pin_or_grant(entry.path) for entry in listed}
        return {name: value for name, value in values.items() if value is not None}

    def _read_named(self, name: str) -> bytes | None:
        path = self._path(name)
        if name == names.POLICY:
            return _read(path)
        if name == names.QUESTIONS:
            return _read_questions(path)
        if not name.startswith(names.REVOKED):
            return _read_pin_or_grant(path)
        try:
            path.lstat()
        except FileNotFoundError:
            return None
        return b""

    @contextmanager
    def _trying(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise VaultUnavailable(
                f"cannot {action} in {self.address}: {error}. Check the directory and its owner."
            ) from None


def _read_entry(path: files.AnyPath) -> bytes:
    return files.read_start(path, limits.VAULT_ENTRY_BYTES + 1)


def _read_pin_or_grant(path: files.AnyPath) -> bytes | None:
    try:
        return _read_entry(path)
    except FileNotFoundError:
        # A dead link is there to be reported. Anything else has just been deleted.
        return b"" if Path(path).is_symlink() else None
    except IsADirectoryError:
        return b""


def _read_questions(path: Path) -> bytes | None:
    try:
        return _read_entry(path)
    except OSError:  # No decision rests on them, so they must not make the vault unavailable.
        return None


def _read(path: Path) -> bytes | None:
    try:
        return _read_entry(path)
    except FileNotFoundError:
        files.refuse_dead_link(path)
        return None


def _list(path: Path, limit: int | None = None) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(path) as entries:
            return list(islice(entries, limit))
    except FileNotFoundError:
        files.refuse_dead_link(path)
        return []
