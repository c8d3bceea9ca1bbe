"""All that the page knows of a command: the log's copy, the consents and the agent's report."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import cast

from sqlalchemy import ColumnElement, func, select

from keyturn.protocol.codes import Code
from keyturn.protocol.encoding import digest
from keyturn.protocol.envelope import Envelope, open_consent
from keyturn.protocol.log import open_entry
from keyturn.protocol.request import Request, read_request
from keyturn.protocol.statements import (
    CommandDecision,
    Consent,
    OutputDecision,
    PreApproval,
    Statement,
)
from keyturn.protocol.vendor import AgentStatus, CommandView
from keyturn.rules.consents import meets_constraints
from keyturn.server.commands import lifecycle, views
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, CommandRow, ConsentRow, GrantRunRow
from keyturn.server.fleet import appliances, strangers
from keyturn.server.fleet.appliances import pinned

_GRANTS_SHOWN = 100
_USED_UP = "Used up"
_SILENCE = timedelta(minutes=2)


@dataclass(frozen=True)
class ShownGrant:
    """A pre-approval of the command's template, as the page lists it."""

    terms: PreApproval
    runs_left: int
    problem: str | None
    """Why it does not count, in a few words."""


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
    grants: list[ShownGrant]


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
    basis = [consent.statement for logged in entries for consent in logged.basis]
    grants = list(_grants(tx, command, request, status))
    if command.state == "Submitted":
        values = request.command.vars
        counting = [g for g in grants if not g.problem and meets_constraints(g.terms, values)]
    else:
        counting = [g for g in grants if g.terms in basis and _releases(g)]
    decisions = list(_decisions(tx, command))
    agreed = [
        *(grant.terms for grant in counting),
        *(each for each in decisions if each.decision == "approve"),
    ]
    refusals = (each for each in decisions if each.decision == "reject")
    view = views.view(command)
    return PageFacts(
        version=_version(tx, command, appliance),
        now=tx.now,
        view=view,
        request=request,
        status=status,
        agent_is_silent=_is_silent(tx, appliance),
        logged={logged.statement.type: logged.statement for logged in entries},
        signers={yes.signer: yes for yes in agreed if yes.signer in pinned(status)},
        refusal=next((no for no in refusals if no.signer in pinned(status)), None),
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
    return tx.now - (appliance.polled_at or appliance.registered_at) > _SILENCE


def _consents(tx: Transaction, which: ColumnElement[bool]) -> Iterator[Consent]:
    query = select(ConsentRow.envelope).where(which).order_by(ConsentRow.id.desc())
    for envelope in tx.scalars(query).all():
        yield open_consent(Envelope.from_json(envelope)).statement


def _grants_to_show(tx: Transaction, command: CommandRow, status: AgentStatus | None) -> list[int]:
    """Return the rows of the template's newest grants, less strangers' that other links brought."""
    query = select(*strangers.COLUMNS).filter_by(
        appliance=command.appliance, subject=command.lineage
    )
    stored = [strangers.StoredConsent(*row) for row in tx.execute(query)]
    hidden = strangers.ids_of_strangers(stored, status)
    shown = (one.id for one in stored if one.id not in hidden or one.command == command.id)
    return sorted(shown)[-_GRANTS_SHOWN:]


def _decisions(tx: Transaction, command: CommandRow) -> Iterator[CommandDecision | OutputDecision]:
    awaited: type[CommandDecision | OutputDecision] = (
        CommandDecision if command.state == "Submitted" else OutputDecision
    )
    for consent in _consents(
        tx, (ConsentRow.command == command.id) & ConsentRow.grant_id.is_(None)
    ):
        if isinstance(consent, awaited):
            yield consent


def _grants(
    tx: Transaction, command: CommandRow, request: Request, status: AgentStatus | None
) -> Iterator[ShownGrant]:
    for consent in _consents(tx, ConsentRow.id.in_(_grants_to_show(tx, command, status))):
        terms = cast(PreApproval, consent)
        runs = select(func.count(GrantRunRow.seq)).filter_by(
            appliance=command.appliance, grant_id=terms.grant_id
        )
        left = max(0, terms.max_runs - (tx.scalar(runs) or 0))
        problems = {
            "Its key is not pinned": terms.signer not in pinned(status),  # C2
            "Revoked or not switched on": not status or terms.grant_id not in status.grants,  # C5
            "Expired": terms.expires_at <= tx.now,  # C6
            "For another version": terms.template_sha256 != request.template_sha256,  # C3
            _USED_UP: left == 0,  # C7
        }
        problem = next((words for words, applies in problems.items() if applies), None)
        yield ShownGrant(terms, left, problem)


def _releases(grant: ShownGrant) -> bool:
    """Return whether the grant releases output. It does so for its last run too."""
    return grant.terms.level == "FullyPreApprove" and grant.problem in (None, _USED_UP)
