"""Rules C2 to C8. Each check returns the code of the first rule that fails, or None."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from keyturn.protocol import limits, patterns
from keyturn.protocol.codes import Code
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.envelope import Signed
from keyturn.protocol.request import Request, Tier
from keyturn.protocol.statements import CommandDecision, Consent, OutputDecision, PreApproval
from keyturn.rules.history import History
from keyturn.rules.trust import Trust


@dataclass(frozen=True)
class Situation:
    """All that the rules know, none of it from the control plane."""

    install_id: str
    appliance_id: str
    history: History
    trust: Trust
    tiers: frozenset[Tier]
    """The tiers that this agent can give credentials for."""
    now: datetime


def check_for_command(consent: Signed[Consent], request: Request, at: Situation) -> Code | None:
    statement = consent.statement
    if code := _check_any(statement, covers_command(statement, request), at):
        return code
    if not isinstance(statement, PreApproval):
        return None
    if code := check_standing(consent, at):
        return code
    if at.history.runs[statement.grant_id] >= statement.max_runs:  # C7
        return Code.GRANT_USED_UP
    if not meets_constraints(statement, request.command.vars):  # C8
        return Code.GRANT_CONSTRAINT
    return None


def check_for_release(
    decision: OutputDecision, cmd_id: str, release_sha256: str, at: Situation
) -> Code | None:
    ours = (at.install_id, at.appliance_id, cmd_id, release_sha256)
    theirs = (decision.install_id, decision.appliance_id, decision.cmd_id, decision.release_sha256)
    return _check_any(decision, theirs == ours, at)


def check_standing(consent: Signed[Consent], at: Situation) -> Code | None:
    """What can change about a consent that has counted once: C2, C5 and C6."""
    statement, trust = consent.statement, at.trust
    if statement.signer not in trust.pinned:  # C2
        return Code.KEY_NOT_PINNED
    if not isinstance(statement, PreApproval):
        return None
    grant_id = statement.grant_id
    if trust.grants.get(grant_id) != consent.digest or grant_id in trust.revoked:  # C5
        return Code.GRANT_REVOKED
    if statement.expires_at <= at.now:  # C6
        return Code.GRANT_EXPIRED
    return None


def covers_command(consent: Consent, request: Request) -> bool:
    """C3."""
    command = request.command
    if (consent.install_id, consent.appliance_id) != (command.install_id, command.appliance_id):
        return False
    if isinstance(consent, CommandDecision):
        return (consent.cmd_id, consent.command_sha256) == (command.cmd_id, request.sha256)
    return isinstance(consent, PreApproval) and consent.template_sha256 == request.template_sha256


def meets_constraints(grant: PreApproval, values: Mapping[str, str]) -> bool:
    """C8."""
    try:
        return all(
            name in values and patterns.matches(pattern, values[name])
            for name, pattern in grant.constraints.items()
        )
    except Malformed:
        return False


def is_reject(consent: Consent) -> bool:
    return isinstance(consent, CommandDecision | OutputDecision) and consent.decision == "reject"


def _check_any(consent: Consent, covers: bool, at: Situation) -> Code | None:
    if consent.signer not in at.trust.pinned:  # C2
        return Code.KEY_NOT_PINNED
    if not covers:  # C3
        return Code.WRONG_SUBJECT
    if consent.at - at.now > limits.CLOCK_SKEW and not is_reject(consent):  # C4
        return Code.CLOCK_SKEW
    return None
