"""The checks of one entry, wherever it was found. Each returns, or raises Failed."""

from collections.abc import Collection

from keyturn.audit.report import Failed, under
from keyturn.protocol import names
from keyturn.protocol.envelope import open_consent, open_log_statement
from keyturn.protocol.log import Entry, Logged, open_entry
from keyturn.protocol.output import open_released
from keyturn.protocol.statements import Approval, LogStatement, OutputApproval, OutputIntegrity


def verify_entry(entry: Entry) -> Logged[LogStatement]:
    """`open_entry`, taken in steps so that a failure has its rule."""
    with under("A1"):
        statement = open_log_statement(entry.statement).statement
    if isinstance(statement, Approval):
        _check_basis_is_attached(statement, entry)
    if isinstance(statement, OutputApproval):
        _check_key_goes_with_release(statement)
    with under("A2"):
        return open_entry(entry)


def check_same_appliance(statement: LogStatement, first: LogStatement) -> None:
    if statement.signer != first.signer:
        raise Failed("A1", f"it is signed by {statement.signer}, not by applianceKey's key")
    if (statement.install_id, statement.appliance_id) != (first.install_id, first.appliance_id):
        raise Failed("A1", "it names another install or appliance than applianceKey")


def check_disclosure(release: OutputApproval, integrity: OutputIntegrity, sealed: bytes) -> None:
    with under("A4"):
        payloads = open_released(sealed, integrity, release)
    for stream, blob in payloads.blobs().items():
        if not names_stream(blob.name, release.cmd_id, stream):
            raise Failed("A4", f"the sealed payloads name a blob that is not its own {stream}")


def names_stream(name: str, cmd_id: str, stream: str) -> bool:
    return name.startswith(names.output_folder(cmd_id)) and name.endswith(f"/{stream}")


def check_appliance_key(statement: LogStatement, expected: str | None) -> None:
    if expected is not None and statement.signer != expected:
        raise Failed("A6", f"it is signed by {statement.signer}, not by the expected appliance")


def check_customer_keys(logged: Logged[LogStatement], expected: Collection[str]) -> None:
    for consent in logged.basis:
        signer = consent.statement.signer
        if expected and signer not in expected:
            raise Failed("A6", f"a consent is signed by {signer}, which is not an expected key")


def _check_basis_is_attached(statement: Approval, entry: Entry) -> None:
    with under("A3", "a consent in its basis is bad: "):
        attached = [open_consent(envelope).digest for envelope in entry.basis]
    if not set(statement.basis) <= set(attached):
        raise Failed("A3", "a consent that its basis names is missing")
    if sorted(statement.basis) != sorted(attached):
        raise Failed("A3", "the consents attached are not exactly those that its basis names")


def _check_key_goes_with_release(statement: OutputApproval) -> None:
    if statement.decision == "reject" and statement.output_key is not None:
        raise Failed("A4", "it withholds the output, yet discloses an outputKey")
    if statement.decision == "approve" and statement.output_key is None:
        raise Failed("A4", "it releases the output, yet discloses no outputKey")
