"""The customer's vault: the agent's identity, and what the customer trusts."""

from keyturn import files
from keyturn.errors import BadInput
from keyturn.vault.base import Vault, VaultUnavailable
from keyturn.vault.directory import DirectoryVault

__all__ = ["Vault", "VaultUnavailable", "default_vault", "open_vault"]


def default_vault() -> str:
    return (files.state_dir() / "vault").as_uri()


def open_vault(address: str) -> Vault:
    if root := files.path_in_address(address):
        return DirectoryVault(root)
    raise BadInput(f"KEYTURN_VAULT: {address!r} is not a vault's address. Give file:///DIR.")
