"""Checks before signing: whether a consent is still of use, and what would keep it from acting."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from keyturn.cloud import aws_limits
from keyturn.customer.agent_view import why_not_alive
from keyturn.customer.link_client import Claim
from keyturn.customer.own_log import OwnLog
from keyturn.errors import Refused
from keyturn.protocol import names
from keyturn.protocol.encoding import format_time
from keyturn.protocol.policy import ANYWHERE, Policy
from keyturn.protocol.request import Command, Request, Tier
from keyturn.protocol.statements import (
    Approval,
    CommandDecision,
    Consent,
    OutputApproval,
    OutputIntegrity,
    PreApproval,
)
from keyturn.protocol.view import View
from keyturn.rules.advice import network_warnings, quorum_warnings, unenforceable_warning
from keyturn.rules.consents import is_reject, meets_constraints
from keyturn.rules.trust import Trust


@dataclass(frozen=True)
class FinishedRun:
    """A command that has ended, as the customer's own log has it."""

    request: Request
    integrity: OutputIntegrity
    release: OutputApproval | None


def check_undecided(log: OwnLog, request: Request, now: datetime) -> None:
    """Raise Refused if the request has expired, or the log has already decided it."""
    command = request.command
    if command.expires_at <= now:
        raise Refused(
            f"the request expired at {format_time(command.expires_at)}, and can no longer start. "
            "The vendor must create it again."
        )
    if found := log.find_command(command.cmd_id, created_at=command.created_at):
        done = "approved" if found.approval.decision == "approve" else "rejected"
        raise Refused(f"the command was already {done} {_by(found.approval)}.")


def check_still_asked(claim: Claim) -> None:
    """Raise Refused if the vendor says that the command no longer awaits approval.

    Call it only before an approval: the vendor must not keep a customer from saying no.
    """
    if claim.state not in (None, "Submitted"):
        raise Refused(f"the vendor says that the command is {claim.state}, and needs no approval.")


def find_run(log: OwnLog, claim: Claim) -> FinishedRun:
    """Return the command's run from the customer's log. Raises Refused unless it has ended."""
    cmd_id = claim.request.command.cmd_id
    hint = claim.approval_seq
    found = (log.find_command_at(hint, cmd_id) if hint else None) or log.find_command(cmd_id)
    if found is None:
        raise Refused(
            "your log shows that the command has not started, so there is no output. "
            "--wait waits for it, and `keyturn pending` shows what it lacks."
        )
    if found.approval.decision == "reject":
        raise Refused(f"the command was rejected {_by(found.approval)}, so there is no output.")
    if found.integrity is None:
        raise Refused("the command is still running. --wait waits until it has ended.")
    return FinishedRun(found.request, found.integrity, found.release)


def check_unreleased(run: FinishedRun) -> None:
    """Raise Refused if the output has already been released or withheld."""
    if run.release:
        done = "released" if run.release.decision == "approve" else "withheld"
        raise Refused(f"the output was already {done} {_by(run.release)}.")


def check_not_withheld(run: FinishedRun) -> None:
    """Raise Refused if the output was withheld, which is why the agent has deleted it."""
    if run.release and run.release.decision == "reject":
        raise Refused(
            f"the output was withheld {_by(run.release)}, and is no longer in your store."
        )


def check_not_revoked(trust: Trust, consent: Consent) -> None:
    """Raise Refused if the consent approves a command that the vault revokes."""
    cmd_id = getattr(consent, "cmd_id", None)
    if cmd_id in trust.revoked and not is_reject(consent):
        raise Refused(
            "the command is on your revocation list, which outranks any approval. "
            f"To take it off, delete trust/{names.REVOKED}{cmd_id} from the vault."
        )


def warnings(trust: Trust, consent: Consent, command: Command, view: View | None) -> Iterator[str]:
    """Yield each reason why the consent may not act, or may allow more than is meant."""
    tier = command.template.tier
    if consent.signer not in trust.pinned:
        yield "this key is not pinned, so its signature does not count until `keyturn key pin`."
    if not trust.pins:
        yield "no key is pinned in this vault. Is it your agent's? See `keyturn status`."
    if not is_reject(consent):
        yield from _policy_warnings(trust, tier)
    lets_it_run = isinstance(consent, CommandDecision | PreApproval) and not is_reject(consent)
    may_use_aws = view is None or view.tiers[tier].aws_role is not None
    if (
        lets_it_run
        and may_use_aws
        and command.template.timeout_seconds > aws_limits.SESSION_SECONDS
    ):
        yield aws_limits.SESSION_WARNING
    if lets_it_run and trust.policy:
        yield from _network_warnings(trust.policy, tier, view)
    if view and (silence := why_not_alive(view)):
        yield f"{silence}. It acts on this only once it runs."
    if isinstance(consent, PreApproval):
        if free := [name for name in command.vars if name not in consent.constraints]:
            yield f"the vendor chooses {', '.join(free)}. --constraint NAME=PATTERN narrows that."
        if not meets_constraints(consent, command.vars):
            yield "the constraints do not allow the values of this request."


def _policy_warnings(trust: Trust, tier: Tier) -> Iterator[str]:
    policy = trust.policy
    if policy is None:
        yield f"trust/policy is unreadable ({trust.problems[names.POLICY]}): nothing runs."
        return
    if policy.paused:
        yield "the agent is paused, and acts on this only after `keyturn resume`."
    if not policy.allows(tier):
        yield f"your policy allows nothing above {policy.max_tier}, and this is {tier}."
    quorum = policy.quorum_for(tier)
    if quorum > 1:
        yield f"your policy needs signatures from {quorum} keys for {tier}. This is one."
    yield from quorum_warnings(policy, len(trust.pinned))


def _network_warnings(policy: Policy, tier: Tier, view: View | None) -> Iterator[str]:
    yield from network_warnings(policy, tier)
    has_list = policy.reach(tier) != ANYWHERE
    if has_list and view and (warning := unenforceable_warning(policy, view.network_problem)):
        yield warning


def _by(approval: Approval) -> str:
    return f"by {approval.approver} (your log, {format_time(approval.logged_at)})"
