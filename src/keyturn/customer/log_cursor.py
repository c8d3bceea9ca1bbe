"""Reading one appliance's log forward from a time, with each entry and each link verified."""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime

from keyturn.audit.basis import check_command_basis, check_release_basis
from keyturn.audit.checks import CheckFailed
from keyturn.audit.labels import CommandLabel, RecentLabels
from keyturn.customer.log_events import Event
from keyturn.customer.log_summary import starting_point
from keyturn.customer.own_log import DamagedLog, open_log
from keyturn.protocol import limits, names
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.log import Head, Logged, follow
from keyturn.protocol.statements import (
    Approval,
    CommandApproval,
    LogStatement,
    OutputApproval,
    OutputIntegrity,
)
from keyturn.store import Store

# One worker's clock may be behind, and the next one's ahead.
_DISORDER = 2 * limits.CLOCK_SKEW
_NEIGHBOURS = 8


class LogCursor:
    """A place in one log. Any call may raise DamagedLog, or Unavailable and then be repeated."""

    def __init__(self, store: Store, key: str, since: datetime | None) -> None:
        log = open_log(store, names.log_entry(key, 0))
        if log is None:
            raise DamagedLog(store, names.log_entry(key, 0), "it is missing")
        self._log = log
        self._key = key
        self._since = since
        self._labels = RecentLabels()
        self._checkpoint = starting_point(log)
        # How many entries are known to have been written. One of them that is absent is missing.
        self._length = self._checkpoint.length
        self._list_newer()
        start = self._first_to_read(since) if since else 0
        self._head: Head | None = None
        self.last_logged_at = datetime.min.replace(tzinfo=UTC)
        """The time of the newest entry that has been read."""
        if start:
            self._pass(log.entry(start - 1))

    def survey(self) -> None:
        """Check that the last entry that was read is still there, and list those after it."""
        head = self._head
        if head and self._log.entry(head.length - 1).signed.digest != head.digest:
            raise self._damaged(head.length - 1, "it has changed since it was read")
        self._list_newer()

    def listed_events(self) -> Iterator[Event]:
        """Yield the unread events that the last listing showed."""
        for logged in self._log.entries(range(self._next_seq(), self._length)):
            yield from self._step(logged)

    def new_events(self) -> Iterator[Event]:
        """Yield events until there is no next entry. If nothing is new, that takes one read."""
        while logged := self._log.entry_if_any(self._next_seq()):
            yield from self._step(logged)

    def _step(self, logged: Logged[LogStatement]) -> Iterator[Event]:
        statement = logged.statement
        try:
            follow(self._head, logged.signed)
            _check_basis(logged)
        except (Malformed, CheckFailed) as error:
            raise self._damaged(statement.seq, error) from None
        self._labels.remember(logged)
        if self._since is None or statement.logged_at >= self._since:
            yield Event(logged, self._label_for(statement))
        # Only now: an event that a merge has fetched and not passed on must come again.
        self._pass(logged)

    def _label_for(self, statement: LogStatement) -> CommandLabel | None:
        """Return the label of the statement's command, reading backward if it began long ago."""
        if not isinstance(statement, Approval | OutputIntegrity):
            return None
        # A release can come months after its result, whose place the checkpoint has.
        progress = self._checkpoint.find(statement.cmd_id)
        before = min(statement.seq, (progress and progress.integrity_seq) or statement.seq)
        label = self._labels.find(statement.cmd_id, self._log.entries(range(before - 1, 0, -1)))
        if label is None:
            raise self._damaged(statement.seq, "no commandApproval of its command comes before it")
        return label

    def _pass(self, logged: Logged[LogStatement]) -> None:
        self._head = Head.at(logged.signed)
        self._length = max(self._length, self._head.length)
        self.last_logged_at = logged.statement.logged_at

    def _next_seq(self) -> int:
        return self._head.length if self._head else 0

    def _list_newer(self) -> None:
        last = names.log_entry(self._key, self._length - 1)
        for name in self._log.store.names(names.log_folder(self._key), last):
            self._length = max(self._length, (names.entry_seq(name) or 0) + 1)

    def _first_to_read(self, since: datetime) -> int:
        """Find by bisection a seq before which every entry is older than `since`."""

        def may_be_wanted(seq: int) -> bool:
            # A damaged entry is as old as the next sound one. With none, it is read and reported.
            for near in range(seq, self._length)[:_NEIGHBOURS]:
                with suppress(DamagedLog):
                    return since - self._log.entry(near).statement.logged_at <= _DISORDER
            return True

        return bisect_left(range(self._length), True, key=may_be_wanted)

    def _damaged(self, seq: int, cause: object) -> DamagedLog:
        return DamagedLog(self._log.store, names.log_entry(self._key, seq), cause)


def _check_basis(logged: Logged[LogStatement]) -> None:
    """Check that the consents are about this entry, since its event names their signers."""
    statement = logged.statement
    if isinstance(statement, CommandApproval) and logged.request:
        check_command_basis(statement, logged.basis, logged.request)
    elif isinstance(statement, OutputApproval):
        check_release_basis(statement, logged.basis)
