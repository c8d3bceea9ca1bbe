"""A vault in two Kubernetes Secrets, NAME-identity and NAME-trust."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from keyturn.cloud.kube import SecretValue, encode, secret_at, values_in
from keyturn.cloud.kube_api import Api, CallFailed, Json, NotFound, Verb
from keyturn.errors import BadInput
from keyturn.protocol import names
from keyturn.vault.base import VaultUnavailable

_NAME = re.compile(r"(?=.{1,253}$)[\w-]+(/(?!\.\.?$)[\w.-]+)?", re.ASCII)


class SecretsVault:
    def __init__(self, address: str) -> None:
        self.address = address
        try:
            secret_at(address)
        except BadInput as error:
            raise BadInput(f"KEYTURN_VAULT: {error}") from None
        self._trust = secret_at(address, "-trust")
        self._identity = SecretValue(f"{address}-identity", "identity")
        self._api = Api()

    def read_identity(self) -> bytes | None:
        with _as_vault():
            return self._identity.read()

    def create_identity(self, value: bytes) -> None:
        with _as_vault():
            self._identity.create(value)

    def read_trust(self) -> dict[str, bytes]:
        values = values_in(self._call_trust("get"))
        return {name: value for key, value in values.items() if (name := _name_of(key))}

    def write_trust(self, name: str, value: bytes) -> None:
        # A patch names one key, so it cannot undo another writer's.
        self._call_trust("patch", {"data": {_key_of(name): encode(value)}})

    def delete_trust(self, name: str) -> None:
        self._call_trust("patch", {"data": {_key_of(name): None}})

    def _call_trust(self, verb: Verb, body: Json | None = None) -> Json:
        with _as_vault():
            try:
                return self._api.call(verb, self._trust, body)
            except NotFound:
                # The chart makes it. So this is the wrong cluster, or the revocations are lost.
                namespace, name = self._trust.namespace, self._trust.name
                raise VaultUnavailable(
                    f"there is no Secret {name} in namespace {namespace}. Check KEYTURN_VAULT and "
                    "kubectl's current context. If it was deleted, restore it, or start afresh "
                    f"with `kubectl -n {namespace} create secret generic {name}`."
                ) from None


def _key_of(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise BadInput(f"{name!r} is not a name within trust/.")
    return name.replace("/", ".")


def _name_of(key: str) -> str | None:
    """None for a key that means nothing in a vault."""
    name = key.replace(".", "/", 1)
    known = name == names.POLICY or name.startswith((names.PINS, names.GRANTS, names.REVOKED))
    return name if known else None


@contextmanager
def _as_vault() -> Iterator[None]:
    try:
        yield
    except CallFailed as error:
        raise VaultUnavailable(str(error)) from None
