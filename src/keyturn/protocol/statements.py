"""Section 3: what customers and appliances sign."""

from typing import Annotated, Literal

from pydantic import Field

from keyturn.protocol import limits
from keyturn.protocol.model import (
    ApplianceId,
    Base64,
    CmdId,
    Count,
    Digest,
    Exact,
    Fingerprint,
    GrantId,
    InstallId,
    Time,
    WorkerId,
)

Decision = Literal["approve", "reject"]
Level = Literal["CommandsOnly", "FullyPreApprove"]
Outcome = Literal["exited", "timedOut", "cancelled", "interrupted", "failedToStart"]
NO_EXIT_CODE = -1


class Statement(Exact):
    type: str
    install_id: InstallId
    appliance_id: ApplianceId
    signer: Fingerprint
    signer_key: str


class Consent(Statement):
    """Signed by a customer."""

    at: Time
    approver: str
    reason: str


class CommandDecision(Consent):
    type: Literal["commandDecision"]
    cmd_id: CmdId
    decision: Decision
    command_sha256: Digest


class OutputDecision(Consent):
    type: Literal["outputDecision"]
    cmd_id: CmdId
    decision: Decision
    release_sha256: Digest


class PreApproval(Consent):
    type: Literal["preApproval"]
    grant_id: GrantId
    template_name: str
    template_sha256: Digest
    level: Level
    max_runs: Count
    expires_at: Time
    constraints: dict[str, str]


class LogStatement(Statement):
    """Signed by the appliance."""

    seq: Count
    prev: Digest | None
    logged_at: Time
    worker: WorkerId


class ApplianceKey(LogStatement):
    type: Literal["applianceKey"]


class Approval(LogStatement):
    cmd_id: CmdId
    decision: Decision
    at: Time
    approver: str
    reason: str
    basis: Annotated[list[Digest], Field(max_length=limits.QUORUM)]


class CommandApproval(Approval):
    type: Literal["commandApproval"]
    command_sha256: Digest


class OutputIntegrity(LogStatement):
    type: Literal["outputIntegrity"]
    cmd_id: CmdId
    executed_at: Time
    exit_code: int
    output_sha256: Digest
    sealed_sha256: Digest
    outcome: Outcome
    truncated: bool


class OutputApproval(Approval):
    type: Literal["outputApproval"]
    release_sha256: Digest
    output_key: Base64 | None


CONSENT_TYPES: dict[str, type[Consent]] = {
    "commandDecision": CommandDecision,
    "outputDecision": OutputDecision,
    "preApproval": PreApproval,
}
LOG_TYPES: dict[str, type[LogStatement]] = {
    "applianceKey": ApplianceKey,
    "commandApproval": CommandApproval,
    "outputIntegrity": OutputIntegrity,
    "outputApproval": OutputApproval,
}
