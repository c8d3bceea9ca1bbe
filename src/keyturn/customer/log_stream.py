"""The events of every log in the customer's store, in the order of time: once, or as they come."""

import heapq
import time
from collections.abc import Callable, Iterator
from datetime import datetime

from keyturn.customer.log_cursor import LogCursor
from keyturn.customer.log_events import Event
from keyturn.customer.log_summary import log_keys
from keyturn.customer.own_log import DamagedLog
from keyturn.errors import Refused, Unavailable
from keyturn.store import Store

POLL_SECONDS = 1.0
POLLS_A_SURVEY = 15
# A survey of a directory or a pod lists every entry. In a long log it is therefore made rarer.
_PAUSE_A_SURVEY_SECOND = 20
_RETRY_SECONDS = 5.0


class NoLog(Unavailable):
    """The store can be read, and holds no log."""

    def __init__(self, store: Store) -> None:
        super().__init__(
            f"{store.address} holds no log. "
            "Run `keyturn connect`, or give your agent's store as --store."
        )


class EventStream:
    """Yields each event from `since` on exactly once.

    A damaged entry ends its own log. Refused is raised for it once the other logs have been read.
    """

    def __init__(self, store: Store, since: datetime | None) -> None:
        self._store = store
        self._since = since
        self._cursors: dict[str, LogCursor] = {}
        self._survey_seconds = 0.0

    def catch_up(self) -> Iterator[Event]:
        """Survey the store for logs and entries, and yield the events that are new."""
        damage: list[DamagedLog] = []
        began = time.monotonic()
        cursors = self._survey(damage)
        self._survey_seconds = time.monotonic() - began
        each_logs = [_until_damage(cursor.listed_events(), damage) for cursor in cursors]
        yield from heapq.merge(*each_logs, key=lambda event: event.time)
        if damage:
            self._require_keys()  # A directory that was unmounted meanwhile is not damaged.
            raise Refused(" ".join(map(str, damage)))

    def follow(self, wait: Callable[[float], None], tell: Callable[[str], None]) -> Iterator[Event]:
        """Yield events without end. `wait(seconds)` sleeps, and `tell` hears of outages.

        A poll reads only the log that grew last. Every few polls, a survey covers the others.
        A store that cannot be opened at the start is an error, since the address may be wrong.
        """
        polls_left = 0
        is_out = False
        while True:
            try:
                if polls_left:
                    polls_left -= 1
                    newest = max(self._cursors.values(), key=lambda one: one.last_logged_at)
                    yield from newest.new_events()
                else:
                    yield from self.catch_up()
                    pause = _PAUSE_A_SURVEY_SECOND * self._survey_seconds
                    polls_left = max(POLLS_A_SURVEY, int(pause / POLL_SECONDS))
                if is_out:
                    tell("The store can be read again. Going on from the last event.")
                is_out = False
            except DamagedLog:
                # The survey meets it again, and reports it after what is sound in the other logs.
                polls_left = 0
            except Unavailable as error:
                if not (self._cursors or is_out or isinstance(error, NoLog)):
                    raise
                if not is_out:
                    tell(f"warning: {error} Still trying.")
                is_out = True
                polls_left = 0
            wait(_RETRY_SECONDS if is_out else POLL_SECONDS)

    def _survey(self, damage: list[DamagedLog]) -> list[LogCursor]:
        """Return a cursor for each log that can be read on, and add to `damage` for the others."""
        sound = []
        for key in sorted(self._require_keys() | self._cursors.keys()):
            try:
                if key in self._cursors:
                    self._cursors[key].survey()
                else:
                    self._cursors[key] = LogCursor(self._store, key, self._since)
                sound.append(self._cursors[key])
            except DamagedLog as error:
                damage.append(error)
        return sound

    def _require_keys(self) -> set[str]:
        keys = set(log_keys(self._store))
        if not keys:
            raise NoLog(self._store)
        return keys


def _until_damage(events: Iterator[Event], damage: list[DamagedLog]) -> Iterator[Event]:
    try:
        yield from events
    except DamagedLog as error:
        damage.append(error)
