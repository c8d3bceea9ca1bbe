"""Sending what is in the outbox, in the background. Every replica does this."""

import asyncio
import json
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import structlog

from keyturn.errors import Unavailable
from keyturn.protocol.notifications import NEEDS_THE_CUSTOMER
from keyturn.server.db import outbox
from keyturn.server.db.database import Database, Transaction
from keyturn.server.db.schema import OutboxRow, TargetRow
from keyturn.server.db.wakeups import MAX_WAIT_SECONDS
from keyturn.server.notify import backlog, message_links, metrics
from keyturn.server.notify.backlog import Turn
from keyturn.server.notify.channels.outcome import Outcome
from keyturn.server.notify.channels.sender import Sender
from keyturn.server.outbound import AddressGuard

P = ParamSpec("P")
T = TypeVar("T")


class _Lane(NamedTuple):
    """A kind of target that has room of its own, so the dead cannot take that of the living."""

    is_webhook: bool
    is_failing: bool


# How many targets a replica sends to at once. Each of Apprise's takes a process.
_ROOM = {
    _Lane(is_webhook=True, is_failing=False): 200,
    _Lane(is_webhook=True, is_failing=True): 50,
    _Lane(is_webhook=False, is_failing=False): 6,
    _Lane(is_webhook=False, is_failing=True): 2,
}
# After this a turn begins no further message, so that other targets get the room.
_TURN_SECONDS = 5
_RENEW_SECONDS = 4
# However many events there are, the outbox is surveyed no more often than this.
_SURVEY_SECONDS = 0.1
# With many targets to serve, a survey costs more and can wait longer.
_SURVEY_SECONDS_PER_TURN = 0.005
_AFTER_AN_ERROR_SECONDS = 2
_REMEMBERED_LINKS = 10_000

logger = structlog.get_logger()


class Dispatcher:
    """Gives each target that has a message due a turn, in a task of its own."""

    def __init__(
        self, database: Database, sender: Sender, guard: AddressGuard, public_url: str | None
    ) -> None:
        self._database = database
        self._sender = sender
        self._guard = guard
        self._public_url = public_url
        self._busy: dict[str, _Lane] = {}
        self._links: dict[int, str] = {}
        self._writing = asyncio.Lock()
        self._beginning = asyncio.Lock()

    async def run_forever(self) -> None:
        """Send until cancelled. With nothing to send, it reads the database once a minute."""
        async with asyncio.TaskGroup() as turns:
            while True:
                with self._database.wakeups.subscribe(outbox.TOPIC, MAX_WAIT_SECONDS) as changes:
                    try:
                        changes.shorten_to(await self._begin_turns(turns))
                    except Exception as error:  # noqa: BLE001
                        _log_error(error)
                        changes.shorten_to(_AFTER_AN_ERROR_SECONDS)
                    await changes.wait()
                await asyncio.sleep(_SURVEY_SECONDS + len(self._busy) * _SURVEY_SECONDS_PER_TURN)

    async def _begin_turns(self, turns: asyncio.TaskGroup) -> float:
        """Begin the turns that are due and have room. Return the seconds until the next is due."""
        waiting, messages = await self._database.read(backlog.survey)
        metrics.BACKLOG.set(messages)
        taken = Counter(self._busy.values())
        for target in waiting:
            seconds = target.ready_at.timestamp() - time.time()
            if seconds > 0:
                return seconds
            lane = _Lane(target.is_webhook, target.is_failing)
            if target.id not in self._busy and taken[lane] < _ROOM[lane]:
                taken[lane] += 1
                self._busy[target.id] = lane
                turns.create_task(self._take_turn(target.id))
        return MAX_WAIT_SECONDS

    async def _take_turn(self, target_id: str) -> None:
        try:
            # One at a time, so that the turns under way do not use up their leases in a queue.
            async with self._beginning:
                turn = await self._write(backlog.begin_turn, target_id)
            if turn:
                _count_dropped(target_id, turn.dropped)
                await self._send_under_lease(turn)
                _count_dropped(target_id, await self._write(backlog.end_turn, turn))
        except Exception as error:  # noqa: BLE001
            _log_error(error)
            await asyncio.sleep(_AFTER_AN_ERROR_SECONDS)
        finally:
            del self._busy[target_id]
            self._database.wakeups.wake([outbox.TOPIC])

    async def _send_under_lease(self, turn: Turn) -> None:
        """Send the turn's messages, and stop if its lease is lost or its target is removed."""
        sending = asyncio.create_task(self._send_each(turn))
        try:
            while True:
                await asyncio.wait([sending], timeout=_RENEW_SECONDS)
                if sending.done():
                    return sending.result()
                with suppress(Unavailable):
                    if not await self._write(backlog.renew_lease, turn):
                        return None
        finally:
            sending.cancel()

    async def _send_each(self, turn: Turn) -> None:
        target = turn.target
        deadline = time.monotonic() + _TURN_SECONDS
        for message in turn.messages:
            outcome = await self._attempt(target, message)
            if outcome and not outcome.accepted:
                turn.failure = (message, outcome)
                return
            turn.has_delivered |= outcome is not None
            turn.done.append(message.id)
            self._links.pop(message.id, None)
            if time.monotonic() > deadline:
                return

    async def _attempt(self, target: TargetRow, message: OutboxRow) -> Outcome | None:
        """Send one message. Return None if it is no longer needed."""
        try:
            event = await self._event_to_send(target, message)
            if event is None:
                return None
            outcome = await self._sender.send(
                self._guard, target.url, target.secret, message.event_id, event
            )
        except Exception as error:  # noqa: BLE001
            # As a failure it is retried ever more slowly, and in the end given up.
            _log_error(error)
            outcome = Outcome(False, "the control plane failed. Its log says why.")
        channel = "webhook" if target.secret else "apprise"
        metrics.ATTEMPTS.labels(channel, "delivered" if outcome.accepted else "failed").inc()
        if not outcome.accepted:
            logger.warning(
                "notification failed", target=target.id, id=message.event_id, cause=outcome.detail
            )
        return outcome

    async def _event_to_send(self, target: TargetRow, message: OutboxRow) -> dict[str, Any] | None:
        """Return the message's event, with a link if it is to have one, or None to send nothing."""
        event: dict[str, Any] = json.loads(message.event)
        if target.link_base is None or event["type"] not in NEEDS_THE_CUSTOMER:
            return event
        cmd_id = event["data"]["cmdId"]
        # A program gets every event. A person is not asked for what is already decided.
        if target.secret is None and not await self._database.read(
            message_links.is_still_awaited, cmd_id, event["type"]
        ):
            return None
        base = self._public_url or target.link_base
        remembered = self._links.get(message.id)
        link = await self._write(message_links.link_for, message.id, cmd_id, base, remembered)
        if link is None:
            return None
        self._links[message.id] = link
        if len(self._links) > _REMEMBERED_LINKS:
            del self._links[next(iter(self._links))]
        event["data"]["link"] = link
        return event

    async def _write(
        self, work: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Write one at a time, so that an API call never queues behind many turns."""
        async with self._writing:
            return await self._database.write(work, *args, **kwargs)


def _count_dropped(target_id: str, count: int) -> None:
    if count:
        metrics.DROPPED.inc(count)
        logger.warning("notifications given up", target=target_id, count=count)


def _log_error(error: Exception) -> None:
    if isinstance(error, Unavailable):
        logger.warning("cannot send notifications", cause=str(error))
    else:
        logger.error("cannot send notifications", exc_info=error)
