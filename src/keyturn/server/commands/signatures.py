"""Which consents a command has for its next step, as far as the control plane can tell.

Only the agent knows for sure. This goes by the pins and grants that it last reported.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sqlalchemy import func, select

from keyturn.protocol.encoding import load_json
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.log import Entry
from keyturn.protocol.request import Request
from keyturn.protocol.statements import CommandDecision, Consent, OutputDecision, PreApproval
from keyturn.protocol.vendor import AgentStatus
from keyturn.rules.consents import meets_constraints
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import CommandRow, ConsentRow, EntryRow, GrantRunRow
from keyturn.server.fleet import strangers
from keyturn.server.fleet.appliances import pinned

Decision = CommandDecision | OutputDecision

_NEWEST_GRANTS = 100
_USED_UP = "Used up"


@dataclass(frozen=True)
class StoredGrant:
    """A pre-approval of a command's template."""

    terms: PreApproval
    runs_left: int
    problem: str | None
    """Why it does not count, in a few words."""


def decisions_on(tx: Transaction, commands: Sequence[CommandRow]) -> dict[int, list[Decision]]:
    """Return, by each command's row, any key's answers to what it now waits for, newest first."""
    awaits_approval = {command.id: command.state == "Submitted" for command in commands}
    query = select(ConsentRow.command, ConsentRow.envelope).filter_by(grant_id=None)
    query = query.where(ConsentRow.command.in_(awaits_approval)).order_by(ConsentRow.id.desc())
    decisions = defaultdict(list)
    for row_id, envelope in tx.execute(query):
        # Each was verified before it was kept.
        fields = load_json(Envelope.from_json(envelope).payload)
        is_approval = isinstance(fields, dict) and fields["type"] == "commandDecision"
        if is_approval == awaits_approval[row_id]:
            kind: type[Decision] = CommandDecision if is_approval else OutputDecision
            decisions[row_id].append(kind.from_value(fields))
    return decisions


def grants_for(
    tx: Transaction, command: CommandRow, request: Request, status: AgentStatus | None
) -> Iterator[StoredGrant]:
    """Yield the newest grants on the command's template, less those that other links brought."""
    query = select(ConsentRow.envelope).where(ConsentRow.id.in_(_grant_rows(tx, command, status)))
    for envelope in tx.scalars(query.order_by(ConsentRow.id.desc())).all():
        terms = PreApproval.from_json(Envelope.from_json(envelope).payload)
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
        yield StoredGrant(terms, left, problem)


def grants_that_count(
    tx: Transaction, command: CommandRow, request: Request, grants: Sequence[StoredGrant]
) -> list[PreApproval]:
    """Return those of the grants that consent to the command's next step."""
    if command.state == "Submitted":
        values = request.command.vars
        return [g.terms for g in grants if not g.problem and meets_constraints(g.terms, values)]
    releasing = [grant.terms for grant in grants if _releases(grant)]
    basis = _basis(tx, command) if releasing else []
    return [terms for terms in releasing if terms.canonical() in basis]


def signers(
    decisions: Sequence[Decision], grants: Sequence[PreApproval], status: AgentStatus | None
) -> dict[str, Consent]:
    """Return, by fingerprint, the pinned keys that have said yes."""
    agreed: list[Consent] = [*grants, *(each for each in decisions if each.decision == "approve")]
    return {yes.signer: yes for yes in agreed if yes.signer in pinned(status)}


def refusal(decisions: Sequence[Decision], status: AgentStatus | None) -> Decision | None:
    """Return a pinned key's no, if there is one."""
    refusals = (each for each in decisions if each.decision == "reject")
    return next((no for no in refusals if no.signer in pinned(status)), None)


def _grant_rows(tx: Transaction, command: CommandRow, status: AgentStatus | None) -> list[int]:
    query = select(*strangers.COLUMNS).filter_by(
        appliance=command.appliance, subject=command.lineage
    )
    stored = [strangers.StoredConsent(*row) for row in tx.execute(query)]
    hidden = strangers.ids_of_strangers(stored, status)
    shown = (one.id for one in stored if one.id not in hidden or one.command == command.id)
    return sorted(shown)[-_NEWEST_GRANTS:]


def _releases(grant: StoredGrant) -> bool:
    """Return whether the grant releases output. It does so for its last run too."""
    return grant.terms.level == "FullyPreApprove" and grant.problem in (None, _USED_UP)


def _basis(tx: Transaction, command: CommandRow) -> list[bytes]:
    """Return the consents on which the command ran, as their signed bytes."""
    query = select(EntryRow.entry).filter_by(appliance=command.appliance, seq=command.approval_seq)
    entry = tx.scalar(query)
    return [envelope.payload for envelope in Entry.from_json(entry).basis] if entry else []
