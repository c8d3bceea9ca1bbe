"""Ed25519 keys and their fingerprints."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from cryptography.exceptions import InternalError, InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from nacl.bindings import crypto_core_ed25519_is_valid_point

from keyturn.protocol.encoding import Malformed, digest, from_base64, to_base64

# Every Ed25519 SubjectPublicKeyInfo is these bytes and then the 32 of the point.
DER_PREFIX = bytes.fromhex("302a300506032b6570032100")


@dataclass(frozen=True)
class PublicKey:
    """A sound Ed25519 public key: no other kind can be made."""

    der: bytes

    def __post_init__(self) -> None:
        if not self.der.startswith(DER_PREFIX) or len(self.der) != len(DER_PREFIX) + 32:
            raise Malformed("not an Ed25519 public key")
        # Under a small-order key, one fixed signature verifies for any message.
        if not crypto_core_ed25519_is_valid_point(self.der[-32:]):
            raise Malformed("an unsound Ed25519 key, under which anyone could sign")

    @cached_property
    def fingerprint(self) -> str:
        return "sha256:" + digest(self.der)

    @property
    def text(self) -> str:
        return to_base64(self.der)

    @property
    def pem(self) -> bytes:
        return f"-----BEGIN PUBLIC KEY-----\n{self.text}\n-----END PUBLIC KEY-----\n".encode()

    def verify(self, signature: bytes, message: bytes) -> None:
        try:
            Ed25519PublicKey.from_public_bytes(self.der[-32:]).verify(signature, message)
        except InvalidSignature:
            raise Malformed("the signature does not verify") from None


@lru_cache(maxsize=256)
def public_key(text: str) -> PublicKey:
    """Read a key as statements carry it."""
    return PublicKey(from_base64(text))


class SigningKey:
    def __init__(self, key: Ed25519PrivateKey) -> None:
        self._key = key
        self.public = PublicKey(DER_PREFIX + key.public_key().public_bytes_raw())

    @classmethod
    def generate(cls) -> "SigningKey":
        return cls(Ed25519PrivateKey.generate())

    @classmethod
    def from_pem(cls, pem: bytes, passphrase: bytes | None = None) -> "SigningKey":
        try:
            key = serialization.load_pem_private_key(pem, passphrase)
        except (InternalError, TypeError, ValueError, UnsupportedAlgorithm):
            raise Malformed("not a PEM private key, or the passphrase is wrong") from None
        if not isinstance(key, Ed25519PrivateKey):
            raise Malformed("not an Ed25519 key")
        return cls(key)

    def to_pem(self, passphrase: bytes | None = None) -> bytes:
        encryption: serialization.KeySerializationEncryption = serialization.NoEncryption()
        if passphrase:
            encryption = serialization.BestAvailableEncryption(passphrase)
        return self._key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption
        )

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message)
