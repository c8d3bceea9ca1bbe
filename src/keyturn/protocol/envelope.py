"""DSSE envelopes. An `Envelope` is anyone's bytes; a `Signed` has been verified."""

from dataclasses import dataclass
from typing import Annotated, Generic, Literal, TypeVar
from weakref import WeakValueDictionary

from pydantic import Field

from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, digest
from keyturn.protocol.keys import MessageSigner, public_key
from keyturn.protocol.model import Base64, Fingerprint, Message, read_exact
from keyturn.protocol.statements import CONSENT_TYPES, LOG_TYPES, Consent, LogStatement, Statement

PAYLOAD_TYPE: Literal["application/vnd.keyturn.v1+json"] = "application/vnd.keyturn.v1+json"

S_co = TypeVar("S_co", bound=Statement, covariant=True)
S = TypeVar("S", bound=Statement)


class Signature(Message):
    """An Ed25519 signature, and the fingerprint of the key that is said to have made it."""

    keyid: Fingerprint
    sig: Base64


class Envelope(Message):
    """A statement and its signature as they travel. Nothing in it has been verified."""

    payload_type: Literal["application/vnd.keyturn.v1+json"]
    payload: Base64
    signatures: Annotated[list[Signature], Field(min_length=1, max_length=1)]


@dataclass(frozen=True)
class Signed(Generic[S_co]):
    """A statement that verifies under the key recorded in it. Whose key that is, is not known."""

    statement: S_co
    envelope: Envelope
    digest: str


# A cache of verified consents, by their exact bytes. A grant comes with every command and log entry
# that uses it, and a listing can bring it 1,000 times. The cache has no size: it forgets a consent
# when nothing else refers to it.
_verified_consents: WeakValueDictionary[tuple[bytes, str, bytes], Signed[Consent]]
_verified_consents = WeakValueDictionary()


def signed_bytes(payload: bytes) -> bytes:
    """Return the bytes that a signature covers: DSSE's pre-authentication encoding."""
    return b"DSSEv1 %d %s %d %s" % (len(PAYLOAD_TYPE), PAYLOAD_TYPE.encode(), len(payload), payload)


def wrap(payload: bytes, keyid: str, signature: bytes) -> Envelope:
    """Put a statement's bytes and a signature of them in an envelope."""
    signatures = [Signature(keyid=keyid, sig=signature)]
    return Envelope(payload_type=PAYLOAD_TYPE, payload=payload, signatures=signatures)


def sign(statement: S, key: MessageSigner) -> Signed[S]:
    """Sign a statement's canonical JSON."""
    payload = statement.canonical()
    envelope = wrap(payload, key.public.fingerprint, key.sign(signed_bytes(payload)))
    return Signed(statement, envelope, digest(payload))


def open_consent(envelope: Envelope) -> Signed[Consent]:
    """Verify a customer's statement (rule C1). Raises Malformed."""
    signature = envelope.signatures[0]
    cache_key = (envelope.payload, signature.keyid, signature.sig)
    consent = _verified_consents.get(cache_key)
    if consent is None:
        consent = _open(envelope, CONSENT_TYPES, limits.CONSENT_BYTES)
        _verified_consents[cache_key] = consent
    return consent


def open_log_statement(envelope: Envelope) -> Signed[LogStatement]:
    """Verify an appliance's statement. Raises Malformed."""
    return _open(envelope, LOG_TYPES, limits.STATEMENT_BYTES)


def _open(envelope: Envelope, types: dict[str, type[S]], limit: int) -> Signed[S]:
    statement = read_exact(envelope.payload, types, limit)
    key = public_key(statement.signer_key)
    signature = envelope.signatures[0]
    if not statement.signer == key.fingerprint == signature.keyid:
        raise Malformed("signer, signerKey and keyid are not all one key")
    key.verify(signature.sig, signed_bytes(envelope.payload))
    return Signed(statement, envelope, digest(envelope.payload))
