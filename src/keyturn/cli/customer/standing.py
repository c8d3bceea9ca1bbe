"""What is true of a consent before it is signed, by the customer's own vault and agent."""

from contextlib import suppress

from keyturn.cli.customer import settings
from keyturn.cli.customer.access import credentials_in_words, reach_in_words, redaction_in_words
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.show import Row
from keyturn.customer import preconditions
from keyturn.customer.agent_view import reread_view
from keyturn.customer.asking import wait_for_view
from keyturn.errors import Unavailable
from keyturn.protocol.policy import ANYWHERE
from keyturn.protocol.request import Command
from keyturn.protocol.statements import Consent, OutputDecision, PreApproval
from keyturn.protocol.view import View
from keyturn.rules.advice import policy_in_force
from keyturn.rules.consents import is_reject

_LAG_SECONDS = 2
_POLICY_UNKNOWN = "not known, since your policy could not be read"


class Standing:
    """What a command gets, and the signatures and warnings that go with one unsigned consent.

    Making one raises Refused if the consent approves a revoked command.
    """

    def __init__(self, places: Places, consent: Consent, command: Command) -> None:
        self._consent = consent
        self._tier = command.template.tier
        view = places.view_if_any
        if view and view.appliance_id != command.appliance_id:
            view = None
        self._stage = "release" if isinstance(consent, OutputDecision) else "approval"
        if view and not (is_reject(consent) or isinstance(consent, PreApproval)):
            view = self._up_to_date(places, view, command)
        self._view = view
        self._needed = view.quorum_for(self._tier) if view else None
        self._signers = self._signers_in(view, command)
        self._policy = view.trust.policy if view and view.trust else None
        try:
            trust = settings.trust_in(places.vault)
        except Unavailable as error:
            self.warnings = [f"whether this key is pinned is unknown: {error}"]
            self._counts = True
            return
        preconditions.check_not_revoked(trust, consent)
        self.warnings = list(preconditions.warnings(trust, consent, command, view))
        self._needed = trust.quorum(self._tier)
        self._counts = consent.signer in trust.pinned
        self._policy = policy_in_force(trust.policy) if trust.policy else None

    def before_a_run(self) -> list[Row]:
        """Return the rows to show before a signature that lets a command run."""
        if self._view is None:
            credentials = (
                "not known, since your store holds no status from this agent. "
                "A tier restricts only through the credentials that you have set up for it"
            )
        else:
            credentials = credentials_in_words(self._tier, self._view.tiers[self._tier])
        redaction = redaction_in_words(self._policy.redact) if self._policy else _POLICY_UNKNOWN
        return [
            ("Credentials", credentials),
            ("Can connect", self._reach_in_words()),
            ("Redaction", redaction),
            *self.before_a_release(),
        ]

    def before_a_release(self) -> list[Row]:
        """Return the row that says how many signatures there are, and how many are needed."""
        needed = "an unknown number" if self._needed is None else self._needed
        if isinstance(self._consent, PreApproval):
            return [("Signatures", f"{needed} needed for each run, and this grant gives 1")]
        if self._signers is None:
            return [("Signatures", f"{needed} needed; how many there are so far is not known")]
        so_far = f"{len(self._signers)} of {needed} so far"
        if self._consent.signer in self._signers:
            return [("Signatures", f"{so_far}, and yours is already among them")]
        yours = f"yours makes {len(self._signers) + 1}" if self._counts else "yours does not count"
        return [("Signatures", f"{so_far}; {yours}")]

    def still_missing(self) -> str:
        """Return a sentence on the signatures that are missing after this one, or else ""."""
        if self._signers is None or self._needed is None:
            return ""
        signers = {*self._signers, self._consent.signer} if self._counts else self._signers
        missing = self._needed - len(signers)
        return f" It still needs {missing} more of your pinned keys." if missing > 0 else ""

    def _reach_in_words(self) -> str:
        if self._policy is None:
            return f"{_POLICY_UNKNOWN}. Without a network list, anywhere"
        reach = self._policy.reach(self._tier)
        words = reach_in_words(reach, self._view.tiers[self._tier] if self._view else None)
        if reach == ANYWHERE:
            return f"{words}, so it could send out what it reads without your release"
        # The list is the vault's, and only the agent can say that this vault is the one it reads.
        read = self._view.trust.policy if self._view and self._view.trust else None
        if read is None or read.reach(self._tier) != reach:
            return f"{words}, by your vault. Your agent has NOT confirmed that list"
        return words

    def _up_to_date(self, places: Places, view: View, command: Command) -> View:
        """Read the view again, and give a command that has only just got here time to show."""

        def is_listed(latest: View) -> bool:
            return self._signers_in(latest, command) is not None or latest.omitted > 0

        with suppress(Unavailable):
            view = reread_view(places.store, view.signer)
        return wait_for_view(places.store, view, _LAG_SECONDS, is_listed)

    def _signers_in(self, view: View | None, command: Command) -> set[str] | None:
        listed = view.find(command.cmd_id) if view else None
        return set(listed.signers) if listed and listed.stage == self._stage else None
