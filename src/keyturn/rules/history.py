"""The state folded from a log: where each command stands, and each grant's runs."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import datetime
from typing import cast

from keyturn.protocol.encoding import Malformed
from keyturn.protocol.envelope import Signed
from keyturn.protocol.log import Head, Logged, follow
from keyturn.protocol.record import State
from keyturn.protocol.request import Request, Tier
from keyturn.protocol.statements import (
    CommandApproval,
    LogStatement,
    OutputApproval,
    OutputIntegrity,
    PreApproval,
)


@dataclass(frozen=True, slots=True)
class Progress:
    """What deciding needs to know of a command in the log. The rest is read again by seq."""

    cmd_id: str
    state: State
    tier: Tier
    worker: str
    approved_at: datetime
    release_grants: tuple[Signed[PreApproval], ...]
    """The FullyPreApprove grants in its basis, while its release is open."""
    integrity_seq: int | None = None


class History:
    def __init__(self) -> None:
        self.head: Head | None = None
        self.runs: Counter[str] = Counter()
        self.commands: dict[str, Progress] = {}
        # Views of `commands`, so that a cycle's cost does not grow with the log.
        self.executing: dict[str, Progress] = {}
        self.unreleased: dict[str, Progress] = {}

    @property
    def length(self) -> int:
        return self.head.length if self.head else 0

    def apply(self, logged: Logged[LogStatement]) -> None:
        """Take in the next entry. Raises Malformed, with nothing changed, if it cannot be next."""
        head = follow(self.head, logged.signed)
        match logged.statement:
            case CommandApproval() as approval:
                self._begin(approval, logged)
            case OutputIntegrity() as integrity:
                self._finish(integrity)
            case OutputApproval() as release:
                self._release(release)
        self.head = head

    def _begin(self, approval: CommandApproval, logged: Logged[LogStatement]) -> None:
        if approval.cmd_id in self.commands:
            raise Malformed(f"it is a second commandApproval for {approval.cmd_id}")
        approved = approval.decision == "approve"
        grants = [
            cast(Signed[PreApproval], consent)
            for consent in logged.basis
            if approved and isinstance(consent.statement, PreApproval)
        ]
        self.runs.update({grant.statement.grant_id for grant in grants})
        self._set(
            Progress(
                cmd_id=approval.cmd_id,
                state="Executing" if approved else "CmdRejected",
                tier=cast(Request, logged.request).command.template.tier,
                worker=approval.worker,
                approved_at=approval.logged_at,
                release_grants=tuple(g for g in grants if g.statement.level == "FullyPreApprove"),
            )
        )

    def _finish(self, integrity: OutputIntegrity) -> None:
        progress = self.commands.get(integrity.cmd_id)
        if progress is None or progress.state == "CmdRejected":
            raise Malformed(f"it is an outputIntegrity for {integrity.cmd_id}, never approved")
        # The first outputIntegrity for a command stands.
        if progress.state == "Executing":
            self._set(replace(progress, state="AwaitingRelease", integrity_seq=integrity.seq))

    def _release(self, release: OutputApproval) -> None:
        progress = self.unreleased.get(release.cmd_id)
        if progress is None:
            raise Malformed(f"it is an outputApproval for {release.cmd_id}, which awaits none")
        state: State = "Completed" if release.decision == "approve" else "OutputRejected"
        self._set(replace(progress, state=state, release_grants=()))

    def _set(self, progress: Progress) -> None:
        self.commands[progress.cmd_id] = progress
        for state, view in (("Executing", self.executing), ("AwaitingRelease", self.unreleased)):
            if progress.state == state:
                view[progress.cmd_id] = progress
            else:
                view.pop(progress.cmd_id, None)
