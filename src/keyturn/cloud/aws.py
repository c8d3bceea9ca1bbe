"""A secret kept in SSM Parameter Store, and a tier's credentials from STS."""

import os
import re
import time

from keyturn.cloud.aws_errors import CallFailed
from keyturn.cloud.aws_service import Service
from keyturn.errors import BadInput, Unavailable

# The standard tier's limits. A name may have 1,011 characters, less the start of its ARN.
_VALUE_BYTES = 4096
_NAME_CHARACTERS = 900
_NAME = re.compile(r"(?!/aws|/ssm)(/(?!\.\.?(/|$))[a-z0-9_.-]+){1,15}", re.ASCII | re.IGNORECASE)
# SSM does not promise that a new parameter shows at once.
SETTLING_PAUSES = (0.1, 0.2, 0.4, 0.8, 1.5, 2.0)

# STS gives no less, and no more to a caller that is itself a role.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 900, 3600


def parameter_name(address: str) -> str:
    """The `/NAME` in `ssm:///NAME`, if SSM would take it."""
    name = address.removeprefix("ssm://")
    if name == address or len(name) > _NAME_CHARACTERS or not _NAME.fullmatch(name):
        raise BadInput(
            f"{address!r} is not a name in SSM. Give ssm:///NAME, with three slashes: at most 15 "
            f"levels and {_NAME_CHARACTERS} characters of a-z A-Z 0-9 _ . -, "
            "not beginning with aws or ssm."
        )
    return name


def parameter_value(name: str, value: bytes) -> str:
    try:
        text = value.decode()
    except UnicodeDecodeError:
        text = ""
    if not text or len(value) > _VALUE_BYTES or re.search(r"\{\{.*\}\}", text, re.DOTALL):
        raise BadInput(
            f"SSM cannot hold this value in {name}. "
            f"Give 1 to {_VALUE_BYTES:,} bytes of UTF-8 text with no {{{{...}}}} in it."
        )
    return text


class Parameter:
    """One SecureString that is created once and never overwritten."""

    def __init__(self, address: str, kms_key: str | None) -> None:
        self.address = address
        self._name = parameter_name(address)
        self._key = {"KeyId": kms_key} if kms_key else {}
        self._just_created = False
        self.ssm = Service("ssm")

    def read(self) -> bytes | None:
        """None only if there is certainly no such parameter."""
        value = self._fetch()
        for pause in SETTLING_PAUSES:
            if value is None and self._just_created:
                time.sleep(pause)
                value = self._fetch()
        if value is None and self._just_created:
            self._just_created = False
            raise Unavailable(f"{self.address} was created, and does not show yet. Try again.")
        self._just_created = False
        return value

    def create(self, value: bytes) -> None:
        """Write it only if there is none. The caller reads back to learn which value stands."""
        try:
            self.ssm.call(
                "put_parameter",
                "Version",
                Name=self._name,
                Value=parameter_value(self._name, value),
                Type="SecureString",
                Tier="Standard",
                Overwrite=False,
                **self._key,
            )
        except CallFailed as failure:
            if failure.code != "ParameterAlreadyExists":
                raise Unavailable(f"cannot create {self.address}: {failure}") from None
        self._just_created = True

    def _fetch(self) -> bytes | None:
        try:
            return read_parameter(self.ssm, self._name)
        except CallFailed as failure:
            raise Unavailable(f"cannot read {self.address}: {failure}") from None


def read_parameter(ssm: Service, name: str) -> bytes | None:
    """Decrypted, which for a SecureString is a billed KMS call. Raises CallFailed."""
    try:
        reply = ssm.call("get_parameter", "Parameter", Name=name, WithDecryption=True)
    except CallFailed as failure:
        if failure.code == "ParameterNotFound":
            return None
        raise
    return str(reply["Parameter"]["Value"]).encode()


class Roles:
    def __init__(self) -> None:
        self._sts = Service("sts")

    def assume(self, role_arn: str, session_name: str, seconds: int) -> dict[str, str]:
        """A command's environment. The vendor sees a failure, so it names no role or account."""
        try:
            minted = self._sts.call(
                "assume_role",
                "Credentials",
                RoleArn=role_arn,
                RoleSessionName=session_name,
                DurationSeconds=min(max(seconds, _SHORTEST_SECONDS), _LONGEST_SECONDS),
            )["Credentials"]
        except CallFailed as failure:
            raise Unavailable(f"cannot assume the tier's role: {failure}") from None
        endpoints = {k: v for k, v in os.environ.items() if k.startswith("AWS_ENDPOINT_URL")}
        return endpoints | {
            "AWS_ACCESS_KEY_ID": minted["AccessKeyId"],
            "AWS_SECRET_ACCESS_KEY": minted["SecretAccessKey"],
            "AWS_SESSION_TOKEN": minted["SessionToken"],
            "AWS_REGION": self._sts.region,
            "AWS_DEFAULT_REGION": self._sts.region,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
