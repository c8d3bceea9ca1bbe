"""Whether a command runs, and whether its output is released: rules D1 to D9."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from keyturn.protocol import limits
from keyturn.protocol.codes import Code
from keyturn.protocol.envelope import Signed
from keyturn.protocol.policy import ANYWHERE
from keyturn.protocol.request import Tier
from keyturn.protocol.statements import Consent, Decision, OutputDecision, PreApproval
from keyturn.rules.consents import (
    check_for_command,
    check_for_release,
    check_still_valid,
    is_reject,
)
from keyturn.rules.offer import Offer, OfferedConsent
from keyturn.rules.progress import Progress
from keyturn.rules.revocation import command_is_revoked
from keyturn.rules.situation import Situation

_Checked = tuple[OfferedConsent, Code | None]
"""A consent, and the reason why it does not count. The reason is None if it does."""


@dataclass(frozen=True)
class Ruling:
    """A decision for the agent to log and act on, and the consents that it rests on."""

    decision: Decision
    basis: tuple[Signed[Consent], ...]


@dataclass(frozen=True)
class Waiting:
    """Nothing is to be done now, and `code` says why. It is reported as the command's verdict."""

    code: Code
    consent_failures: tuple[Code, ...] = ()
    """The code of each consent that did not count."""
    signers: tuple[str, ...] = field(default=(), compare=False)
    """The keys whose consent counts so far. They are shown to the customer, and are no verdict."""


def decide_command(offer: Offer, situation: Situation) -> Ruling | Waiting | None:
    """Decide whether the command is approved, is rejected, or waits.

    Return None if the log has already decided it.
    """
    request = offer.request
    if request is None:  # D1
        return Waiting(Code.BAD_REQUEST)
    command = request.command
    if command.install_id != situation.install_id:  # D2
        return Waiting(Code.WRONG_APPLIANCE)
    if command.appliance_id != situation.appliance_id:  # D2
        return Waiting(Code.WRONG_APPLIANCE)
    if situation.history.find(command.cmd_id):  # D3
        return None
    if command.expires_at <= situation.now:  # D4
        return Waiting(Code.EXPIRED)
    if command.created_at - situation.now > limits.CLOCK_SKEW:  # D4
        return Waiting(Code.CLOCK_SKEW)

    checked: list[_Checked] = []
    for consent in offer.consents:
        if consent is None:
            checked.append((None, Code.BAD_SIGNATURE))
        else:
            code = check_for_command(consent, request, situation, offer.constraints_met)
            checked.append((consent, code))
    tier = command.template.tier
    blocked_by = what_blocks_start(command.cmd_id, tier, situation, cancelled=offer.cancel)
    return _conclude(checked, blocked_by, situation.trust.quorum(tier), Code.AWAITING_APPROVAL)


def decide_release(
    progress: Progress,
    release_sha256: str,
    consents: Sequence[OfferedConsent],
    situation: Situation,
) -> Ruling | Waiting:
    """Decide whether output that awaits its release is released, is withheld, or waits on."""
    checked: list[_Checked] = []
    for consent in consents:
        if consent is None:
            checked.append((None, Code.BAD_SIGNATURE))
        elif isinstance(consent.statement, OutputDecision):
            code = check_for_release(consent.statement, progress.cmd_id, release_sha256, situation)
            checked.append((consent, code))
    for grant in progress.release_grants:
        checked.append((grant, check_still_valid(grant, situation)))
    blocked_by = _what_blocks(progress.cmd_id, progress.tier, situation, cancelled=False)
    quorum = situation.trust.quorum(progress.tier)
    return _conclude(checked, blocked_by, quorum, Code.AWAITING_RELEASE)


def may_hand_over(offer: Offer, situation: Situation) -> bool:
    """Say whether output that the control plane asks for may leave: released, and not revoked."""
    progress = situation.history.find(offer.cmd_id)
    released = progress is not None and progress.state == "Completed"
    return offer.want_output and released and not command_is_revoked(offer.cmd_id, situation.trust)


def next_change_by_time(
    offer: Offer | None, progress: Progress | None, now: datetime
) -> datetime | None:
    """Return when time alone may next change what the rules say of a command (C4, C6 and D4)."""
    consents = [*(offer.consents if offer else ()), *(progress.release_grants if progress else ())]
    statements = [consent.statement for consent in consents if consent]
    begins = [statement.at for statement in statements]
    ends = [each.expires_at for each in statements if isinstance(each, PreApproval)]
    if offer and offer.request:
        begins.append(offer.request.command.created_at)
        ends.append(offer.request.command.expires_at)
    skew_ends = [time - limits.CLOCK_SKEW for time in begins if time - now > limits.CLOCK_SKEW]
    return min([*skew_ends, *(time for time in ends if time > now)], default=None)


def what_blocks_start(
    cmd_id: str, tier: Tier, situation: Situation, *, cancelled: bool
) -> Code | None:
    """Return what keeps a command from starting whatever its consents, or None (D6 and D7)."""
    code = _what_blocks(cmd_id, tier, situation, cancelled=cancelled)
    if code:
        return code
    if tier not in situation.tiers:
        return Code.TIER_DENIED
    policy = situation.trust.policy
    if policy and policy.reach(tier) != ANYWHERE and not situation.can_enforce_network:
        return Code.NETWORK_UNENFORCEABLE
    return None


def _what_blocks(cmd_id: str, tier: Tier, situation: Situation, *, cancelled: bool) -> Code | None:
    policy = situation.trust.policy
    if command_is_revoked(cmd_id, situation.trust):  # D6
        return Code.REVOKED
    if cancelled:  # D6
        return Code.CANCELLED
    if policy is None:  # D7
        return Code.BAD_POLICY
    if policy.paused:  # D7
        return Code.PAUSED
    if not policy.allows(tier):  # D7
        return Code.TIER_DENIED
    return None


def _conclude(
    checked: Sequence[_Checked], blocked_by: Code | None, quorum: int | None, too_few: Code
) -> Ruling | Waiting:
    """Apply rules D5 to D9, which are the same for a start and a release."""
    counting = [consent for consent, code in checked if consent and not code]
    counting.sort(key=_order_in_basis)
    not_counting = tuple(code for _, code in checked if code)
    for consent in counting:
        if is_reject(consent.statement):  # D5
            return Ruling("reject", (consent,))
    basis = _one_for_each_key(counting)
    signers = tuple(consent.statement.signer for consent in basis)
    if blocked_by:  # D6, D7
        return Waiting(blocked_by, not_counting, signers)
    if quorum is not None and len(basis) >= quorum:  # D8
        return Ruling("approve", basis[:quorum])
    return Waiting(too_few, not_counting, signers)  # D9


def _order_in_basis(consent: Signed[Consent]) -> tuple[int, str]:
    """Decisions come first, then grants that also release, then other grants; each by digest."""
    statement = consent.statement
    if not isinstance(statement, PreApproval):
        return 0, consent.digest
    if statement.level == "FullyPreApprove":
        return 1, consent.digest
    return 2, consent.digest


def _one_for_each_key(consents: Iterable[Signed[Consent]]) -> tuple[Signed[Consent], ...]:
    first: dict[str, Signed[Consent]] = {}
    for consent in consents:
        first.setdefault(consent.statement.signer, consent)
    return tuple(first.values())
