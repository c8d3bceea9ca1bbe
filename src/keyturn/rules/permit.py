"""The last check, between a logged approval and the start. Only it makes what the pool runs."""

from dataclasses import InitVar, dataclass

from keyturn.protocol.codes import Code
from keyturn.protocol.log import Logged
from keyturn.protocol.request import Request
from keyturn.protocol.statements import CommandApproval
from keyturn.rules.consents import Situation, check_standing
from keyturn.rules.decide import start_gate

_MADE_HERE = object()


@dataclass(frozen=True)
class Permit:
    request: Request
    maker: InitVar[object]

    def __post_init__(self, maker: object) -> None:
        if maker is not _MADE_HERE:
            raise TypeError("only permit_start makes a Permit")


def permit_start(
    approval: Logged[CommandApproval], cancelled: bool, at: Situation
) -> Permit | Code:
    """Check again, on trust read after the approval was written, all that may have changed."""
    cmd_id, request = approval.statement.cmd_id, approval.request
    progress = at.history.executing.get(cmd_id)
    if request is None or progress is None or progress.worker != approval.statement.worker:
        return Code.AWAITING_APPROVAL
    gate = start_gate(cmd_id, progress.tier, cancelled, at)
    if isinstance(gate, Code):
        return gate
    for consent in approval.basis:
        if code := check_standing(consent, at):
            return code
    return Permit(request, _MADE_HERE) if len(approval.basis) >= gate else Code.AWAITING_APPROVAL
