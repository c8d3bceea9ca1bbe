"""Rules D1 to D9, for a command and for its release."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from keyturn.protocol import limits
from keyturn.protocol.codes import Code
from keyturn.protocol.envelope import Signed
from keyturn.protocol.request import Tier
from keyturn.protocol.statements import Consent, Decision, OutputDecision, PreApproval
from keyturn.rules.consents import (
    Situation,
    check_for_command,
    check_for_release,
    check_standing,
    is_reject,
)
from keyturn.rules.offer import Offer, OfferedConsent
from keyturn.rules.progress import Progress

Checked = tuple[OfferedConsent, Code | None]


@dataclass(frozen=True)
class Ruling:
    """A decision to log, and the consents that it rests on."""

    decision: Decision
    basis: tuple[Signed[Consent], ...]


@dataclass(frozen=True)
class Hold:
    """Nothing is to be done now. `consents` has the code of each one that did not count."""

    code: Code
    consents: tuple[Code, ...] = ()


def decide_command(offer: Offer, at: Situation) -> Ruling | Hold | None:
    """None means that the log has already decided."""
    request = offer.request
    if request is None:  # D1
        return Hold(Code.BAD_REQUEST)
    command = request.command
    if (command.install_id, command.appliance_id) != (at.install_id, at.appliance_id):  # D2
        return Hold(Code.WRONG_APPLIANCE)
    if at.history.find(command.cmd_id):  # D3
        return None
    if command.expires_at <= at.now:  # D4
        return Hold(Code.EXPIRED)
    if command.created_at - at.now > limits.CLOCK_SKEW:  # D4
        return Hold(Code.CLOCK_SKEW)
    checked = [
        (consent, check_for_command(consent, request, at) if consent else Code.BAD_SIGNATURE)
        for consent in offer.consents
    ]
    tier = command.template.tier
    gate = start_gate(command.cmd_id, tier, offer.cancel, at)
    return _conclude(checked, gate, Code.AWAITING_APPROVAL)


def decide_release(
    progress: Progress, release_sha256: str, consents: Sequence[OfferedConsent], at: Situation
) -> Ruling | Hold:
    """For a command whose output is logged and neither released nor withheld."""
    checked: list[Checked] = []
    for consent in consents:
        if consent is None:
            checked.append((None, Code.BAD_SIGNATURE))
        elif isinstance(consent.statement, OutputDecision):
            code = check_for_release(consent.statement, progress.cmd_id, release_sha256, at)
            checked.append((consent, code))
    checked += [(grant, check_standing(grant, at)) for grant in progress.release_grants]
    gate = _gate(progress.cmd_id, progress.tier, False, at)
    return _conclude(checked, gate, Code.AWAITING_RELEASE)


def may_hand_over(offer: Offer, at: Situation) -> bool:
    """Whether to answer `wantOutput`."""
    progress = at.history.find(offer.cmd_id)
    released = progress is not None and progress.state == "Completed"
    return offer.want_output and released and offer.cmd_id not in at.trust.revoked


def start_gate(cmd_id: str, tier: Tier, cancelled: bool, at: Situation) -> Code | int:
    """D6 and D7 for a start: the code that stops it, or else the quorum that it needs."""
    gate = _gate(cmd_id, tier, cancelled, at)
    return gate if isinstance(gate, Code) or tier in at.tiers else Code.TIER_DENIED


def _gate(cmd_id: str, tier: Tier, cancelled: bool, at: Situation) -> Code | int:
    policy = at.trust.policy
    if cmd_id in at.trust.revoked:  # D6
        return Code.REVOKED
    if cancelled:  # D6
        return Code.CANCELLED
    if policy is None:  # D7
        return Code.BAD_POLICY
    if policy.paused:  # D7
        return Code.PAUSED
    if not policy.allows(tier):  # D7
        return Code.TIER_DENIED
    return policy.quorum_for(tier)


def _conclude(checked: Sequence[Checked], gate: Code | int, waiting: Code) -> Ruling | Hold:
    counting = sorted((c for c, code in checked if c and not code), key=_precedence)
    refused = tuple(code for _, code in checked if code)
    for consent in counting:
        if is_reject(consent.statement):  # D5
            return Ruling("reject", (consent,))
    if isinstance(gate, Code):  # D6, D7
        return Hold(gate, refused)
    basis = _one_for_each_key(counting)
    if len(basis) >= gate:  # D8
        return Ruling("approve", basis[:gate])
    return Hold(waiting, refused)  # D9


def _precedence(consent: Signed[Consent]) -> tuple[int, str]:
    statement = consent.statement
    if not isinstance(statement, PreApproval):
        return 0, consent.digest
    return 1 if statement.level == "FullyPreApprove" else 2, consent.digest


def _one_for_each_key(consents: Iterable[Signed[Consent]]) -> tuple[Signed[Consent], ...]:
    first: dict[str, Signed[Consent]] = {}
    for consent in consents:
        first.setdefault(consent.statement.signer, consent)
    return tuple(first.values())
