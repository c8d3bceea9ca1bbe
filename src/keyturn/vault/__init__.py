"""The customer's vault: the agent's identity, and what the customer trusts."""

from keyturn import files
from keyturn.errors import BadInput
from keyturn.vault.base import Vault, VaultUnavailable
from keyturn.vault.directory import DirectoryVault

__all__ = ["Vault", "VaultUnavailable", "default_vault", "open_vault"]


def default_vault() -> str:
    return (files.state_dir() / "vault").as_uri()


def open_vault(address: str, kms_key: str | None = None) -> Vault:
    """`kms_key` encrypts a new identity in SSM. Each cloud's library loads only when chosen."""
    if root := files.path_in_address(address):
        return DirectoryVault(root)
    if address.startswith("ssm://"):
        from keyturn.vault.ssm import SsmVault

        return SsmVault(address, kms_key)
    if address.startswith("k8s://"):
        from keyturn.vault.secrets import SecretsVault

        return SecretsVault(address)
    raise BadInput(
        f"KEYTURN_VAULT: {address!r} is not a vault's address. "
        "Give file:///DIR, ssm:///PREFIX or k8s://NAMESPACE/NAME."
    )
