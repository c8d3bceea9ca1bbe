"""Whom each open command waits for, and why, in words that the API and the console share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import select

from keyturn.protocol.codes import Code, in_words
from keyturn.protocol.encoding import format_time
from keyturn.protocol.request import read_request
from keyturn.protocol.statements import PreApproval
from keyturn.protocol.vendor import AgentStatus, Wait
from keyturn.protocol.wire import Verdict
from keyturn.server.commands import signatures
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, CommandRow
from keyturn.server.fleet import appliances

NO_KEY_PINNED = (
    "The agent reports no pinned key, so the customer cannot approve or release anything yet. "
    "`keyturn connect` sets one up for them."
)

_AWAITING_SIGNATURE = (Code.AWAITING_APPROVAL, Code.AWAITING_RELEASE)
_CANNOT_READ_OR_WRITE = (Code.VAULT_UNAVAILABLE, Code.STORE_UNAVAILABLE)
_NEEDS_A_NEW_COMMAND = (Code.BAD_REQUEST, Code.WRONG_APPLIANCE, Code.EXPIRED, Code.OUTPUT_REMOVED)


@dataclass(frozen=True)
class _Facts:
    """What is known of one open command and its agent."""

    command: CommandRow
    verdict: Verdict | None
    silent_since: datetime | None
    pinned_keys: int | None
    signatures: int | None
    needed: int | None
    is_refused: bool

    @property
    def is_answered(self) -> bool:
        """Whether the customer has signed a no, or all the yeses that are known to be needed."""
        if self.signatures is None:
            return False
        return self.is_refused or self.signatures >= (self.needed or 1)


def silence_in_words(since: datetime) -> str:
    """Say that an agent is silent, and what that means for the vendor."""
    return (
        f"The agent has been silent since {format_time(since)}, and nothing moves until it is "
        "back. Ask the customer to check it."
    )


def waits_of(tx: Transaction, commands: Sequence[CommandRow]) -> dict[int, Wait]:
    """Return the wait of each command that is open, by its row. It takes few queries for many."""
    waiting = [command for command in commands if not command.closed]
    if not waiting:
        return {}
    query = select(ApplianceRow).where(ApplianceRow.id.in_({each.appliance for each in waiting}))
    agents = {row.id: (row, appliances.status_of(row)) for row in tx.scalars(query)}
    decisions = signatures.decisions_on(tx, waiting)
    grants = _grants_that_count(tx, {each: agents[each.appliance][1] for each in waiting})
    return {
        each.id: _wait(
            _facts(tx, each, *agents[each.appliance], decisions[each.id], grants.get(each.id, []))
        )
        for each in waiting
    }


def _facts(
    tx: Transaction,
    command: CommandRow,
    appliance: ApplianceRow,
    status: AgentStatus | None,
    decisions: Sequence[signatures.Decision],
    grants: Sequence[PreApproval],
) -> _Facts:
    verdict = Verdict.from_json(command.verdict) if command.verdict else None
    # An agent that cannot read its vault reports no pins, whatever is pinned.
    knows_pins = status is not None and not (verdict and verdict.code == Code.VAULT_UNAVAILABLE)
    signed = None
    needed = None
    if status and knows_pins and command.state in ("Submitted", "AwaitingRelease"):
        needed = (status.quorum or {}).get(command.tier)
        signed = len(signatures.signers(decisions, grants, status))
    return _Facts(
        command=command,
        verdict=verdict,
        silent_since=appliances.silent_since(appliance, tx.now),
        pinned_keys=len(appliances.pinned(status)) if knows_pins else None,
        signatures=signed,
        needed=needed,
        is_refused=signatures.refusal(decisions, status) is not None,
    )


def _grants_that_count(
    tx: Transaction, statuses: Mapping[CommandRow, AgentStatus | None]
) -> dict[int, list[PreApproval]]:
    """Return the grants that consent to each command's next step, by the command's row."""
    unsure = {each: status for each, status in statuses.items() if _grants_matter(each, status)}
    if not unsure:
        return {}
    grants = signatures.Grants(tx, unsure)
    by_id = {command.id: command for command in unsure}
    requests = tx.execute(select(CommandRow.id, CommandRow.request).where(CommandRow.id.in_(by_id)))
    return {row: grants.that_count(by_id[row], read_request(raw)) for row, raw in requests}


def _grants_matter(command: CommandRow, status: AgentStatus | None) -> bool:
    if not (status and status.grants and command.state in ("Submitted", "AwaitingRelease")):
        return False
    # With a quorum of one, the agent's verdict already shows that no grant counts.
    return (status.quorum or {}).get(command.tier) != 1 or command.verdict is None


def _wait(facts: _Facts) -> Wait:
    return Wait(
        on=_on_whom(facts),
        reasons=list(dict.fromkeys(_reasons(facts))),
        silent_since=facts.silent_since,
        pinned_keys=facts.pinned_keys,
        signatures=facts.signatures,
        signatures_needed=facts.needed,
    )


def _on_whom(facts: _Facts) -> str:
    code = facts.verdict.code if facts.verdict else None
    if code in _NEEDS_A_NEW_COMMAND:
        return "vendor"
    if facts.silent_since or code in _CANNOT_READ_OR_WRITE:
        return "agent"
    if code is None or code in _AWAITING_SIGNATURE:
        needs_signature = facts.command.state in ("Submitted", "AwaitingRelease")
        return "customer" if needs_signature and not _is_with_the_agent(facts) else "agent"
    return "customer"


def _is_with_the_agent(facts: _Facts) -> bool:
    """Say whether the customer has answered, and the agent has found no fault with that."""
    return facts.is_answered and not (facts.verdict and facts.verdict.consents)


def _reasons(facts: _Facts) -> Iterator[str]:
    if facts.verdict and facts.verdict.code in _NEEDS_A_NEW_COMMAND:
        yield in_words(facts.verdict.code)
        return
    if facts.silent_since:
        yield silence_in_words(facts.silent_since)
    if facts.command.state == "Executing":
        yield "It had started." if facts.silent_since else "The command is running."
    elif facts.command.state == "Completed" and facts.verdict is None:
        yield "The output is released. Waiting for the agent to hand it over."
    else:
        yield from _reasons_before_a_signature(facts)


def _reasons_before_a_signature(facts: _Facts) -> Iterator[str]:
    verdict = facts.verdict
    usual = Code.AWAITING_APPROVAL if facts.command.state == "Submitted" else Code.AWAITING_RELEASE
    code = verdict.code if verdict else usual
    if facts.pinned_keys == 0:
        yield NO_KEY_PINNED
    if code in _AWAITING_SIGNATURE and _is_with_the_agent(facts):
        answer = "refused" if facts.is_refused else "signed"
        yield f"The customer has {answer}. Waiting for the agent to act on that."
    else:
        yield in_words(code)
    yield from map(in_words, verdict.consents if verdict else ())
    if facts.needed and facts.needed > 1 and facts.signatures is not None:
        verb = "is" if facts.signatures == 1 else "are"
        yield f"{facts.signatures} of {facts.needed} signatures {verb} in."
        if facts.pinned_keys and facts.pinned_keys < facts.needed:
            yield "That takes more keys than the customer has pinned."
