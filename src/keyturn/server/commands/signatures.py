"""Which consents a command has for its next step, as far as the control plane can tell.

Only the agent knows for sure. This goes by the pins and grants that it last reported.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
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


class Grants:
    """The stored grants on some commands' templates. It takes few queries for many commands.

    `statuses` has the last report of each command's agent, by the command.
    """

    def __init__(self, tx: Transaction, statuses: Mapping[CommandRow, AgentStatus | None]) -> None:
        self._now = tx.now
        self._statuses = statuses
        self._rows = _grant_rows(tx, statuses)
        self._terms = _terms(tx, {row for rows in self._rows.values() for row in rows})
        having = [command for command in statuses if self._rows[command]]
        self._runs = _runs(tx, having, self._terms.values())
        self._approvals = _approvals(tx, having)

    def on_template(self, command: CommandRow, request: Request) -> Iterator[StoredGrant]:
        """Yield the newest grants on a command's template, less those that other links brought."""
        status = self._statuses[command]
        switched_on = status.grants if status else ()
        for row in self._rows[command]:
            terms = self._terms[row]
            left = max(0, terms.max_runs - self._runs.get((command.appliance, terms.grant_id), 0))
            problems = {
                "Its key is not pinned": terms.signer not in pinned(status),  # C2
                "Revoked or not switched on": terms.grant_id not in switched_on,  # C5
                "Expired": terms.expires_at <= self._now,  # C6
                "For another version": terms.template_sha256 != request.template_sha256,  # C3
                _USED_UP: left == 0,  # C7
            }
            problem = next((words for words, applies in problems.items() if applies), None)
            yield StoredGrant(terms, left, problem)

    def that_count(self, command: CommandRow, request: Request) -> list[PreApproval]:
        """Return the grants that consent to the command's next step."""
        grants = self.on_template(command, request)
        if command.state == "Submitted":
            values = request.command.vars
            return [g.terms for g in grants if not g.problem and meets_constraints(g.terms, values)]
        releasing = [grant.terms for grant in grants if _releases(grant)]
        approval = self._approvals.get(command.id) if releasing else None
        basis = [each.payload for each in Entry.from_json(approval).basis] if approval else []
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


def _grant_rows(
    tx: Transaction, statuses: Mapping[CommandRow, AgentStatus | None]
) -> dict[CommandRow, list[int]]:
    """Return the rows of each command's grants, newest first."""
    query = select(ConsentRow.appliance, ConsentRow.subject, *strangers.COLUMNS).where(
        ConsentRow.appliance.in_({command.appliance for command in statuses}),
        ConsentRow.subject.in_({command.lineage for command in statuses}),
    )
    by_template = defaultdict(list)
    for appliance, lineage, *columns in tx.execute(query) if statuses else ():
        by_template[appliance, lineage].append(strangers.StoredConsent._make(columns))
    rows = {}
    for command, status in statuses.items():
        stored = by_template[command.appliance, command.lineage]
        hidden = strangers.ids_of_strangers(stored, status)
        shown = (one.id for one in stored if one.id not in hidden or one.command == command.id)
        rows[command] = sorted(shown, reverse=True)[:_NEWEST_GRANTS]
    return rows


def _terms(tx: Transaction, rows: set[int]) -> dict[int, PreApproval]:
    query = select(ConsentRow.id, ConsentRow.envelope).where(ConsentRow.id.in_(rows))
    found = tx.execute(query) if rows else ()
    return {row: PreApproval.from_json(Envelope.from_json(data).payload) for row, data in found}


def _runs(
    tx: Transaction, commands: Sequence[CommandRow], grants: Iterable[PreApproval]
) -> dict[tuple[int, str], int]:
    """Return how often each grant has been used, by appliance and grantId."""
    key = (GrantRunRow.appliance, GrantRunRow.grant_id)
    query = select(*key, func.count()).where(
        GrantRunRow.appliance.in_({command.appliance for command in commands}),
        GrantRunRow.grant_id.in_({grant.grant_id for grant in grants}),
    )
    found = tx.execute(query.group_by(*key)) if commands else ()
    return {(appliance, grant_id): count for appliance, grant_id, count in found}


def _releases(grant: StoredGrant) -> bool:
    """Return whether the grant releases output. It does so for its last run too."""
    return grant.terms.level == "FullyPreApprove" and grant.problem in (None, _USED_UP)


def _approvals(tx: Transaction, commands: Sequence[CommandRow]) -> dict[int, bytes]:
    """Return the entry on which each command ran, by the command's row."""
    ran = [command.id for command in commands if command.approval_seq is not None]
    query = select(CommandRow.id, EntryRow.entry).where(
        CommandRow.id.in_(ran),
        EntryRow.appliance == CommandRow.appliance,
        EntryRow.seq == CommandRow.approval_seq,
    )
    return dict(tx.execute(query).all()) if ran else {}
