"""A vault in two Kubernetes Secrets, NAME-identity and NAME-trust."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from keyturn.cloud.kube import SecretValue, secret_values, to_base64
from keyturn.cloud.kube_address import KubeAddress
from keyturn.cloud.kube_api import KubeApi, KubeCallFailed, KubeNotFound, KubeObject
from keyturn.errors import BadInput
from keyturn.protocol import names
from keyturn.vault.base import VaultUnavailable

_NAME = re.compile(r"(?=.{1,253}$)[\w-]+(/(?!\.\.?$)[\w.-]+)?", re.ASCII)


class SecretsVault:
    """A `Vault` at k8s://NAMESPACE/NAME. The entry `pins/ops` is the Secret's key `pins.ops`."""

    entries_per_call = 10_000

    def __init__(self, address: str) -> None:
        self.address = address
        try:
            where = KubeAddress.parse(address)
        except BadInput as error:
            raise BadInput(f"KEYTURN_VAULT: {error}") from None
        self._trust = KubeObject("secrets", where.namespace, f"{where.name}-trust")
        self._api = KubeApi.of(where.context)
        identity = replace(where, name=f"{where.name}-identity")
        self._identity = SecretValue(str(identity), "identity", self._api)

    @property
    def place(self) -> str:
        """Which cluster, context and namespace the vault is in, in words."""
        return self._api.place(self._trust.namespace)

    def read_identity(self) -> bytes | None:
        with _raising_vault_unavailable():
            return self._identity.read()

    def create_identity(self, value: bytes) -> None:
        with _raising_vault_unavailable():
            self._identity.create(value)

    def read_trust(self) -> dict[str, bytes]:
        """Read the trust Secret. If there is none, the vault is unavailable and not empty."""
        with self._using_trust_secret():
            secret = self._api.read_secret(self._trust)
        entries = {}
        for key, value in secret_values(secret).items():
            name = _name_of(key)
            if name is not None:
                entries[name] = value
        return entries

    def read_trust_if_short(self) -> dict[str, bytes]:
        """Read the trust Secret, which takes one call and holds at most 1 MiB."""
        return self.read_trust()

    def read_entries(self, wanted: Sequence[str]) -> dict[str, bytes]:
        entries = self.read_trust()
        return {name: entries[name] for name in wanted if name in entries}

    def list_trust(self, folder: str) -> Iterator[dict[str, bytes]]:
        yield {name: value for name, value in self.read_trust().items() if name.startswith(folder)}

    def write_trust(self, name: str, value: bytes) -> None:
        """Patch the entry's one key, which cannot undo another writer's change."""
        with self._using_trust_secret():
            self._api.patch_secret(self._trust, _key_of(name), to_base64(value))

    def delete_trust(self, name: str) -> None:
        with self._using_trust_secret():
            self._api.patch_secret(self._trust, _key_of(name), None)

    @contextmanager
    def _using_trust_secret(self) -> Iterator[None]:
        with _raising_vault_unavailable():
            try:
                yield
            except KubeNotFound:
                # The chart makes it. So this is the wrong cluster, or the revocations are lost.
                name = self._trust.name
                create = self._api.kubectl(
                    f"-n {self._trust.namespace} create secret generic {name}"
                )
                raise VaultUnavailable(
                    f"there is no Secret {name} in {self.place}. Check KEYTURN_VAULT and its "
                    f"context. If it was deleted, restore it, or start afresh with `{create}`."
                ) from None


def _key_of(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise BadInput(f"{name!r} is not a name within trust/.")
    return name.replace("/", ".")


def _name_of(key: str) -> str | None:
    """Return the entry's name for a Secret's key, or None if the key means nothing in a vault."""
    name = key.replace(".", "/", 1)
    is_in_folder = name.startswith((names.PINS, names.GRANTS, names.REVOKED))
    return name if is_in_folder or name in (names.POLICY, names.QUESTIONS) else None


@contextmanager
def _raising_vault_unavailable() -> Iterator[None]:
    try:
        yield
    except KubeCallFailed as error:
        raise VaultUnavailable(str(error)) from None
