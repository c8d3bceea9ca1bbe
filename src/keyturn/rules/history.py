"""The state folded from a log: where each command stands, and each grant's runs."""

from collections import Counter
from dataclasses import replace
from typing import cast

from keyturn.protocol.encoding import Malformed
from keyturn.protocol.envelope import Signed
from keyturn.protocol.log import Head, Logged, follow
from keyturn.protocol.record import State
from keyturn.protocol.request import Request
from keyturn.protocol.statements import (
    CommandApproval,
    LogStatement,
    OutputApproval,
    OutputIntegrity,
    PreApproval,
)
from keyturn.rules.progress import Executing, Progress, Table


class History:
    def __init__(self) -> None:
        self.head: Head | None = None
        self.runs: Counter[str] = Counter()
        # Each command is in one of these three. A cycle goes through the first two only.
        self.executing: dict[str, Executing] = {}
        self.releasable: dict[str, Progress] = {}
        """Those that await a release which a grant of their own may give."""
        self.others = Table()

    @property
    def length(self) -> int:
        return self.head.length if self.head else 0

    def find(self, cmd_id: str) -> Progress | None:
        return self.executing.get(cmd_id) or self.releasable.get(cmd_id) or self.others.find(cmd_id)

    def unreleased(self, cmd_id: str) -> Progress | None:
        progress = self.find(cmd_id)
        return progress if progress and progress.state == "AwaitingRelease" else None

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
        cmd_id, tier = approval.cmd_id, cast(Request, logged.request).command.template.tier
        if self.find(cmd_id):
            raise Malformed(f"it is a second commandApproval for {cmd_id}")
        if approval.decision == "reject":
            self.others.put(Progress(cmd_id, "CmdRejected", tier, None, ()))
            return
        grants = [
            cast(Signed[PreApproval], consent)
            for consent in logged.basis
            if isinstance(consent.statement, PreApproval)
        ]
        self.runs.update({grant.statement.grant_id for grant in grants})
        full = tuple(grant for grant in grants if grant.statement.level == "FullyPreApprove")
        self.executing[cmd_id] = Executing(
            cmd_id, "Executing", tier, None, full, approval.worker, approval.logged_at
        )

    def _finish(self, integrity: OutputIntegrity) -> None:
        cmd_id = integrity.cmd_id
        was = self.find(cmd_id)
        if was is None or was.state == "CmdRejected":
            raise Malformed(f"it is an outputIntegrity for {cmd_id}, never approved")
        # The first outputIntegrity for a command stands.
        if was.state != "Executing":
            return
        progress = Progress(cmd_id, "AwaitingRelease", was.tier, integrity.seq, was.release_grants)
        if progress.release_grants:
            self.releasable[cmd_id] = progress
        else:
            self.others.put(progress)
        del self.executing[cmd_id]

    def _release(self, release: OutputApproval) -> None:
        progress = self.unreleased(release.cmd_id)
        if progress is None:
            raise Malformed(f"it is an outputApproval for {release.cmd_id}, which awaits none")
        state: State = "Completed" if release.decision == "approve" else "OutputRejected"
        self.others.put(replace(progress, state=state))
        self.releasable.pop(release.cmd_id, None)
