"""A log line for each statement that the agent signs. None holds output or a variable's value."""

from collections.abc import Callable
from contextlib import suppress

import structlog

from keyturn.agent.observe import metrics
from keyturn.audit.labels import RecentLabels, who_consented
from keyturn.protocol.log import Logged
from keyturn.protocol.statements import Approval, LogStatement, OutputIntegrity
from keyturn.rules.progress import Progress
from keyturn.store import StoreUnavailable

_EVENTS = {
    "applianceKey": "logged applianceKey",
    "commandApproval": "logged commandApproval",
    "outputIntegrity": "logged outputIntegrity",
    "outputApproval": "logged outputApproval",
}
_FIELDS = {"seq", "cmd_id", "decision", "basis", "outcome", "exit_code", "truncated"}
# The decide thread waits for these reads, so a log line gets only a few.
_ENTRIES_SEARCHED = 16

logger = structlog.get_logger()


class StatementLines:
    """Writes the lines, each with its command's name, template and tier."""

    def __init__(
        self,
        read_entry: Callable[[int], Logged[LogStatement]],
        find_progress: Callable[[str], Progress | None],
    ) -> None:
        self._read_entry = read_entry
        self._find_progress = find_progress
        self._labels = RecentLabels()

    def remember(self, logged: Logged[LogStatement]) -> None:
        """Keep the label of the command that an entry begins, whichever worker wrote it."""
        self._labels.remember(logged)

    def note(self, logged: Logged[LogStatement]) -> None:
        """Write a line, and count the result, for an entry that this worker has added."""
        statement = logged.statement
        fields = statement.model_dump(include=_FIELDS, by_alias=False)
        if isinstance(statement, Approval | OutputIntegrity):
            fields |= self._command_fields(statement.cmd_id) | who_consented(logged)
        logger.info(_EVENTS[statement.type], **fields)
        if isinstance(statement, OutputIntegrity):
            metrics.COMMANDS.labels(statement.outcome).inc()

    def _command_fields(self, cmd_id: str) -> dict[str, object]:
        progress = self._find_progress(cmd_id)
        # A request from before a restart is not remembered. It is usually just before its result.
        result_seq = (progress and progress.integrity_seq) or 0
        earlier = map(self._read_entry, range(result_seq - 1, 0, -1)[:_ENTRIES_SEARCHED])
        with suppress(StoreUnavailable):
            if label := self._labels.find(cmd_id, earlier):
                return label._asdict()
        return {"name": None, "template": None, "tier": progress.tier if progress else None}
