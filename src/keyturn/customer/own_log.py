"""The agent's log in the customer's own store: what is so, whatever a link says."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from itertools import count, islice, takewhile
from typing import TypeVar, cast

from keyturn.errors import Refused, Unavailable
from keyturn.protocol import limits, names
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.log import Entry, Head, Logged, follow, open_entry
from keyturn.protocol.request import Command, Request
from keyturn.protocol.statements import (
    CommandApproval,
    LogStatement,
    OutputApproval,
    OutputIntegrity,
)
from keyturn.store import Store

T = TypeVar("T")

# A read is a round trip to S3, or a whole `kubectl exec`. boto3 keeps 10 connections.
READS_AT_ONCE = 8


class DamagedLog(Refused):
    def __init__(self, store: Store, name: str, cause: object) -> None:
        super().__init__(
            f"{name} in {store.address} does not verify: {cause}. Find out what changed it."
        )


@dataclass(frozen=True)
class Trail:
    """All that the log holds of one command."""

    request: Request
    approval: CommandApproval
    integrity: OutputIntegrity | None
    release: OutputApproval | None


@dataclass(frozen=True)
class OwnLog:
    store: Store
    first: Head

    def trail(self, cmd_id: str, created_at: datetime | None = None) -> Trail | None:
        """Read back from the end, where a command that awaits a person is."""
        found = self.store.names(names.log_folder(self.first.signer))
        last_seq = max((names.entry_seq(name) or 0 for name in found), default=0)
        later: list[LogStatement] = []
        for logged in self.entries(range(last_seq, 0, -1)):
            statement = logged.statement
            if not _is_about(statement, cmd_id):
                # No agent decides a request before it was created (D4).
                if created_at and created_at - statement.logged_at > limits.CLOCK_SKEW:
                    break
            elif isinstance(statement, CommandApproval):
                return _trail(logged, reversed(later))
            else:
                later.append(statement)
        return None

    def trail_from(self, seq: int, cmd_id: str) -> Trail | None:
        """Read forward, with no listing. None unless the command's approval really is at `seq`."""
        try:
            start = self._entry_if_any(seq)
        except DamagedLog:
            return None
        if not (start and isinstance(start.statement, CommandApproval)):
            return None
        if not _is_about(start.statement, cmd_id):
            return None
        rest = takewhile(bool, _read_ahead(self._entry_if_any, count(seq + 1)))
        statements = (logged.statement for logged in rest if logged)
        return _trail(start, (one for one in statements if _is_about(one, cmd_id)))

    def entries(self, seqs: Iterable[int]) -> Iterator[Logged[LogStatement]]:
        return _read_ahead(self._entry, seqs)

    def _entry(self, seq: int) -> Logged[LogStatement]:
        if logged := self._entry_if_any(seq):
            return logged
        raise DamagedLog(self.store, names.log_entry(self.first.signer, seq), "it is missing")

    def _entry_if_any(self, seq: int) -> Logged[LogStatement] | None:
        name = names.log_entry(self.first.signer, seq)
        logged = _read_entry(self.store, name)
        if logged and not (self.first.owns(logged.statement) and logged.statement.seq == seq):
            raise DamagedLog(self.store, name, "it belongs to another log, or another place")
        return logged


def find_log(store: Store, command: Command, hint: str | None) -> OwnLog:
    """The log of the appliance that a request names. `hint` is the fingerprint to try first."""
    damage = None
    for name in _first_entries(store, hint):
        try:
            log = _open_log(store, name)
        except DamagedLog as error:
            damage = error  # An earlier appliance's log must not stand in the way of this one's.
            continue
        ids = log and (log.first.install_id, log.first.appliance_id)
        if log and ids == (command.install_id, command.appliance_id):
            return log
    raise damage or Refused(
        f"the request is for {command.install_id} ({command.appliance_id}), and {store.address} "
        "has no log of that appliance. Set KEYTURN_STORE or --store to your agent's store. "
        "If that is it, the request is not meant for you."
    )


def all_entries(store: Store) -> Iterator[Logged[LogStatement]]:
    """Every appliance's log, oldest entry first, from one listing."""
    logs = [
        (log, length)
        for key, length in log_lengths(store).items()
        if (log := _open_log(store, names.log_entry(key, 0)))
    ]
    if not logs:
        raise Unavailable(f"{store.address} holds no log. Set KEYTURN_STORE to your agent's store.")
    for log, length in logs:
        yield from log.entries(range(1, length))


def log_lengths(store: Store) -> dict[str, int]:
    """By the digest of each appliance's key: how many entries its last file says there are."""
    lengths: dict[str, int] = {}
    for name in store.names(names.LOGS):
        if (seq := names.entry_seq(name)) is not None:
            key = name.split("/")[1]
            lengths[key] = max(seq + 1, lengths.get(key, 0))
    return lengths


def _is_about(statement: LogStatement, cmd_id: str) -> bool:
    return getattr(statement, "cmd_id", None) == cmd_id


def _trail(start: Logged[LogStatement], later: Iterable[LogStatement]) -> Trail:
    request, approval = cast(Request, start.request), cast(CommandApproval, start.statement)
    integrity = None
    for statement in later if approval.decision == "approve" else ():
        if isinstance(statement, OutputApproval):
            return Trail(request, approval, integrity, statement)
        if isinstance(statement, OutputIntegrity):
            integrity = integrity or statement  # The first one stands.
    return Trail(request, approval, integrity, None)


def _read_ahead(read: Callable[[int], T], seqs: Iterable[int]) -> Iterator[T]:
    """In order. Batches start small, as most searches end soon. An error waits for its turn."""
    remaining, size = iter(seqs), 2
    while batch := list(islice(remaining, size)):
        with ThreadPoolExecutor(size) as pool:
            results = [pool.submit(read, seq) for seq in batch]
        yield from (result.result() for result in results)
        size = min(2 * size, READS_AT_ONCE)


def _first_entries(store: Store, hint: str | None) -> Iterator[str]:
    if hint:
        yield names.log_entry(hint, 0)
    yield from (name for name in store.names(names.LOGS) if names.entry_seq(name) == 0)


def _open_log(store: Store, name: str) -> OwnLog | None:
    logged = _read_entry(store, name)
    if logged is None:
        return None
    try:
        first = follow(None, logged.signed)
        if name != names.log_entry(first.signer, 0):
            raise Malformed("it is signed by another key than its folder's")
    except Malformed as error:
        raise DamagedLog(store, name, error) from None
    return OwnLog(store, first)


def _read_entry(store: Store, name: str) -> Logged[LogStatement] | None:
    data = store.read(name, limits.ENTRY_BYTES)
    try:
        return None if data is None else open_entry(Entry.from_json(data))
    except Malformed as error:
        raise DamagedLog(store, name, error) from None
