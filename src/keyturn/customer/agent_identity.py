"""What a customer's command can learn of the agent's identity. No private key is fetched for it."""

import os
from typing import TYPE_CHECKING, cast

from keyturn import files
from keyturn.errors import Unavailable
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.model import Message
from keyturn.vault import Vault

if TYPE_CHECKING:
    from keyturn.cloud.aws import Parameter
    from keyturn.vault.ssm import SsmVault


class _Identity(Message):
    private_key: str


def exists(vault: Vault) -> bool | None:
    """Say whether the vault holds an identity, or return None if that cannot be learned.

    Kubernetes is not asked. There a vault in the wrong cluster fails for want of its Secrets.
    """
    if folder := files.path_in_address(vault.address):
        return os.path.lexists(folder / "identity")
    parameter = in_ssm(vault)
    try:
        return parameter.describe().exists if parameter else None
    except Unavailable:
        return None


def fingerprint(vault: Vault) -> str | None:
    """Return the fingerprint of a directory vault's agent, if this user may read its identity.

    Any other vault would send the agent's private key to this machine, so it is not asked.
    """
    if not files.path_in_address(vault.address):
        return None
    try:
        identity = _Identity.from_json(vault.read_identity() or b"")
        return SigningKey.from_pem(identity.private_key.encode()).public.fingerprint
    except (Malformed, Unavailable):
        return None


def in_ssm(vault: Vault) -> "Parameter | None":
    """Return the identity's parameter, or None if the vault is not in SSM."""
    return cast("SsmVault", vault).identity if vault.address.startswith("ssm://") else None
