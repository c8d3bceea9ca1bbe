"""One appliance's log, checked entry by entry, remembering as little as the checks need."""

import hashlib
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import cast

from keyturn.audit import basis, entries
from keyturn.audit.report import Failed, under
from keyturn.protocol.log import Logged, follow
from keyturn.protocol.request import Request
from keyturn.protocol.statements import (
    CommandApproval,
    LogStatement,
    OutputApproval,
    OutputIntegrity,
    PreApproval,
)


class _Ids:
    """A set in 16 bytes a member, where Python's own takes about 130."""

    def __init__(self) -> None:
        self._buckets: defaultdict[int, bytearray] = defaultdict(bytearray)

    def add(self, name: str) -> None:
        bucket, mark = self._place(name)
        bucket.extend(mark)

    def __contains__(self, name: str) -> bool:
        bucket, mark = self._place(name)
        return mark in bucket

    def _place(self, name: str) -> tuple[bytearray, bytes]:
        # Hashed, or the vendor could choose ids that crowd one bucket or match across two marks.
        hashed = hashlib.sha256(name.encode()).digest()
        return self._buckets[hashed[0]], hashed[1:17]


@dataclass(frozen=True, slots=True)
class _Result:
    """What check A4 needs of an outputIntegrity."""

    exit_code: int
    output_sha256: str
    sealed: bytes

    def check_disclosure(self, release: OutputApproval) -> None:
        # Only these fields are read, and a whole statement takes several times the room.
        integrity = OutputIntegrity.model_construct(  # type: ignore[call-arg]
            cmd_id=release.cmd_id, exit_code=self.exit_code, output_sha256=self.output_sha256
        )
        entries.check_disclosure(release, integrity, self.sealed)


@dataclass(slots=True)
class _Open:
    grants: tuple[str, ...]
    """The digests of the grants that ran it."""
    result: _Result | None = None


class Ledger:
    def __init__(self, first: Logged[LogStatement]) -> None:
        with under("A7"):
            self.head = follow(None, first.signed)
        self._approved, self._rejected = _Ids(), _Ids()
        self._open: dict[str, _Open] = {}
        self._runs: Counter[str] = Counter()

    def take(self, logged: Logged[LogStatement]) -> bool:
        """Check the next entry. Returns whether it stands, as all but a second result do."""
        with under("A7" if self.head.owns(logged.statement) else "A1"):
            head = follow(self.head, logged.signed)
        statement, stands = logged.statement, True
        if isinstance(statement, CommandApproval):
            self._decide(statement, logged.basis, cast(Request, logged.request))
        elif isinstance(statement, OutputIntegrity):
            stands = self._finish(statement, cast(bytes, logged.sealed))
        else:
            self._release(cast(OutputApproval, statement), logged.basis)
        self.head = head
        return stands

    def _decide(self, approval: CommandApproval, consents: basis.Basis, request: Request) -> None:
        cmd_id = approval.cmd_id
        if cmd_id in self._approved or cmd_id in self._rejected:
            raise Failed("A7", f"it is a second commandApproval for {cmd_id}")
        basis.check_command_basis(approval, consents, request)  # A3
        if approval.decision == "reject":
            self._rejected.add(cmd_id)
            return
        grants = {c.digest: c.statement for c in consents if isinstance(c.statement, PreApproval)}
        self._count_run(list(grants.values()))
        self._approved.add(cmd_id)
        self._open[cmd_id] = _Open(tuple(grants))

    def _count_run(self, grants: list[PreApproval]) -> None:
        self._runs.update({grant.grant_id for grant in grants})
        for grant in grants:
            if (runs := self._runs[grant.grant_id]) > grant.max_runs:
                reason = f"it is run {runs} of {grant.grant_id}, whose maxRuns is {grant.max_runs}"
                raise Failed("A7", reason)

    def _finish(self, integrity: OutputIntegrity, sealed: bytes) -> bool:
        if integrity.cmd_id not in self._approved:
            raise Failed("A5", f"it is a result of {integrity.cmd_id}, which was not approved")
        command = self._open.get(integrity.cmd_id)
        if command is None or command.result:
            return False
        command.result = _Result(integrity.exit_code, integrity.output_sha256, sealed)
        return True

    def _release(self, release: OutputApproval, consents: basis.Basis) -> None:
        command = self._open.pop(release.cmd_id, None)
        if command is None or command.result is None:
            raise Failed("A5", f"it decides on output of {release.cmd_id}, and none awaits that")
        basis.check_release_basis(release, consents)  # A3
        grants = [consent for consent in consents if isinstance(consent.statement, PreApproval)]
        basis.check_grants_ran_it(grants, command.grants)  # A3
        if release.decision == "approve":
            command.result.check_disclosure(release)  # A4
