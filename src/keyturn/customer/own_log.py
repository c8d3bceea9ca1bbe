"""Finding a command in the log in the customer's own store, which the vendor cannot write."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from datetime import datetime
from itertools import count, islice, takewhile
from typing import TypeVar, cast

from keyturn.errors import Refused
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
_READS_AT_ONCE = 8


class DamagedLog(Refused):
    """An entry in the customer's store is missing, or does not verify."""

    def __init__(self, store: Store, name: str, cause: object) -> None:
        super().__init__(
            f"{name} in {store.address} does not verify: {cause}. Find out what changed it."
        )


@dataclass(frozen=True)
class CommandStatements:
    """All that the log holds of one command."""

    request: Request
    approval: CommandApproval
    integrity: OutputIntegrity | None
    release: OutputApproval | None


@dataclass(frozen=True)
class OwnLog:
    """One appliance's log in the customer's store. Each entry is verified as it is read."""

    store: Store
    first: Head

    def is_for(self, command: Command) -> bool:
        """Return whether this is the log of the install and appliance that a request names."""
        ours = (self.first.install_id, self.first.appliance_id)
        return ours == (command.install_id, command.appliance_id)

    def last_seq(self) -> int:
        """Return the seq of the newest entry."""
        found = self.store.names(names.log_folder(self.first.signer))
        return max((names.entry_seq(name) or 0 for name in found), default=0)

    def find_command(
        self, cmd_id: str, created_at: datetime | None = None
    ) -> CommandStatements | None:
        """Return a command's statements, or None if it has no commandApproval.

        The search runs backward, since a command that awaits a person is near the end. It stops at
        `created_at`, if that is given.
        """
        later: list[LogStatement] = []
        for logged in self.entries(range(self.last_seq(), 0, -1)):
            statement = logged.statement
            if not _is_about(statement, cmd_id):
                # No agent decides a request before it was created (D4).
                if created_at and created_at - statement.logged_at > limits.CLOCK_SKEW:
                    break
            elif isinstance(statement, CommandApproval):
                return _collect(logged, reversed(later))
            else:
                later.append(statement)
        return None

    def find_command_at(self, seq: int, cmd_id: str) -> CommandStatements | None:
        """Return a command's statements if its commandApproval is at `seq`, and else None.

        This reads forward from there, which spares a listing of the whole log.
        """
        try:
            start = self.entry_if_any(seq)
        except DamagedLog:
            return None
        if not (start and isinstance(start.statement, CommandApproval)):
            return None
        if not _is_about(start.statement, cmd_id):
            return None
        rest = takewhile(bool, read_ahead(self.entry_if_any, count(seq + 1)))
        statements = (logged.statement for logged in rest if logged)
        return _collect(start, (one for one in statements if _is_about(one, cmd_id)))

    def entries(self, seqs: Iterable[int]) -> Iterator[Logged[LogStatement]]:
        """Yield these entries in order. Raises DamagedLog for one that is missing."""
        return read_ahead(self.entry, seqs)

    def entry(self, seq: int) -> Logged[LogStatement]:
        """Return one entry. Raises DamagedLog if it is missing."""
        if logged := self.entry_if_any(seq):
            return logged
        raise DamagedLog(self.store, names.log_entry(self.first.signer, seq), "it is missing")

    def entry_if_any(self, seq: int) -> Logged[LogStatement] | None:
        """Return one entry, or None if the store does not have it."""
        name = names.log_entry(self.first.signer, seq)
        logged = _read_entry(self.store, name)
        if logged and not (self.first.owns(logged.statement) and logged.statement.seq == seq):
            raise DamagedLog(self.store, name, "it belongs to another log, or another place")
        return logged


def find_log(store: Store, command: Command, hint: str | None) -> OwnLog:
    """Return the log of the appliance that a request names.

    `hint` is the fingerprint to try first.
    """
    damage = None
    for name in _first_entries(store, hint):
        try:
            log = open_log(store, name)
        except DamagedLog as error:
            damage = error  # An earlier appliance's log must not stand in the way of this one's.
            continue
        if log and log.is_for(command):
            return log
    raise damage or Refused(
        f"the request is for {command.install_id} ({command.appliance_id}), and {store.address} "
        "has no log of that appliance. Run `keyturn connect`, or set KEYTURN_STORE to your agent's "
        "store. If that is it, the request is not meant for you."
    )


def _is_about(statement: LogStatement, cmd_id: str) -> bool:
    return getattr(statement, "cmd_id", None) == cmd_id


def _collect(start: Logged[LogStatement], later: Iterable[LogStatement]) -> CommandStatements:
    request = cast(Request, start.request)
    approval = cast(CommandApproval, start.statement)
    if approval.decision == "reject":
        return CommandStatements(request, approval, None, None)
    integrity = None
    for statement in later:
        if isinstance(statement, OutputApproval):
            return CommandStatements(request, approval, integrity, statement)
        if isinstance(statement, OutputIntegrity):
            integrity = integrity or statement  # Only the first one counts.
    return CommandStatements(request, approval, integrity, None)


def read_ahead(read: Callable[[int], T], seqs: Iterable[int]) -> Iterator[T]:
    """Yield `read(seq)` for each seq in order, with several reads under way at once.

    A remote store's latency is nearly all of the time, and this divides it by up to 8. Batches
    start small, as most searches end soon. An error is raised only when its seq is reached.
    """
    remaining = iter(seqs)
    size = 2
    while batch := list(islice(remaining, size)):
        results = [_start_reading(read, seq) for seq in batch]
        wait(results)
        yield from (result.result() for result in results)
        size = min(2 * size, _READS_AT_ONCE)


def _start_reading(read: Callable[[int], T], seq: int) -> Future[T]:
    """Call `read(seq)` in a daemon thread. An executor's thread that hangs would delay the exit."""
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(read(seq))
        except BaseException as error:  # noqa: BLE001 - raised again where the result is read
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result


def _first_entries(store: Store, hint: str | None) -> Iterator[str]:
    if hint:
        yield names.log_entry(hint, 0)
    yield from (name for name in store.names(names.LOGS) if names.entry_seq(name) == 0)


def open_log(store: Store, name: str) -> OwnLog | None:
    """Return the log that begins with the entry of this name, or None if there is no such entry."""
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
