"""Checks A1 to A6 over one command's audit record."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from keyturn.audit import states
from keyturn.audit.chain import Chain
from keyturn.audit.report import Check, Report, Status
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, format_time
from keyturn.protocol.log import Logged
from keyturn.protocol.record import Record
from keyturn.protocol.request import Request, read_request
from keyturn.protocol.statements import ApplianceKey, LogStatement

_SHOWN_FIRST = ("commandApproval", "outputIntegrity", "outputApproval")


def verify_bytes(
    data: bytes,
    *,
    cmd_id: str | None,
    appliance_key: str | None,
    customer_keys: Sequence[str],
    strict: bool,
) -> Report:
    """As `verify_record`, for bytes that should be a record, and of `cmd_id` if that is given."""
    try:
        if len(data) > limits.RECORD_BYTES:
            raise Malformed(f"larger than {limits.RECORD_BYTES:,} bytes")
        record = Record.from_json(data)
    except Malformed as error:
        return Report((Check("record", "fail", "A1", f"not an audit record: {error}"),))
    if cmd_id not in (None, record.cmd_id):
        return Report((Check("record", "fail", "A2", f"it is of {record.cmd_id}, not {cmd_id}"),))
    return verify_record(
        record, appliance_key=appliance_key, customer_keys=customer_keys, strict=strict
    )


def verify_record(
    record: Record, *, appliance_key: str | None, customer_keys: Sequence[str], strict: bool
) -> Report:
    """The keys are the fingerprints that the user expects. `strict` fails a legacy record."""
    request, request_checks = _read_request(record)
    chain = Chain(record, request, appliance_key, customer_keys)
    statements = chain.check_all()
    checks = (
        *sorted(statements, key=lambda check: (*_SHOWN_FIRST, check.name).index(check.name)),
        *request_checks,
        _check_state(record, statements, strict),
        _check_appliance_key(chain.first, appliance_key),
        _check_customer_keys(record, statements, customer_keys),
        *_check_deadline(chain.passed.get("commandApproval")),
    )
    return Report(checks, record, request, chain.first.signer if chain.first else None)


def require_name(report: Report, name: str) -> Report:
    """A2, for a record that was looked up. Any record can be asked for by its cmdId."""
    command = report.request.command if report.request else None
    if command is None or name in (command.name, command.cmd_id):
        return report
    reason = f"it is of {command.cmd_id}, whose request has the name {command.name}, not {name}"
    return replace(report, checks=(*report.checks, Check("name", "fail", "A2", reason)))


def _read_request(record: Record) -> tuple[Request | None, list[Check]]:
    try:
        request = read_request(record.request)
        if request.command.cmd_id != record.cmd_id:
            raise Malformed("it is for another command than the record")
    except Malformed as error:
        return None, [Check("request", "fail", "A2", str(error))]
    return request, []


def _check_state(record: Record, statements: Sequence[Check], strict: bool) -> Check:
    """A5, for the record as a whole."""
    state = record.state
    if states.has_run(state) and not record.entries:
        reason = f"a legacy record: it says {state}, and nothing signed shows what ran, or why"
        return Check("state", "fail" if strict else "warn", "A5", reason)
    if any(check.rule == "A5" for check in statements):
        return Check("state", "fail", "A5", f"the entries are not those of {state}")
    if any(check.status != "ok" for check in statements):
        return Check("state", "skip", None, f"{state} is shown only by entries that pass")
    if all(check.name == "applianceKey" for check in statements):
        reason = f"nothing about this command is signed: {state} is the vendor's word"
        return Check("state", "note", "A5", reason)
    return Check("state", "ok", "A5")


def _check_appliance_key(first: ApplianceKey | None, expected: str | None) -> Check:
    """A6."""
    name = "expectedAppliance"
    if expected is None:
        reason = "none was given, so any appliance key was taken from the record"
        return Check(name, "note", "A6", reason)
    if first is None:
        return Check(name, "fail", "A6", "the record has no sound applianceKey to compare with it")
    if first.signer != expected:
        return Check(name, "fail", "A6", f"the record's key is not {expected}")
    return Check(name, "ok", "A6")


def _check_customer_keys(
    record: Record, statements: Sequence[Check], expected: Sequence[str]
) -> Check:
    """A6."""
    name = "expectedCustomers"
    if not expected:
        reason = "none were given, so any customer keys were taken from the record"
        return Check(name, "note", "A6", reason)
    signers = {c.statement.signer for s in statements if s.logged for c in s.logged.basis}
    if strangers := sorted(signers.difference(expected)):
        return Check(name, "fail", "A6", f"{strangers[0]} consented, and is not one of them")
    if any(check.logged is None for check in statements):
        return Check(name, "skip", None, "they cannot be compared with an entry that is not sound")
    if signers:
        return Check(name, "ok", "A6")
    status: Status = "fail" if states.has_run(record.state) else "note"
    return Check(name, status, "A6", "the record has no consent to compare with them")


def _check_deadline(approval: Logged[LogStatement] | None) -> Iterator[Check]:
    """Rule D4 is not among the protocol's checks, but an auditor will want to know."""
    if approval and approval.request:
        deadline = approval.request.command.expires_at
        if approval.statement.logged_at > deadline:
            reason = f"it was decided after the request had expired at {format_time(deadline)}"
            yield Check("deadline", "warn", None, reason)
