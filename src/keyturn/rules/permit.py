"""The last check, between a logged approval and the start."""

from dataclasses import InitVar, dataclass

from keyturn.protocol.codes import Code
from keyturn.protocol.log import Logged
from keyturn.protocol.policy import Policy
from keyturn.protocol.request import Request
from keyturn.protocol.statements import CommandApproval
from keyturn.rules.consents import check_still_valid
from keyturn.rules.decide import what_blocks_start
from keyturn.rules.situation import Situation

_MADE_HERE = object()


@dataclass(frozen=True)
class Permit:
    """Permission to start one request now. The agent runs nothing else.

    Only `permit_start` can make one, so no other code can start a command by mistake.
    """

    request: Request
    policy: Policy
    """As it was read for this start. Its network list and redaction hold for the whole run."""
    maker: InitVar[object]

    def __post_init__(self, maker: object) -> None:
        if maker is not _MADE_HERE:
            raise TypeError("only permit_start makes a Permit")


def permit_start(
    approval: Logged[CommandApproval], cancelled: bool, situation: Situation
) -> Permit | Code:
    """Return a permit for a command whose approval is in the log, or the code that refuses one.

    The situation must have been read after the approval was written. All that may have changed
    during that write is checked again.
    """
    cmd_id = approval.statement.cmd_id
    progress = situation.history.executing.get(cmd_id)
    if approval.request is None or progress is None or progress.worker != approval.statement.worker:
        return Code.AWAITING_APPROVAL  # The log does not hold this approval as the one that counts.
    code = what_blocks_start(cmd_id, progress.tier, situation, cancelled=cancelled)
    if code:
        return code
    for consent in approval.basis:
        code = check_still_valid(consent, situation)
        if code:
            return code
    policy = situation.trust.policy
    if policy is None or len(approval.basis) < policy.quorum_for(progress.tier):
        return Code.AWAITING_APPROVAL
    return Permit(approval.request, policy, _MADE_HERE)
