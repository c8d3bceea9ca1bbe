"""A signing key that cannot be copied: a service holds it, and signs when it is asked to."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NoReturn, Protocol

from keyturn.customer.key_formats import Passphrase
from keyturn.errors import BadInput, Unavailable
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import MessageSigner, PublicKey


class SigningService(Protocol):
    """One key in an ssh-agent or in AWS KMS. A failed call raises a KeyturnError."""

    @property
    def address(self) -> str: ...

    @property
    def place(self) -> str: ...

    def how_to_make_a_key(self) -> str:
        """Return the shell commands that make such a key."""

    def public_key(self) -> PublicKey:
        """Ask for the key's public half."""

    def sign(self, key: PublicKey, message: bytes) -> bytes:
        """Ask for a signature by the key that `public_key` gave. It is not verified yet."""


class RemoteKey:
    """The `KeyPlace` of a key that a service holds."""

    def __init__(self, service: SigningService) -> None:
        self._service = service

    @property
    def address(self) -> str:
        return self._service.address

    @property
    def place(self) -> str:
        return self._service.place

    def warning(self) -> str | None:
        return None

    def exists(self) -> bool:
        """Return True, since no key can be made here. `load` says if there is none."""
        return True

    def create(self, passphrase: Passphrase, *, outside: Iterable[str]) -> NoReturn:
        """Raise BadInput, with the commands that make a key in the service."""
        raise BadInput(
            f"Keyturn cannot make a key at {self.address}. If yours is there, `keyturn key pin` "
            f"pins it. To make and pin one, run `{self._service.how_to_make_a_key()}`."
        )

    def load(self, passphrase: Passphrase) -> MessageSigner:
        """Fetch the public key. No passphrase is needed."""
        return _VerifyingSigner(self._service.public_key(), self._service)


@dataclass(frozen=True)
class _VerifyingSigner:
    """Signs through a service, and returns only a signature that verifies."""

    public: PublicKey
    service: SigningService

    def sign(self, message: bytes) -> bytes:
        signature = self.service.sign(self.public, message)
        try:
            self.public.verify(signature, message)
        except Malformed:
            raise Unavailable(
                f"the signature from {self.service.address} does not verify under "
                f"{self.public.fingerprint}, so it was not used. Check that this is still the key "
                "there, and try again."
            ) from None
        return signature
