"""What each log in the customer's store adds up to, at a cost that does not grow with its length.

A summary starts from the agent's signed checkpoint, and verifies the entries after it.
"""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from keyturn.customer.own_log import DamagedLog, OwnLog, open_log
from keyturn.errors import Unavailable
from keyturn.protocol import limits, names
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import public_key
from keyturn.protocol.log import Head
from keyturn.protocol.statements import PreApproval
from keyturn.rules.checkpoint import read_checkpoint
from keyturn.rules.history import History
from keyturn.store import Store

# Ten million commands.
_CHECKPOINT_BYTES = 256 * limits.MIB


@dataclass(frozen=True)
class ReadLimit:
    """How many entries one pass over a log may read, and until when. By default, any."""

    entries: int | None = None
    deadline: float = math.inf
    """By `time.monotonic`."""

    def is_reached(self, entries_read: int) -> bool:
        """Say whether reading must stop after this many entries."""
        too_many = self.entries is not None and entries_read >= self.entries
        return too_many or time.monotonic() > self.deadline


@dataclass(frozen=True)
class LogSummary:
    """One appliance's log, and the state at its end."""

    log: OwnLog
    history: History
    last_logged_at: datetime

    def find_grants(self, grant_ids: set[str], limit: ReadLimit) -> dict[str, PreApproval]:
        """Return the terms under which each of these grants last ran, by their digest.

        A checkpoint holds no terms, so this reads backward. It returns what it has at the limit.
        """
        wanted = {grant_id for grant_id in grant_ids if self.history.runs[grant_id]}
        found: dict[str, PreApproval] = {}
        if not wanted:
            return found
        newest_first = self.log.entries(range(self.history.length - 1, 0, -1))
        for count, logged in enumerate(newest_first, 1):
            for consent in logged.basis:
                grant = consent.statement
                if isinstance(grant, PreApproval) and grant.grant_id in wanted:
                    found[consent.digest] = grant
                    wanted.remove(grant.grant_id)
            if not wanted or limit.is_reached(count):
                break
        return found


def summarise_logs(store: Store, limit: ReadLimit) -> list[LogSummary]:
    """Summarise every log in the store. Raises unless each can be verified to its end."""
    summaries = [_summarise(store, key, limit) for key in log_keys(store)]
    if not summaries:
        raise Unavailable(f"{store.address} holds no log. Give your agent's store as --store.")
    return summaries


def log_keys(store: Store) -> list[str]:
    """List the digest of each log's key."""
    return sorted(set(_log_keys(store)))


def _log_keys(store: Store) -> Iterator[str]:
    if not store.address.startswith("s3://"):
        yield from _keys_after(store, "")
        return
    # S3 lists in order, a thousand names to a call, so the rest of each log can be skipped.
    after = ""
    while key := next(_keys_after(store, after), None):
        yield key
        after = names.log_folder(key) + "~"


def _keys_after(store: Store, after: str) -> Iterator[str]:
    found = store.names(names.LOGS, after)
    return (name.split("/")[1] for name in found if names.entry_seq(name) is not None)


def _summarise(store: Store, key: str, limit: ReadLimit) -> LogSummary:
    log = open_log(store, names.log_entry(key, 0))
    if log is None:
        raise DamagedLog(store, names.log_entry(key, 0), "it is missing")
    history = starting_point(log)
    head_name = names.log_entry(key, history.length - 1)
    last = log.entry(history.length - 1)
    if Head.at(last.signed) != history.head:
        raise DamagedLog(store, head_name, "it is not the entry that the checkpoint ends with")
    newer = store.names(names.log_folder(key), head_name)
    last_seq = max((names.entry_seq(name) or 0 for name in newer), default=0)
    for count, last in enumerate(log.entries(range(history.length, last_seq + 1))):
        if limit.is_reached(count):
            raise Unavailable("the log is too long to read now. Run `keyturn prune`.")
        try:
            history.apply(last)
        except Malformed as error:
            raise DamagedLog(store, names.log_entry(key, last.statement.seq), error) from None
    return LogSummary(log, history, last.statement.logged_at)


def starting_point(log: OwnLog) -> History:
    """Return the history in the log's checkpoint or, with no sound one, that of its first entry."""
    first = log.entry(0)
    data = log.store.read(names.checkpoint(log.first.signer), _CHECKPOINT_BYTES)
    with suppress(Malformed):
        saved = read_checkpoint(data or b"", public_key(first.statement.signer_key))
        if saved.head and saved.head.owns(first.statement):
            return saved
    history = History()
    history.apply(first)
    return history
