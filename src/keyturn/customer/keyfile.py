"""Where the customer's signing key is kept."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from keyturn import files
from keyturn.errors import BadInput, Refused
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import SigningKey
from keyturn.text import decode

Passphrase = Callable[[], bytes]
"""Called only when one is needed, since it may ask a person."""

# OpenSSL's own limit.
_PASSPHRASE_BYTES = 1023


def default_key() -> str:
    return str(files.config_dir() / "signing-key.pem")


def open_key(address: str) -> "KeyFile":
    if path := files.path_in_address(address):
        return KeyFile(path)
    if not address or "://" in address:
        raise BadInput("KEYTURN_KEY is not a key's address. Give a path, or file:///PATH.")
    if "PRIVATE KEY" in address:
        raise BadInput("KEYTURN_KEY holds a key itself. Put it in a file, and give the path.")
    return KeyFile(Path(os.path.expanduser(address)))  # noqa: PTH111 - pathlib's raises on ~nobody


class KeyFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.address = str(path)

    def create(self, passphrase: Passphrase, *, outside: Iterable[str]) -> SigningKey:
        """`outside` holds the addresses that the agent can read."""
        self._check_outside(outside)
        taken = Refused(f"{self._path} exists, and is left as it is. For another key, use --key.")
        if os.path.lexists(self._path):
            raise taken
        if len(secret := passphrase()) > _PASSPHRASE_BYTES:
            raise BadInput(f"the passphrase is over {_PASSPHRASE_BYTES:,} bytes. Shorten it.")
        key = SigningKey.generate()
        if not self._write(key.to_pem(secret)):
            raise taken
        return key

    def load(self, passphrase: Passphrase) -> SigningKey:
        if not os.path.lexists(self._path):
            raise BadInput(
                f"there is no signing key at {self._path}. "
                "Name yours with --key or KEYTURN_KEY, or make one with `keyturn key new`."
            )
        data = files.read_given(self._path, limits.VAULT_ENTRY_BYTES)
        try:
            return _read_key(data, passphrase)
        except Malformed as error:
            raise BadInput(f"cannot sign with {self._path}: {error}.") from None

    def _check_outside(self, addresses: Iterable[str]) -> None:
        for address in addresses:
            root = files.path_in_address(address)
            if root and Path(os.path.realpath(self._path)).is_relative_to(os.path.realpath(root)):
                raise BadInput(
                    f"{self._path} is inside {address}, where the agent could read it and sign "
                    "as you. Give --key a path elsewhere."
                )

    def _write(self, pem: bytes) -> bool:
        try:
            files.make_directories(self._path.parent)
            with files.staged(self._path.parent, 0o600) as file:
                file.write(pem)
                return file.link(self._path)
        except OSError as error:
            raise BadInput(f"cannot write {self._path}: {error.strerror}. Check --key.") from None


def _read_key(data: bytes, passphrase: Passphrase) -> SigningKey:
    try:
        pem = decode(data).encode()
    except UnicodeError:
        pem = b""
    if b"-----BEGIN PUBLIC KEY" in pem and b"PRIVATE KEY" not in pem:
        raise Malformed("it is a public key. Name the private one")
    if b"-----BEGIN ENCRYPTED PRIVATE KEY" in pem:
        return SigningKey.from_pem(pem, passphrase())
    if b"-----BEGIN PRIVATE KEY" in pem:
        return SigningKey.from_pem(pem)
    raise Malformed("it is not a PKCS#8 key in PEM. Make one with `keyturn key new`")
