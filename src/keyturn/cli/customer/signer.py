"""The one place where a customer's key signs: after the statement is shown, and on a yes."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TypeVar

from keyturn.cli.console import confirm
from keyturn.cli.customer import settings, show
from keyturn.cli.customer.places import Places
from keyturn.customer.drafting import ConsentDrafter, default_approver
from keyturn.protocol.envelope import Signed, sign
from keyturn.protocol.statements import Consent

C = TypeVar("C", bound=Consent)


@dataclass(frozen=True)
class Signer:
    """Drafts and signs with the customer's key."""

    places: Places
    approver: str | None
    reason: str
    yes: bool

    def drafter(self) -> ConsentDrafter:
        """Return a drafter of consents for this key, dated now."""
        approver = self.approver or default_approver()
        return ConsentDrafter(self.places.key.public, approver, self.reason, datetime.now(UTC))

    def sign(self, consent: C, question: str, warnings: list[str]) -> Signed[C]:
        """Show the consent and the warnings, ask the question, and sign on a yes."""
        show.statement(consent)
        for warning in warnings:
            settings.warn(warning)
        confirm(question, yes=self.yes)
        return sign(consent, self.places.key)
