"""DSSE envelopes. An `Envelope` is anyone's bytes; a `Signed` has been verified."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Generic, Literal, TypeVar

from pydantic import Field

from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, digest
from keyturn.protocol.keys import SigningKey, public_key
from keyturn.protocol.model import Base64, Fingerprint, Message, read_exact
from keyturn.protocol.statements import CONSENT_TYPES, LOG_TYPES, Consent, LogStatement, Statement

PAYLOAD_TYPE: Literal["application/vnd.keyturn.v1+json"] = "application/vnd.keyturn.v1+json"

S_co = TypeVar("S_co", bound=Statement, covariant=True)
S = TypeVar("S", bound=Statement)


class Signature(Message):
    keyid: Fingerprint
    sig: Base64


class Envelope(Message):
    payload_type: Literal["application/vnd.keyturn.v1+json"]
    payload: Base64
    signatures: Annotated[list[Signature], Field(min_length=1, max_length=1)]


@dataclass(frozen=True)
class Signed(Generic[S_co]):
    """A statement that verifies under the key recorded in it. Whose key that is, is not known."""

    statement: S_co
    envelope: Envelope
    digest: str


def signed_bytes(payload: bytes) -> bytes:
    """DSSE's pre-authentication encoding: what the signature is over."""
    return b"DSSEv1 %d %s %d %s" % (len(PAYLOAD_TYPE), PAYLOAD_TYPE.encode(), len(payload), payload)


def wrap(payload: bytes, keyid: str, signature: bytes) -> Envelope:
    signatures = [Signature(keyid=keyid, sig=signature)]
    return Envelope(payload_type=PAYLOAD_TYPE, payload=payload, signatures=signatures)


def sign(statement: S, key: SigningKey) -> Signed[S]:
    payload = statement.canonical()
    envelope = wrap(payload, key.public.fingerprint, key.sign(signed_bytes(payload)))
    return Signed(statement, envelope, digest(payload))


def open_consent(envelope: Envelope) -> Signed[Consent]:
    """Rule C1. Raises Malformed."""
    signature = envelope.signatures[0]
    return _open_consent(envelope.payload, signature.keyid, signature.sig)


def open_log_statement(envelope: Envelope) -> Signed[LogStatement]:
    signature = envelope.signatures[0]
    return _open_log_statement(envelope.payload, signature.keyid, signature.sig)


# One grant comes with every command of its template: it is verified, and held, once.
@lru_cache(maxsize=256)
def _open_consent(payload: bytes, keyid: str, signature: bytes) -> Signed[Consent]:
    return _open(wrap(payload, keyid, signature), CONSENT_TYPES, limits.CONSENT_BYTES)


# Every poll's reply shows the newest statement again.
@lru_cache(maxsize=64)
def _open_log_statement(payload: bytes, keyid: str, signature: bytes) -> Signed[LogStatement]:
    return _open(wrap(payload, keyid, signature), LOG_TYPES, limits.STATEMENT_BYTES)


def _open(envelope: Envelope, types: dict[str, type[S]], limit: int) -> Signed[S]:
    statement = read_exact(envelope.payload, types, limit)
    key = public_key(statement.signer_key)
    signature = envelope.signatures[0]
    if not statement.signer == key.fingerprint == signature.keyid:
        raise Malformed("signer, signerKey and keyid are not all one key")
    key.verify(signature.sig, signed_bytes(envelope.payload))
    return Signed(statement, envelope, digest(envelope.payload))
