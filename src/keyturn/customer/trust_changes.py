"""Switching grants on, revoking, pausing and changing the policy, all without the vendor."""

import json
from typing import Any, cast

from keyturn.cloud.aws_limits import SSM_PARAMETER_BYTES
from keyturn.errors import BadInput, Refused
from keyturn.protocol import limits, names
from keyturn.protocol.encoding import Malformed, load_json
from keyturn.protocol.envelope import Signed
from keyturn.protocol.model import is_id
from keyturn.protocol.policy import read_policy
from keyturn.protocol.statements import PreApproval
from keyturn.vault import Vault

ID_FORM = (
    "an ID is grant- or cmd- and then 32 hex digits. `keyturn pending` and `keyturn grants` list "
    "them, and `keyturn reject` takes a link."
)


def switch_on(vault: Vault, grant: Signed[PreApproval]) -> None:
    """Put a grant's digest in the vault. Without that, the agent ignores the grant."""
    vault.write_trust(names.GRANTS + grant.statement.grant_id, f"{grant.digest}\n".encode())


def revoke(vault: Vault, identifier: str) -> None:
    """Revoke a grantId or a cmdId. A grant is also switched off."""
    if not (is_id("grant", identifier) or is_id("cmd", identifier)):
        raise BadInput(ID_FORM)
    # The revocation goes first, since it holds even if the deletion fails. Some vaults refuse "".
    vault.write_trust(names.REVOKED + identifier, b"revoked\n")
    if is_id("grant", identifier):
        vault.delete_trust(names.GRANTS + identifier)


def set_paused(vault: Vault, paused: bool) -> bool:
    """Pause or resume, and return whether that changed anything. The rest of the policy is kept."""
    fields = read_policy_fields(vault)
    if fields.get("paused", False) == paused:
        return False
    write_policy(vault, fields | {"paused": paused})
    return True


def read_policy_fields(vault: Vault) -> dict[str, Any]:
    """Return the policy's fields as they are stored. Raises Refused if it is unreadable."""
    data = vault.read_trust().get(names.POLICY)
    try:
        read_policy(data)
    except Malformed as error:
        raise Refused(
            f"trust/policy in {vault.address} is unreadable ({error}), and is left as it is. "
            "Nothing runs and nothing is released until you mend it."
        ) from None
    return {} if data is None else cast(dict[str, Any], load_json(data))


def write_policy(vault: Vault, fields: dict[str, Any]) -> None:
    """Replace the policy."""
    vault.write_trust(names.POLICY, _as_stored(fields))


def check_policy_fits(vault: Vault, fields: dict[str, Any]) -> None:
    """Raise BadInput unless the vault has room for this policy, and for a later pause in it."""
    limit = SSM_PARAMETER_BYTES if vault.address.startswith("ssm://") else limits.VAULT_ENTRY_BYTES
    size = len(_as_stored(fields | {"paused": False}))
    if size > limit:
        raise BadInput(
            f"that policy takes {size:,} bytes, and {vault.address} holds {limit:,}. "
            "Use a wildcard or a network in the place of several hosts, or shorter patterns."
        )


def _as_stored(fields: dict[str, Any]) -> bytes:
    return f"{json.dumps(fields)}\n".encode()
