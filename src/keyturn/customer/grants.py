"""The grants in the vault, with their terms and what the customer's own log knows of each."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal, NamedTuple

from keyturn.customer.all_logs import all_entries
from keyturn.protocol.envelope import Signed, open_consent
from keyturn.protocol.model import is_id
from keyturn.protocol.request import Tier
from keyturn.protocol.statements import CommandApproval, Consent, PreApproval
from keyturn.protocol.view import KnownGrant
from keyturn.rules.trust import Trust
from keyturn.store import Store

GrantStatus = Literal["on", "revoked", "expired", "used-up", "key-not-pinned", "wrong-digest"]


class Terms(NamedTuple):
    """What a customer signed, and the tier of the template that it covers."""

    grant: PreApproval
    tier: Tier


@dataclass
class GrantFacts:
    """What is known of the grants beyond the vault, which holds only their digests."""

    terms: dict[str, dict[str, Terms]] = field(default_factory=dict)
    """By grantId, and then by payload digest."""
    runs: Counter[tuple[str, str]] | None = None
    """By applianceId and grantId. None if the log was not read."""

    def add_copies(self, copies: Iterable[KnownGrant]) -> None:
        """Learn the terms of grants that may not have run yet."""
        for copy in copies:
            self._learn(open_consent(copy.envelope), copy.tier)

    def add_logs(self, store: Store) -> None:
        """Read every log in the store, and count each grant's runs."""
        runs: Counter[tuple[str, str]] = Counter()
        for logged in all_entries(store):
            approval = logged.statement
            is_run = isinstance(approval, CommandApproval) and approval.decision == "approve"
            if is_run and logged.request:
                tier = logged.request.command.template.tier
                grant_ids = {self._learn(consent, tier) for consent in logged.basis}
                runs.update((approval.appliance_id, id_) for id_ in grant_ids if id_)
        self.runs = runs

    def _learn(self, consent: Signed[Consent], tier: Tier) -> str | None:
        grant = consent.statement
        if not isinstance(grant, PreApproval):
            return None
        self.terms.setdefault(grant.grant_id, {})[consent.digest] = Terms(grant, tier)
        return grant.grant_id


@dataclass(frozen=True)
class ListedGrant:
    """One row of `keyturn grants`."""

    grant_id: str
    status: GrantStatus
    terms: Terms | None = None
    runs_used: int | None = None
    """None if the log could not be read."""
    keys_missing: int = 0
    """How many more keys the quorum asks for than have a grant in force for this template."""

    @property
    def runs_left(self) -> int | None:
        """How many more runs it allows, or None if that is unknown."""
        if self.terms is None or self.runs_used is None:
            return None
        return max(0, self.terms.grant.max_runs - self.runs_used)


def list_grants(trust: Trust, facts: GrantFacts, now: datetime) -> list[ListedGrant]:
    """Describe each grant that is switched on or revoked."""
    revoked = {name for name in trust.revoked if is_id("grant", name)}
    listed = [_describe(id_, trust, facts, now) for id_ in sorted({*trust.grants, *revoked})]
    in_force = [each.terms.grant for each in listed if each.terms and each.status == "on"]
    return [replace(each, keys_missing=_keys_missing(each, in_force, trust)) for each in listed]


def _describe(grant_id: str, trust: Trust, facts: GrantFacts, now: datetime) -> ListedGrant:
    is_revoked = grant_id in trust.revoked
    if grant_id not in facts.terms:
        runs_used = None if facts.runs is None else 0
        return ListedGrant(grant_id, "revoked" if is_revoked else "on", runs_used=runs_used)
    versions = facts.terms[grant_id]
    switched_on = versions.get(trust.grants.get(grant_id, ""))
    terms = switched_on or next(reversed(versions.values()))
    grant = terms.grant
    runs = None if facts.runs is None else facts.runs[grant.appliance_id, grant_id]
    faults: dict[GrantStatus, bool] = {
        "revoked": is_revoked,  # C5
        "wrong-digest": switched_on is None,  # C5
        "key-not-pinned": grant.signer not in trust.pinned,  # C2
        "expired": grant.expires_at <= now,  # C6
        "used-up": runs is not None and runs >= grant.max_runs,  # C7
    }
    status: GrantStatus = next((fault for fault, applies in faults.items() if applies), "on")
    return ListedGrant(grant_id, status, terms, runs)


def _keys_missing(listed: ListedGrant, in_force: list[PreApproval], trust: Trust) -> int:
    if listed.terms is None or listed.status != "on":
        return 0
    grant, tier = listed.terms
    signers = {
        other.signer
        for other in in_force
        if (other.appliance_id, other.template_sha256)
        == (grant.appliance_id, grant.template_sha256)
    }
    return max(0, (trust.quorum(tier) or 1) - len(signers))
