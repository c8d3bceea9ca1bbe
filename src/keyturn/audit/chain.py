"""A record's entries, each checked by itself and then against those before it."""

from collections.abc import Sequence
from typing import cast

from keyturn.audit import basis, entries, states
from keyturn.audit.report import Check, Failed, Unchecked
from keyturn.protocol.encoding import digest
from keyturn.protocol.log import Entry, Logged
from keyturn.protocol.record import Record
from keyturn.protocol.request import Request
from keyturn.protocol.statements import (
    ApplianceKey,
    CommandApproval,
    LogStatement,
    OutputApproval,
    OutputIntegrity,
    PreApproval,
)


class Chain:
    def __init__(
        self,
        record: Record,
        request: Request | None,
        appliance_key: str | None,
        customer_keys: Sequence[str],
    ) -> None:
        self._record, self._request = record, request
        self._appliance_key, self._customer_keys = appliance_key, customer_keys
        self._types = [states.claimed_type(entry) for entry in record.entries]
        self._checks: list[Check] = []
        self.first: ApplianceKey | None = None
        self.passed: dict[str, Logged[LogStatement]] = {}

    def check_all(self) -> list[Check]:
        for name, entry in zip(self._types, self._record.entries, strict=True):
            self._checks.append(self._check(name, entry))
        absent = f"it is missing from a record in state {self._record.state}"
        missing = states.missing_types(self._record.state, self._types)
        return self._checks + [Check(name, "fail", "A5", absent) for name in missing]

    def _check(self, name: str, entry: Entry) -> Check:
        logged, payload_sha256 = None, digest(entry.statement.payload)
        try:
            logged = entries.verify_entry(entry)
            if self.first is None and isinstance(logged.statement, ApplianceKey):
                self.first = logged.statement
            self._check_in_record(logged)
        except Failed as failure:
            return Check(name, "fail", failure.rule, str(failure), payload_sha256, logged)
        except Unchecked as gap:
            return Check(name, "skip", None, str(gap), payload_sha256, logged)
        self.passed[name] = logged
        return Check(name, "ok", None, None, payload_sha256, logged)

    def _check_in_record(self, logged: Logged[LogStatement]) -> None:
        statement = logged.statement
        states.check_belongs(statement, self._record.state, self._types)  # A5
        if self.first is None:
            raise Unchecked("applianceKey")
        entries.check_same_appliance(statement, self.first)  # A1
        request = self._check_subject(logged)  # A2
        entries.check_appliance_key(statement, self._appliance_key)  # A6
        entries.check_customer_keys(logged, self._customer_keys)  # A6
        if isinstance(statement, CommandApproval):
            basis.check_command_basis(statement, logged.basis, request)  # A3
        if isinstance(statement, OutputApproval):
            self._check_release(statement, logged.basis)  # A3, A4
        if self._checks:
            _check_follows(statement, self._checks[-1])  # A2, A5

    def _check_subject(self, logged: Logged[LogStatement]) -> Request:
        statement, record = logged.statement, self._record
        if getattr(statement, "cmd_id", record.cmd_id) != record.cmd_id:
            raise Failed("A2", "it is about another command than the record")
        if logged.request and logged.request.raw != record.request:
            raise Failed("A2", "the record's request is not the one that it was signed for")
        if self._request is None:
            raise Unchecked("request")
        asked = self._request.command
        if (statement.install_id, statement.appliance_id) != (asked.install_id, asked.appliance_id):
            raise Failed("A2", "it is of another install or appliance than the request")
        return self._request

    def _check_release(self, release: OutputApproval, consents: basis.Basis) -> None:
        basis.check_release_basis(release, consents)
        if grants := [c for c in consents if isinstance(c.statement, PreApproval)]:
            approval = self._sound("commandApproval").statement
            basis.check_grants_ran_it(grants, cast(CommandApproval, approval).basis)
        output = self._sound("outputIntegrity")
        if release.decision == "approve":
            integrity, sealed = cast(OutputIntegrity, output.statement), cast(bytes, output.sealed)
            entries.check_disclosure(release, integrity, sealed)

    def _sound(self, name: str) -> Logged[LogStatement]:
        if name not in self.passed:
            raise Unchecked(name)
        return self.passed[name]


def _check_follows(statement: LogStatement, before: Check) -> None:
    """Other commands' entries may lie between two of a record's, so only neighbours must link."""
    linked = statement.prev == before.payload_sha256
    if before.logged is None:
        if not linked:
            raise Unchecked(before.name)
        return
    gap = statement.seq - before.logged.statement.seq
    if gap < 1:
        raise Failed("A5", f"its seq is not after that of {before.name}")
    if linked != (gap == 1):
        raise Failed("A2", f"its prev and its seq disagree on whether it follows {before.name}")
