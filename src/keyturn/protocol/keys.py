"""Ed25519 keys and their fingerprints."""

from dataclasses import dataclass
from typing import Protocol

from cryptography.exceptions import (
    InternalError,
    InvalidSignature,
    InvalidTag,
    UnsupportedAlgorithm,
)
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from nacl.bindings import crypto_core_ed25519_is_valid_point

from keyturn.protocol.encoding import Malformed, digest, from_base64, to_base64

# Every Ed25519 SubjectPublicKeyInfo is these bytes and then the 32 of the point.
DER_PREFIX = bytes.fromhex("302a300506032b6570032100")
# The same in SSH's encoding.
SSH_PREFIX = b"\0\0\0\x0bssh-ed25519\0\0\0\x20"


@dataclass(frozen=True)
class PublicKey:
    """An Ed25519 public key. Making one of an unsound key raises Malformed."""

    der: bytes

    def __post_init__(self) -> None:
        if not self.der.startswith(DER_PREFIX) or len(self.der) != len(DER_PREFIX) + 32:
            raise Malformed("not an Ed25519 public key")
        # Under a small-order key, one fixed signature verifies for any message.
        if not crypto_core_ed25519_is_valid_point(self.der[-32:]):
            raise Malformed("an unsound Ed25519 key, under which anyone could sign")

    @property
    def fingerprint(self) -> str:
        """The key's name in statements and messages: `sha256:` and the digest of its DER."""
        return "sha256:" + digest(self.der)

    @property
    def text(self) -> str:
        """The key as statements carry it: its DER in base64."""
        return to_base64(self.der)

    @property
    def pem(self) -> bytes:
        """The key as a pin holds it."""
        return f"-----BEGIN PUBLIC KEY-----\n{self.text}\n-----END PUBLIC KEY-----\n".encode()

    def verify(self, signature: bytes, message: bytes) -> None:
        """Raise Malformed unless this key made the signature of the message."""
        try:
            Ed25519PublicKey.from_public_bytes(self.der[-32:]).verify(signature, message)
        except InvalidSignature:
            raise Malformed("the signature does not verify") from None


def public_key(text: str) -> PublicKey:
    """Read a key as statements carry it."""
    return PublicKey(from_base64(text))


class MessageSigner(Protocol):
    """Signs with one Ed25519 key, wherever its private half is."""

    @property
    def public(self) -> PublicKey:
        """The key under which its signatures verify."""

    def sign(self, message: bytes) -> bytes:
        """Return a signature of the message that verifies, or raise a KeyturnError."""


class SigningKey:
    """An Ed25519 private key in this process's memory. It is a `MessageSigner`."""

    def __init__(self, key: Ed25519PrivateKey) -> None:
        self._key = key
        self.public = PublicKey(DER_PREFIX + key.public_key().public_bytes_raw())

    @classmethod
    def generate(cls) -> "SigningKey":
        """Make a new, random key."""
        return cls(Ed25519PrivateKey.generate())

    @classmethod
    def from_pem(cls, pem: bytes, passphrase: bytes | None = None) -> "SigningKey":
        """Read a PKCS#8 key. Raises Malformed."""
        try:
            key = serialization.load_pem_private_key(pem, passphrase)
        except (InternalError, TypeError, ValueError, UnsupportedAlgorithm):
            raise Malformed("not a PEM private key, or the passphrase is wrong") from None
        if not isinstance(key, Ed25519PrivateKey):
            raise Malformed("not an Ed25519 key")
        return cls(key)

    @classmethod
    def from_openssh(cls, pem: bytes, passphrase: bytes | None = None) -> "SigningKey":
        """Read a key as `ssh-keygen` writes it. Raises Malformed."""
        try:
            key = serialization.load_ssh_private_key(pem, passphrase)
        except UnsupportedAlgorithm:
            raise Malformed(
                "its cipher is not supported. Change that with `ssh-keygen -p -Z aes256-ctr`"
            ) from None
        except (InvalidTag, TypeError, ValueError):
            raise Malformed("not a whole OpenSSH private key, or the passphrase is wrong") from None
        if not isinstance(key, Ed25519PrivateKey):
            raise Malformed("not an Ed25519 key")
        return cls(key)

    def to_pem(self, passphrase: bytes | None = None) -> bytes:
        """Write the key as PKCS#8, encrypted if there is a passphrase."""
        encryption: serialization.KeySerializationEncryption = serialization.NoEncryption()
        if passphrase:
            encryption = serialization.BestAvailableEncryption(passphrase)
        return self._key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption
        )

    def sign(self, message: bytes) -> bytes:
        """Return the 64 bytes of the message's signature."""
        return self._key.sign(message)
