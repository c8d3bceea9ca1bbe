"""An Ed25519 key in AWS KMS, at awskms:///ARN, awskms:///alias/NAME or awskms:///KEY_ID."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from keyturn.cloud.aws_address import split_region, with_region
from keyturn.cloud.aws_client import AwsCallFailed, AwsConnection, aws_call
from keyturn.errors import BadInput, Unavailable
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import PublicKey
from keyturn.text import visible

_SCHEME = "awskms:///"
_KEY_SPEC = "ECC_NIST_EDWARDS25519"
_KEY_USAGE = "SIGN_VERIFY"
# With a RAW message this is plain Ed25519. ED25519_PH_SHA_512 is another scheme.
_ALGORITHM = "ED25519_SHA_512"
_MESSAGE_BYTES = 4096

_ID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|mrk-[0-9a-f]{32}"
_ALIAS = r"alias/[A-Za-z0-9/_-]{1,250}"
_ARN = re.compile(
    r"arn:aws[a-z-]{0,20}:kms:(?P<region>[a-z]{2,8}(?:-[a-z]{1,16}){1,3}-[0-9]{1,2}):"
    rf"(?P<account>[0-9]{{12}}):(?P<name>key/[A-Za-z0-9-]{{1,64}}|{_ALIAS})"
)
_NOT_ED25519 = f"it is not a key of spec {_KEY_SPEC} for {_KEY_USAGE}"


class KmsSigningKey:
    """One KMS key that signs. It needs no credentials until it is used.

    Its region is the ARN's, or else that of the address's `?region=`, or else the environment's.
    """

    def __init__(self, address: str) -> None:
        self._base, self._named_region = split_region(address)
        self._key_id = self._base.removeprefix(_SCHEME)
        self._arn = _ARN.fullmatch(self._key_id)
        if not self._arn and not re.fullmatch(f"{_ID}|{_ALIAS}", self._key_id):
            raise BadInput(
                "this is not a KMS key's address. Give awskms:///ARN, awskms:///alias/NAME or "
                "awskms:///KEY_ID, with three slashes."
            )
        if self._arn:
            if self._named_region not in (None, self._arn["region"]):
                raise BadInput(f"{address} names two regions. Leave out ?region=")
            self._named_region = self._arn["region"]

    @property
    def address(self) -> str:
        """The address, with its region."""
        return self._base if self._arn else with_region(self._base, self._region)

    @property
    def place(self) -> str:
        """Which account and region the key is in, in words."""
        if self._arn:
            return f"region {self._region} of AWS account {self._arn['account']}"
        return self._aws.place

    def how_to_make_a_key(self) -> str:
        """Return the shell commands that make and pin such a key, under this alias if it is one."""
        make = (
            f"key=$(aws kms create-key --region {self._region} --key-spec {_KEY_SPEC} "
            f"--key-usage {_KEY_USAGE} --query KeyMetadata.Arn --output text)"
        )
        name = self._arn["name"] if self._arn else self._key_id
        if not name.startswith("alias/"):
            return f'{make} && keyturn key pin --key "{_SCHEME}$key"'
        return (
            f"{make} && aws kms create-alias --region {self._region} --alias-name {name} "
            f"--target-key-id \"$key\" && keyturn key pin --key '{self.address}'"
        )

    def public_key(self) -> PublicKey:
        """Fetch the key's public half. Raises BadInput if the key is of another kind."""
        with self._calling("kms:GetPublicKey"):
            reply = self._aws.client.get_public_key(KeyId=self._key_id)
        spec = reply.get("KeySpec")
        usage = reply.get("KeyUsage")
        if (spec, usage) != (_KEY_SPEC, _KEY_USAGE):
            found = visible(f"{spec} for {usage}"[:80])
            raise self._unusable(f"{_NOT_ED25519}, but {found}. Name one that is")
        try:
            return PublicKey(reply["PublicKey"])
        except Malformed as error:
            raise self._unusable(f"what KMS gave is {error}. Check AWS_ENDPOINT_URL") from None

    def sign(self, key: PublicKey, message: bytes) -> bytes:
        """Have KMS sign. By now an alias may name another key than `key`, so verify the result."""
        if len(message) > _MESSAGE_BYTES:
            raise BadInput(
                f"the statement to sign is {len(message):,} bytes, and KMS signs at most "
                f"{_MESSAGE_BYTES:,}. Shorten --reason, --approver or a --constraint."
            )
        with self._calling("kms:Sign"):
            reply = self._aws.client.sign(
                KeyId=self._key_id, Message=message, MessageType="RAW", SigningAlgorithm=_ALGORITHM
            )
        return bytes(reply["Signature"])

    @cached_property
    def _aws(self) -> AwsConnection:
        return AwsConnection("kms", self._named_region)

    @property
    def _region(self) -> str:
        return self._named_region or self._aws.region

    @contextmanager
    def _calling(self, action: str) -> Iterator[None]:
        try:
            with aws_call(action):
                yield
        except AwsCallFailed as failure:
            if fault := self._fault_of_the_key(failure.code):
                raise self._unusable(fault) from None
            raise Unavailable(f"cannot sign with {self.address}: {failure}") from None
        except (AttributeError, TypeError, ValueError):
            # botocore's parser raises these for JSON of another shape, and for bad base64.
            raise Unavailable(
                f"the answer to {action} is not KMS's. Check the proxy and AWS_ENDPOINT_URL."
            ) from None

    def _fault_of_the_key(self, code: str) -> str | None:
        match code:
            case "NotFoundException" | "InvalidArnException":
                return f"there is no such key in {self.place}. Check --key and AWS_PROFILE"
            case "DisabledException":
                return "the key is disabled. Enable it with `aws kms enable-key`, or name another"
            case "KMSInvalidStateException":
                return (
                    "the key is in a state that cannot sign, such as pending deletion. "
                    "`aws kms describe-key` shows which"
                )
            case "UnsupportedOperationException" | "InvalidKeyUsageException":
                return f"{_NOT_ED25519}. Name one that is"
        return None

    def _unusable(self, fault: str) -> BadInput:
        return BadInput(f"cannot sign with {self.address}: {fault}.")
