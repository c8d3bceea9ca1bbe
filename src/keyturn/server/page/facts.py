"""All that the page knows of a command: the log's copy, the consents and the agent's report."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import func, select

from keyturn.protocol.codes import Code
from keyturn.protocol.encoding import digest
from keyturn.protocol.log import open_entry
from keyturn.protocol.request import Request, read_request
from keyturn.protocol.statements import Consent, Statement
from keyturn.protocol.vendor import AgentStatus, CommandView
from keyturn.server.commands import lifecycle, signatures, views
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, CommandRow, ConsentRow
from keyturn.server.fleet import appliances


@dataclass(frozen=True)
class PageFacts:
    """Everything that the page shows, as read in one transaction."""

    version: str
    now: datetime
    view: CommandView
    request: Request
    status: AgentStatus | None
    agent_is_silent: bool
    logged: dict[str, Statement]
    """The appliance's statements, by type."""
    signers: dict[str, Consent]
    """By fingerprint: the pinned keys that have said yes to what the command now waits for."""
    refusal: Consent | None
    """A pinned key's no to what the command now waits for."""
    pins_are_unknown: bool
    """Whether the agent reports no pins only because it has not read its vault."""
    has_answer: bool
    """Whether any key, pinned or not, has answered what the command now waits for."""
    grants: list[signatures.StoredGrant]


def request_of(tx: Transaction, cmd_id: str) -> Request:
    """Return the command's request."""
    return read_request(lifecycle.get(tx, cmd_id).request)


def version(tx: Transaction, cmd_id: str) -> str:
    """Return a short text that changes whenever the page would."""
    command = lifecycle.get(tx, cmd_id)
    return _version(tx, command, appliances.of(tx, command))


def _version(tx: Transaction, command: CommandRow, appliance: ApplianceRow) -> str:
    newest_grant = tx.scalar(
        select(func.max(ConsentRow.id)).filter_by(appliance=appliance.id, subject=command.lineage)
    )
    silent = _is_silent(tx, appliance)
    parts = (command.revision, appliance.length, appliance.status, newest_grant, silent)
    return digest(repr(parts).encode())[:16]


def gather(tx: Transaction, cmd_id: str) -> PageFacts:
    """Read everything that the page shows of a command."""
    command = lifecycle.get(tx, cmd_id)
    appliance = appliances.of(tx, command)
    request = read_request(command.request)
    status = appliances.status_of(appliance)
    entries = [open_entry(entry) for entry in views.record(tx, command).entries]
    stored = signatures.Grants(tx, {command: status})
    grants = list(stored.on_template(command, request))
    counting = stored.that_count(command, request)
    decisions = signatures.decisions_on(tx, [command])[command.id]
    view = views.view(command)
    return PageFacts(
        version=_version(tx, command, appliance),
        now=tx.now,
        view=view,
        request=request,
        status=status,
        agent_is_silent=_is_silent(tx, appliance),
        logged={logged.statement.type: logged.statement for logged in entries},
        signers=signatures.signers(decisions, counting, status),
        refusal=signatures.refusal(decisions, status),
        pins_are_unknown=_pins_are_unknown(status, view, has_answer=bool(decisions)),
        has_answer=bool(decisions),
        grants=grants,
    )


def _pins_are_unknown(status: AgentStatus | None, view: CommandView, *, has_answer: bool) -> bool:
    if status is None:
        return True
    if status.pins:
        return False
    if view.verdict:
        return view.verdict.code == Code.VAULT_UNAVAILABLE
    # An agent that has just started reports no pins, no quorum and no verdict.
    return has_answer and status.quorum is None


def _is_silent(tx: Transaction, appliance: ApplianceRow) -> bool:
    return appliances.silent_since(appliance, tx.now) is not None
