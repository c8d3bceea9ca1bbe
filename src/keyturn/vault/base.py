"""What every vault does."""

from typing import Protocol

from keyturn import files
from keyturn.errors import BadInput, Unavailable


class VaultUnavailable(Unavailable):
    """A call failed. What the vault holds is unknown, which is never the same as empty."""


def checked_name(name: str) -> str:
    if not files.is_below(name) or name.count("/") > 1:
        raise BadInput(f"{name!r} is not a name within trust/.")
    return name


class Vault(Protocol):
    """Names are those below `trust/`, such as `pins/ops`. Every call may raise VaultUnavailable.

    A value longer than `limits.VAULT_ENTRY_BYTES` may come back cut, though still over that limit.
    """

    address: str

    def read_identity(self) -> bytes | None:
        """None only if there is certainly none."""

    def create_identity(self, value: bytes) -> None:
        """Write it only if there is none. The caller reads back to learn which one stands."""

    def read_trust(self) -> dict[str, bytes]:
        """All of `trust/`, afresh, or none of it. Values below `revoked/` mean nothing."""

    def write_trust(self, name: str, value: bytes) -> None: ...

    def delete_trust(self, name: str) -> None:
        """An entry that is not there is no error."""
