"""A vault in SSM Parameter Store."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from keyturn.cloud.aws import Parameter, parameter_name, parameter_value, read_parameter
from keyturn.cloud.aws_errors import CallFailed
from keyturn.errors import Unavailable
from keyturn.protocol import names
from keyturn.vault.base import VaultUnavailable, checked_name

# No pin, grant or policy reads like this, so the entry is reported and allows nothing.
_UNREADABLE = b"(unreadable)"
# How soon a mended IAM or key policy takes effect.
DENIAL_SECONDS = 300

# Not structlog, which prints to stdout in the customer's commands.
logger = logging.getLogger(__name__)


class _Decrypted(NamedTuple):
    listed: dict[str, Any]
    """The parameter as the listing showed it: its ciphertext, version and date."""
    value: bytes
    good_until: float = math.inf


class SsmVault:
    def __init__(self, address: str, kms_key: str | None) -> None:
        self.address = address
        self._root = address.removesuffix("/")
        self._trust = parameter_name(self._root) + "/trust"
        self._identity = Parameter(f"{self._root}/identity", kms_key)
        self._ssm = self._identity.ssm
        self._decrypted: dict[str, _Decrypted] = {}

    def read_identity(self) -> bytes | None:
        with self._trying("read the identity"):
            return self._identity.read()

    def create_identity(self, value: bytes) -> None:
        with self._trying("write the identity"):
            self._identity.create(value)

    def read_trust(self) -> dict[str, bytes]:
        # Not decrypted here: each cycle would pay for KMS, and one foreign key would fail it all.
        pages = self._ssm.pages(
            "get_parameters_by_path",
            "Parameters",
            "NextToken",
            Path=self._trust,
            Recursive=True,
            WithDecryption=False,
        )
        with self._trying("read trust/"):
            listed = {
                each["Name"].removeprefix(f"{self._trust}/"): each
                for page in pages
                for each in page["Parameters"]
            }
            self._decrypted = {k: v for k, v in self._decrypted.copy().items() if k in listed}
            return {name: self._value(name, each) for name, each in listed.items()}

    def write_trust(self, name: str, value: bytes) -> None:
        path = self._path(name)
        if name.startswith(names.REVOKED):
            # Any value revokes, but SSM holds no empty one.
            value = value or b"revoked"
        text = parameter_value(path, value)
        with self._trying(f"write trust/{name}"):
            self._ssm.call(
                "put_parameter",
                "Version",
                Name=path,
                Value=text,
                Type="String",
                Tier="Standard",
                Overwrite=True,
            )

    def delete_trust(self, name: str) -> None:
        with self._trying(f"delete trust/{name}"):
            try:
                self._ssm.call("delete_parameter", Name=self._path(name))
            except CallFailed as failure:
                if failure.code != "ParameterNotFound":
                    raise

    def _path(self, name: str) -> str:
        return parameter_name(f"{self._root}/trust/{checked_name(name)}")

    def _value(self, name: str, listed: dict[str, Any]) -> bytes:
        if name.count("/") > 1:
            # `delete_trust` could not take such a pin away, so it must not count.
            return _UNREADABLE
        if listed["Type"] != "SecureString":
            return str(listed["Value"]).encode()
        if name.startswith(names.REVOKED):
            return b""
        known = self._decrypted.get(name)
        if not known or known.listed != listed or known.good_until <= time.monotonic():
            known = self._decrypted[name] = self._decrypt(listed)
        return known.value

    def _decrypt(self, listed: dict[str, Any]) -> _Decrypted:
        name = listed["Name"]
        try:
            value = read_parameter(self._ssm, name)
        except CallFailed as failure:
            if not failure.code.startswith(("AccessDenied", "InvalidKeyId", "KMS")):
                raise
            logger.warning("cannot decrypt %s: %s Or store it as a String.", name, failure)
            return _Decrypted(listed, _UNREADABLE, time.monotonic() + DENIAL_SECONDS)
        if value is None:
            raise Unavailable(f"{name} changed while it was read. Try again.")
        return _Decrypted(listed, value)

    @contextmanager
    def _trying(self, action: str) -> Iterator[None]:
        try:
            yield
        except CallFailed as failure:
            raise VaultUnavailable(f"cannot {action} in {self.address}: {failure}") from None
        except Unavailable as error:
            raise VaultUnavailable(str(error)) from None
