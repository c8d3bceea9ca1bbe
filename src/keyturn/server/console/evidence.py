"""What a command's record shows, once it has passed the auditor's checks."""

import asyncio
from dataclasses import dataclass

from keyturn.audit import RecordReport, verify_record
from keyturn.audit.checks import ReleasedOutput
from keyturn.errors import Refused
from keyturn.protocol.log import Logged
from keyturn.protocol.record import Record
from keyturn.protocol.statements import LogStatement
from keyturn.protocol.vendor import CommandView
from keyturn.server.commands import lifecycle, views
from keyturn.server.db.database import Database, Transaction


@dataclass(frozen=True)
class Evidence:
    """A command, and the report on its record as of the same instant."""

    command: CommandView
    report: RecordReport

    def entry(self, kind: str) -> Logged[LogStatement] | None:
        """Return the record's entry of this type. A record that fails has none to believe."""
        if not self.report.ok:
            return None
        return next((check.logged for check in self.report.checks if check.name == kind), None)

    def released(self) -> ReleasedOutput:
        """Return the output that the record releases. Raises Refused if it fails, or has none."""
        if not self.report.ok:
            causes = [f" ({check.name}: {check.reason})" for check in self.report.failures]
            raise Refused(
                f"the command's record does not verify{''.join(causes[:1])}, so no output is "
                "shown. Run `keyturn ops command audit verify`."
            )
        if self.report.released is None:
            raise Refused(f"{self.command.name} has no released output. Its page says why.")
        return self.report.released


async def gather(database: Database, cmd_id: str) -> Evidence:
    """Read a command and verify its record, as `retrieve` does. Raises NotFound."""
    command, record = await database.read(_read, cmd_id)
    # In a thread, since a request's patterns can take seconds.
    report = await asyncio.to_thread(
        verify_record, record, appliance_key=None, customer_keys=(), strict=True
    )
    return Evidence(command, report)


def _read(tx: Transaction, cmd_id: str) -> tuple[CommandView, Record]:
    row = lifecycle.get(tx, cmd_id)
    (command,) = views.with_waits(tx, [row])
    return command, views.record(tx, row)
