"""Where the customer's signing key is kept."""

import os
import re
import socket
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from keyturn import files
from keyturn.customer.key_formats import Passphrase, read_private_key
from keyturn.customer.remote_key import RemoteKey
from keyturn.customer.ssh_agent_key import SshAgentKey
from keyturn.errors import BadInput, Refused, Unavailable
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import MessageSigner, SigningKey

if TYPE_CHECKING:
    from keyturn.cloud.aws import Parameter
    from keyturn.vault import Vault

# OpenSSL's own limit.
_PASSPHRASE_BYTES = 1023
# With a slash missing, these are a mistake and not a file's name.
_SCHEMES = ("file:", "k8s:", "s3:", "ssm:")
# So are these, unless there is such a file: whoever gives one wants a key that cannot be copied.
_MEANT_AS_REMOTE = re.compile(r"ssh[-_]?agent(:|$)|(aws-?)?kms:|arn:|sha256:", re.IGNORECASE)


def default_key() -> str:
    """Return the key's path for when none is given, in the user's configuration folder."""
    return str(files.config_dir() / "signing-key.pem")


class KeyPlace(Protocol):
    """The place of one signing key, which may not be there."""

    @property
    def address(self) -> str:
        """What `open_key` takes to find this place again, from any directory."""

    @property
    def place(self) -> str:
        """Which account and region, cluster or machine the key is in, in words."""

    def warning(self) -> str | None:
        """Return why the key should be replaced, if a reason is known."""

    def exists(self) -> bool:
        """Return False only if a key can be made here, and there is certainly none.

        Raises a KeyturnError if the place cannot be read.
        """

    def create(self, passphrase: Passphrase, *, outside: Iterable[str]) -> MessageSigner:
        """Generate a key and store it, never over an existing one.

        `outside` holds the addresses that the agent can read. A key inside one of them is refused.
        """

    def load(self, passphrase: Passphrase) -> MessageSigner:
        """Make the key ready to sign. `passphrase` is called only if it is encrypted."""


class _KeyStorage(Protocol):
    """One secret value that is written once."""

    @property
    def address(self) -> str: ...

    @property
    def place(self) -> str: ...

    def read(self) -> bytes | None: ...

    def create(self, value: bytes) -> None:
        """Write the value, unless there is one already."""


def open_key(address: str, kms_key: str | None = None, vault: "Vault | None" = None) -> KeyPlace:
    """Return the key at a path, or an ssh-agent:, awskms://, ssm:// or k8s:// address, unread.

    A new key in SSM is encrypted under `kms_key`, or else under that of the identity in `vault`.
    """
    if address.startswith("ssh-agent:"):
        return RemoteKey(SshAgentKey(address))
    if address.startswith("awskms:"):
        from keyturn.cloud.aws_kms import KmsSigningKey

        return RemoteKey(KmsSigningKey(address))
    if address.startswith("ssm://"):
        from keyturn.cloud.aws import Parameter

        return _KeyInSsm(Parameter(address, kms_key), vault)
    if address.startswith("k8s://"):
        from keyturn.cloud.kube import SecretValue

        return StoredKey(SecretValue(address, "key.pem"))
    return StoredKey(_File(files.path_in_address(address) or _relative_file(address)))


def _relative_file(address: str) -> Path:
    """Return the absolute path of a file in the working directory, or raise BadInput."""
    mistyped = not address or "://" in address or address.lower().startswith(_SCHEMES)
    if mistyped or (_MEANT_AS_REMOTE.match(address) and not os.path.lexists(address)):
        raise BadInput(
            "KEYTURN_KEY is not a key's address. Give a path, ssh-agent:[FINGERPRINT], "
            "awskms:///ARN, ssm:///NAME[?region=REGION] or k8s://NAMESPACE/NAME[?context=CONTEXT]."
        )
    if "PRIVATE KEY" in address:
        raise BadInput("KEYTURN_KEY holds a key itself. Put it in a file, and give the path.")
    try:
        return Path(address).absolute()
    except OSError:
        raise BadInput("the working directory is gone. Give --key a whole path.") from None


class StoredKey:
    """The `KeyPlace` of a private key in a file, an SSM parameter or a Kubernetes Secret."""

    def __init__(self, storage: _KeyStorage) -> None:
        self._storage = storage
        self.address = storage.address

    @property
    def place(self) -> str:
        return self._storage.place

    def warning(self) -> str | None:
        return None

    def exists(self) -> bool:
        return self._storage.read() is not None

    def create(self, passphrase: Passphrase, *, outside: Iterable[str]) -> SigningKey:
        for address in outside:
            if _is_inside(self.address, address):
                raise BadInput(
                    f"{self.address} is inside {address}, where the agent could read it and sign "
                    "as you. Give --key a place elsewhere."
                )
        taken = Refused(f"{self.address} exists, and is left as it is. For another key, use --key.")
        if self.exists():
            raise taken
        self._prepare_storage()
        secret = passphrase()
        if len(secret) > _PASSPHRASE_BYTES:
            raise BadInput(f"the passphrase is over {_PASSPHRASE_BYTES:,} bytes. Shorten it.")
        key = SigningKey.generate()
        pem = key.to_pem(secret)
        self._storage.create(pem)
        stored = self._storage.read()
        if stored is None:
            raise Unavailable(f"{self.address} does not show the new key yet. Pin it in a moment.")
        if stored != pem:
            raise taken
        return key

    def load(self, passphrase: Passphrase) -> SigningKey:
        data = self._storage.read()
        if data is None:
            raise BadInput(
                f"there is no signing key at {self.address}. "
                "Name yours with --key or KEYTURN_KEY, or make one with `keyturn key new`."
            )
        try:
            return read_private_key(data, passphrase)
        except Malformed as error:
            raise BadInput(f"cannot sign with {self.address}: {error}.") from None

    def _prepare_storage(self) -> None:
        """Raise BadInput if a new key could not be kept safely. It is called before any is made."""


class _KeyInSsm(StoredKey):
    """A key in SSM, which is only as private as the KMS key that encrypts it."""

    def __init__(self, parameter: "Parameter", vault: "Vault | None") -> None:
        super().__init__(parameter)
        self._parameter = parameter
        self._vault = vault

    def warning(self) -> str | None:
        from keyturn.customer import kms_key

        return kms_key.warning_for(self._parameter)

    def _prepare_storage(self) -> None:
        from keyturn.customer import kms_key

        self._parameter.kms_key = kms_key.choose(self._parameter, self._vault)


class _File:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.address = str(path)
        self.place = f"a file on {socket.gethostname()}"

    def read(self) -> bytes | None:
        if not os.path.lexists(self._path):
            return None
        return files.read_given(self._path, limits.VAULT_ENTRY_BYTES)

    def create(self, value: bytes) -> None:
        try:
            files.make_directories(self._path.parent)
            with files.staged(self._path.parent, 0o600) as file:
                file.write(value)
                file.link(self._path)
        except OSError as error:
            raise BadInput(f"cannot write {self._path}: {error.strerror}. Check --key.") from None


def _is_inside(key: str, address: str) -> bool:
    if "://" in key:
        # Whatever the region or context: two contexts can be one cluster.
        name, root_name = (each.partition("?")[0].removesuffix("/") for each in (key, address))
        secrets = (f"{root_name}-identity", f"{root_name}-trust")
        return name in secrets or name.startswith(f"{root_name}/")
    root = files.path_in_address(address)
    return bool(root and Path(os.path.realpath(key)).is_relative_to(os.path.realpath(root)))
