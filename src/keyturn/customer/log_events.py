"""An entry of the customer's log as an event: what happened to which command, and on whose word."""

from dataclasses import dataclass
from datetime import datetime

from keyturn.audit.labels import CommandLabel, consents_behind, shortened, who_consented
from keyturn.protocol.encoding import format_time
from keyturn.protocol.log import Logged
from keyturn.protocol.statements import Approval, LogStatement, OutputIntegrity, PreApproval


@dataclass(frozen=True)
class Event:
    """A verified entry, with the label of its command."""

    logged: Logged[LogStatement]
    label: CommandLabel | None
    """None for an applianceKey."""

    @property
    def time(self) -> datetime:
        """When the agent logged it."""
        return self.logged.statement.logged_at

    @property
    def grant_id(self) -> str | None:
        """The first grant among its consents, if there is one."""
        consents = consents_behind(self.logged)
        return next((one.grant_id for one in consents if isinstance(one, PreApproval)), None)

    def as_json(self) -> dict[str, object]:
        """Return the fields for a SIEM. Every event has them all, and null where none applies."""
        statement = self.logged.statement
        request = self.logged.request
        approval = statement if isinstance(statement, Approval) else None
        integrity = statement if isinstance(statement, OutputIntegrity) else None
        about_command = approval or integrity
        return {
            "time": format_time(self.time),
            "event": statement.type,
            "cmdId": about_command.cmd_id if about_command else None,
            **(self.label._asdict() if self.label else dict.fromkeys(CommandLabel._fields)),
            **who_consented(self.logged),
            "decision": approval.decision if approval else None,
            "grantId": self.grant_id,
            "requestedBy": shortened(request.command.requested_by) if request else None,
            "outcome": integrity.outcome if integrity else None,
            "exitCode": integrity.exit_code if integrity else None,
            "truncated": integrity.truncated if integrity else None,
            "installId": statement.install_id,
            "applianceId": statement.appliance_id,
            "applianceKey": statement.signer,
            "seq": statement.seq,
            "digest": self.logged.signed.digest,
        }
