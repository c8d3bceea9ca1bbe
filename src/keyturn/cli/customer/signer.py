"""The one place where a customer's key signs: after the statement is shown, and on a yes."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import TypeVar

from keyturn.cli.console import confirm
from keyturn.cli.customer import settings, show
from keyturn.customer.consents import Author, default_approver
from keyturn.protocol.envelope import Signed, sign
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.statements import Consent

C = TypeVar("C", bound=Consent)


@dataclass(frozen=True)
class Signer:
    key_address: str | None
    approver: str | None
    reason: str
    yes: bool

    def author(self) -> Author:
        approver = self.approver or default_approver()
        return Author(self._key.public, approver, self.reason, datetime.now(UTC))

    def sign(self, consent: C, question: str, warnings: list[str]) -> Signed[C]:
        show.statement(consent)
        for warning in warnings:
            settings.warn(warning)
        confirm(question, yes=self.yes)
        return sign(consent, self._key)

    @cached_property
    def _key(self) -> SigningKey:
        return settings.key_at(self.key_address).load(settings.passphrase)
