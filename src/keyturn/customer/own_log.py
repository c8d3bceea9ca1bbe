"""The agent's log in the customer's own store: what is so, whatever a link says."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import cast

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
        integrity, release = None, None
        for logged in self._backwards():
            statement = logged.statement
            if getattr(statement, "cmd_id", None) != cmd_id:
                # No agent decides a request before it was created (D4).
                if created_at and created_at - statement.logged_at > limits.CLOCK_SKEW:
                    break
            elif isinstance(statement, CommandApproval):
                return Trail(cast(Request, logged.request), statement, integrity, release)
            elif isinstance(statement, OutputIntegrity):
                integrity = statement  # The first one stands.
            elif isinstance(statement, OutputApproval):
                release = statement
        return None

    def entries(self) -> Iterator[Logged[LogStatement]]:
        """All but entry 0, oldest first."""
        return map(self._entry, range(1, self._last_seq() + 1))

    def _backwards(self) -> Iterator[Logged[LogStatement]]:
        return map(self._entry, range(self._last_seq(), 0, -1))

    def _last_seq(self) -> int:
        found = self.store.names(names.log_folder(self.first.signer))
        return max((names.entry_seq(name) or 0 for name in found), default=0)

    def _entry(self, seq: int) -> Logged[LogStatement]:
        name = names.log_entry(self.first.signer, seq)
        logged = _read_entry(self.store, name)
        if logged is None:
            raise DamagedLog(self.store, name, "it is missing")
        if not self.first.owns(logged.statement) or logged.statement.seq != seq:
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


def all_logs(store: Store) -> Iterator[OwnLog]:
    return filter(None, (_open_log(store, name) for name in _first_entries(store, None)))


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
