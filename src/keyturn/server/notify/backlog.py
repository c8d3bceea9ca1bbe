"""A target's waiting messages: taking a turn at sending them, retrying them, and giving them up.

One replica at a time has a target's lease. A message is deleted only after it was accepted, so if
that replica dies, another sends it again when the lease ends.
"""

import random
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import ColumnElement, delete, func, select, true, update

from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import OutboxRow, TargetRow
from keyturn.server.notify.channels.outcome import Outcome

LEASE = timedelta(seconds=12)
KEEP_TRYING = timedelta(days=3)
MESSAGES_PER_TARGET = 10_000
_MESSAGES_PER_TURN = 25
# A message that fails waits by itself, so one that the target cannot digest blocks no other.
_LONGEST_RETRY_SECONDS = 3600
# The whole target pauses too, so a dead one is not tried once for each message.
_LONGEST_PAUSE_SECONDS = 300

_FIRST_DUE = select(func.min(OutboxRow.due_at)).filter_by(target_id=TargetRow.id).scalar_subquery()
_WAITING = select(
    TargetRow.id,
    TargetRow.secret.is_not(None),
    TargetRow.failures > 0,
    TargetRow.not_before,
    _FIRST_DUE,
).where(TargetRow.active == true(), _FIRST_DUE.is_not(None))
_COUNT = select(func.count()).select_from(OutboxRow)


class WaitingTarget(NamedTuple):
    """A target that has messages, and when one can next be sent."""

    ready_at: datetime
    id: str
    is_webhook: bool
    is_failing: bool


@dataclass
class Turn:
    """One replica's lease on a target, the messages that are due, and what it has made of them."""

    target: TargetRow
    messages: Sequence[OutboxRow]
    dropped: int
    """How many were given up as the turn began."""
    done: list[int] = field(default_factory=list)
    """The messages that were accepted, or are no longer needed."""
    has_delivered: bool = False
    failure: tuple[OutboxRow, Outcome] | None = None
    """The attempt that ended the turn."""


def survey(tx: Transaction) -> tuple[list[WaitingTarget], int]:
    """Return the targets that have messages, the soonest first, and the number of all messages."""
    rows = tx.connection().execute(_WAITING)
    waiting = [
        WaitingTarget(max(not_before, due_at), target_id, is_webhook, is_failing)
        for target_id, is_webhook, is_failing, not_before, due_at in rows
    ]
    return sorted(waiting), tx.connection().scalars(_COUNT).one()


def begin_turn(tx: Transaction, target_id: str) -> Turn | None:
    """Take the target's lease, or return None if it is taken, paused, switched off or removed."""
    target = lock(tx, target_id)
    if target is None or not target.active or target.not_before > tx.now:
        return None
    target.lease = secrets.token_hex(8)
    target.not_before = tx.now + LEASE
    dropped = _drop_excess(tx, target)
    due = select(OutboxRow).filter_by(target_id=target_id).where(OutboxRow.due_at <= tx.now)
    due = due.order_by(OutboxRow.due_at, OutboxRow.id).limit(_MESSAGES_PER_TURN)
    return Turn(target, tx.scalars(due).all(), dropped)


def renew_lease(tx: Transaction, turn: Turn) -> bool:
    """Lengthen the turn's lease, and return whether it still had it."""
    target = lock(tx, turn.target.id)
    if target is None or target.lease != turn.target.lease:
        return False
    target.not_before = tx.now + LEASE
    return True


def end_turn(tx: Transaction, turn: Turn) -> int:
    """Record what was sent and give the lease back. Return how many messages were given up."""
    target = lock(tx, turn.target.id)
    _delete(tx, OutboxRow.id.in_(turn.done))
    if target is None or target.lease != turn.target.lease:
        return 0
    target.lease = None
    target.not_before = tx.now
    if turn.has_delivered:
        target.last_delivered_at = tx.now
        target.failures = 0
    if turn.failure is None:
        return 0
    message, outcome = turn.failure
    failures = message.failures + 1
    due_at = tx.now + delay_after(failures, _LONGEST_RETRY_SECONDS)
    tx.execute(update(OutboxRow).filter_by(id=message.id).values(failures=failures, due_at=due_at))
    target.failures += 1
    target.not_before = tx.now + delay_after(target.failures, _LONGEST_PAUSE_SECONDS)
    target.last_failure_at = tx.now
    target.last_failure = outcome.detail
    if not outcome.is_gone:
        return 0
    target.active = False
    return _drop(tx, target, true())


def delay_after(failures: int, longest_seconds: int) -> timedelta:
    """Return a wait that doubles with each failure, less up to a quarter so that retries spread."""
    seconds = min(2 ** min(failures, 20), longest_seconds)
    return timedelta(seconds=round(seconds * random.uniform(0.75, 1)))  # noqa: S311


def retry_now(tx: Transaction, target: TargetRow) -> None:
    """End a locked target's pause, and the waits of its messages that have failed."""
    target.failures = 0
    if target.lease is None:
        target.not_before = tx.now
    failed = update(OutboxRow).filter_by(target_id=target.id).where(OutboxRow.failures > 0)
    tx.execute(failed.values(due_at=tx.now), execution_options={"synchronize_session": False})


def forget(tx: Transaction, target: TargetRow) -> int:
    """Delete all of a locked target's messages, and return how many there were."""
    return _delete(tx, OutboxRow.target_id == target.id)


def remove_strays(tx: Transaction) -> None:
    """Delete the messages that were written just as their target was removed or switched off."""
    _delete(tx, OutboxRow.target_id.not_in(select(TargetRow.id).filter_by(active=True)))


def lock(tx: Transaction, target_id: str) -> TargetRow | None:
    """Lock and return a target, or None if there is none."""
    return tx.get(TargetRow, target_id, with_for_update=True)


def _drop_excess(tx: Transaction, target: TargetRow) -> int:
    """Give up the oldest messages over the limit, and those that have had their three days."""
    newest_first = select(OutboxRow.id).filter_by(target_id=target.id).order_by(OutboxRow.id.desc())
    last_to_go = tx.scalar(newest_first.offset(MESSAGES_PER_TARGET).limit(1))
    is_old = OutboxRow.created_at < tx.now - KEEP_TRYING
    if not target.failures:
        # One that is old only because the server was down still gets its attempt.
        is_old &= OutboxRow.failures > 0
    return _drop(tx, target, is_old | (OutboxRow.id <= (last_to_go or 0)))


def _drop(tx: Transaction, target: TargetRow, which: ColumnElement[bool]) -> int:
    count = _delete(tx, (OutboxRow.target_id == target.id) & which)
    target.dropped += count
    return count


def _delete(tx: Transaction, which: ColumnElement[bool]) -> int:
    return tx.connection().execute(delete(OutboxRow).where(which)).rowcount
