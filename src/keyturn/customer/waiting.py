"""Waiting until the customer's own log shows that a command has ended."""

import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from keyturn.customer.agent_view import NoView, reread_view, why_not_alive
from keyturn.customer.asking import pause_between_reads
from keyturn.customer.own_log import OwnLog
from keyturn.errors import Refused, Unavailable
from keyturn.protocol import limits
from keyturn.protocol.codes import Code, in_words
from keyturn.protocol.request import Command
from keyturn.protocol.statements import CommandApproval, LogStatement, OutputIntegrity
from keyturn.protocol.view import View

_LOOK_AT_VIEW_SECONDS = 1
# For a moment after a restart, an agent lists no request.
_UNLISTED_SECONDS = 10


class _Standing(NamedTuple):
    """Why a command has not ended yet, by the agent's view."""

    words: str
    is_unlisted: bool = False


def wait_for_end(log: OwnLog, command: Command, tell: Callable[[str], None]) -> None:
    """Return once the command has ended or was rejected. `tell` is given each change on the way.

    Raises Refused if it can no longer start, and Unavailable if its result is long overdue.
    """
    next_seq = log.last_seq() + 1
    found = log.find_command(command.cmd_id, command.created_at)
    if found and (found.integrity or found.approval.decision == "reject"):
        return
    approval = found.approval if found else None
    told = None
    look_at = time.monotonic() + _LOOK_AT_VIEW_SECONDS
    listed_at = time.monotonic()
    while True:
        while logged := log.entry_if_any(next_seq):
            next_seq += 1
            statement = logged.statement
            if _ends(statement, command):
                return
            if isinstance(statement, CommandApproval) and statement.cmd_id == command.cmd_id:
                approval = statement
        _check_not_overdue(command, approval)
        if time.monotonic() >= look_at:
            look_at = time.monotonic() + _LOOK_AT_VIEW_SECONDS
            standing = _standing(_view_of(log), command, has_started=approval is not None)
            if not standing.is_unlisted:
                listed_at = time.monotonic()
            elif time.monotonic() - listed_at > _UNLISTED_SECONDS:
                raise _not_started(command, "no longer offers the command to your agent")
            if standing.words != told:
                told = standing.words
                tell(told)
        pause_between_reads(log.store)


def _ends(statement: LogStatement, command: Command) -> bool:
    """Say whether a statement is the command's result, or its rejection."""
    if isinstance(statement, CommandApproval):
        return statement.cmd_id == command.cmd_id and statement.decision == "reject"
    return isinstance(statement, OutputIntegrity) and statement.cmd_id == command.cmd_id


def _not_started(command: Command, what_the_vendor_does: str) -> Refused:
    if command.expires_at <= datetime.now(UTC):
        return Refused(in_words(Code.EXPIRED))
    return Refused(
        f"the vendor {what_the_vendor_does}, so it has not started. Any approval of yours still "
        f"stands. To make sure that it never starts: `keyturn revoke {command.cmd_id}`."
    )


def _view_of(log: OwnLog) -> View | None:
    with suppress(NoView):
        return reread_view(log.store, log.first.signer)
    return None


def _check_not_overdue(command: Command, approval: CommandApproval | None) -> None:
    now = datetime.now(UTC) - limits.CLOCK_SKEW
    if approval is None:
        if now > command.expires_at:
            raise Refused(in_words(Code.EXPIRED))
    elif now > approval.logged_at + timedelta(seconds=command.template.timeout_seconds):
        raise Unavailable(
            "the command has started, and its result is overdue. Check `keyturn status`."
        )


def _standing(view: View | None, command: Command, *, has_started: bool) -> _Standing:
    if view and (silence := why_not_alive(view)):
        return _Standing(f"Waiting, but {silence}.")
    if has_started:
        return _Standing("It has started. Waiting for it to end.")
    listed = view.find(command.cmd_id) if view else None
    if view is None or listed is None or listed.stage != "approval":
        is_unlisted = view is not None and not (listed or view.omitted or view.problems)
        return _Standing("Waiting for it to start.", is_unlisted)
    if listed.code == Code.REVOKED:
        raise Refused("the command is revoked in your vault, so it will not start.")
    if listed.code == Code.CANCELLED:
        raise _not_started(command, "says that the command is cancelled")
    if listed.code == Code.AWAITING_APPROVAL:
        needed = view.quorum_for(listed.tier)
        return _Standing(f"Waiting for approval: {len(listed.signers)} of {needed} signatures.")
    return _Standing(in_words(listed.code or ""))
