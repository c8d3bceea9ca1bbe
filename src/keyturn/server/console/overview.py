"""Reading the fleet at a glance, and one name across it. Nothing here writes.

Each query's cost follows the number of installs, and never the number of commands.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Generic, Literal, TypeVar

from sqlalchemy import false, func, select

from keyturn.protocol.record import State
from keyturn.protocol.vendor import CommandView, InstallView
from keyturn.server.commands import views
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, CommandRow, InstallRow
from keyturn.server.fleet import installs
from keyturn.server.names import plain

S = TypeVar("S")
T = TypeVar("T")
Group = Literal["active", "waiting", "silent", "unpinned", "rekeyed", "unregistered", "retired"]

PAGE_ROWS = 50
OPEN_COUNTED = 100
"""An install's open commands are counted only this far."""
RECENT_KEY_CHANGE = timedelta(days=30)

_PROBLEMS: tuple[Group, ...] = ("silent", "rekeyed", "unpinned")
_IS_OPEN_HERE = (CommandRow.appliance == ApplianceRow.id) & (CommandRow.closed == false())


@dataclass(frozen=True)
class Slice(Generic[T]):
    """One page of a list whose length is known."""

    items: list[T]
    number: int
    """From 1."""
    total: int

    @property
    def first(self) -> int:
        """The place of its first item in the whole list, from 1."""
        return (self.number - 1) * PAGE_ROWS + 1

    @property
    def last(self) -> int:
        """The place of its last item in the whole list."""
        return self.first + len(self.items) - 1


@dataclass(frozen=True)
class FleetRow:
    """An install, and what it has open."""

    install: InstallView
    groups: set[Group]
    open_commands: int
    latest: CommandView | None
    """The open command that was last offered to its agent."""


@dataclass(frozen=True)
class Fleet:
    """One page of installs, and counts over all that match the app and the search."""

    rows: Slice[FleetRow]
    counts: Counter[Group]
    versions: list[tuple[str, int]]
    app_names: list[str]


@dataclass(frozen=True)
class Named:
    """One page of the commands that share a name, and how many of them are in each state."""

    commands: Slice[CommandView]
    counts: Counter[State]
    open_commands: int


def fleet(
    tx: Transaction, *, app_name: str, search: str, group: Group, version: str, page: int
) -> Fleet:
    """Return a page of a group of installs, those with a problem first. Empty text matches all."""
    everyone = installs.everyone(tx)
    latest = _latest_open_commands(tx)
    found = [each for each in everyone if _matches(each, app_name, search)]
    groups = {each.install_id: _groups(each, each.install_id in latest, tx.now) for each in found}
    wanted = [
        each for each in found if group in groups[each.install_id] and version in ("", each.version)
    ]

    def order(install: InstallView) -> tuple[object, ...]:
        is_sound = [problem not in groups[install.install_id] for problem in _PROBLEMS]
        return (*is_sound, install.customer_name.casefold(), install.app_name)

    def rows(shown: Sequence[InstallView]) -> list[FleetRow]:
        ids = [each.install_id for each in shown if each.install_id in latest]
        counts = _count_open(tx, ids)
        commands = {each.install_id: each for each in views.in_rows(tx, [latest[i] for i in ids])}
        return [
            FleetRow(
                install=each,
                groups=groups[each.install_id],
                open_commands=counts[each.install_id],
                latest=commands.get(each.install_id),
            )
            for each in shown
        ]

    versions = Counter(each.version for each in found if each.version and not each.retired_at)
    return Fleet(
        rows=_slice(sorted(wanted, key=order), page, rows),
        counts=Counter(name for each in groups.values() for name in each),
        versions=versions.most_common(),
        app_names=sorted({each.app_name for each in everyone}),
    )


def named(tx: Transaction, app_name: str, name: str, state: State | None, page: int) -> Named:
    """Return a page of an app's commands of one name, the open ones first."""
    query = (
        select(CommandRow.id, CommandRow.state, CommandRow.closed, InstallRow.customer_name)
        .join(CommandRow.install)
        .where(CommandRow.name == plain(name), InstallRow.app_name == plain(app_name))
    )
    rows = sorted(tx.execute(query), key=lambda row: (row.closed, row.customer_name.casefold()))
    wanted = [row.id for row in rows if state in (None, row.state)]
    return Named(
        commands=_slice(wanted, page, lambda ids: views.in_rows(tx, ids)),
        counts=Counter(row.state for row in rows),
        open_commands=sum(not row.closed for row in rows),
    )


def customers_of(tx: Transaction, app_name: str) -> list[str]:
    """Return the names of an app's customers whose installs are not retired."""
    query = select(InstallRow.customer_name).filter_by(app_name=plain(app_name), retired_at=None)
    return sorted(tx.scalars(query), key=str.casefold)


def _slice(whole: Sequence[S], page: int, load: Callable[[Sequence[S]], list[T]]) -> Slice[T]:
    """Load one page of a list. A page past the end, as after the list has shrunk, is the last."""
    number = min(page, max(len(whole) - 1, 0) // PAGE_ROWS + 1)
    start = (number - 1) * PAGE_ROWS
    return Slice(load(whole[start : start + PAGE_ROWS]), number, len(whole))


def _matches(install: InstallView, app_name: str, search: str) -> bool:
    texts = (install.customer_name.casefold(), install.install_id)
    return app_name in ("", install.app_name) and any(search.casefold() in text for text in texts)


def _groups(install: InstallView, has_open_commands: bool, now: datetime) -> set[Group]:
    if install.retired_at:
        return {"retired"}
    changed_at = install.key_changed_at
    applies: dict[Group, bool] = {
        "active": True,
        "waiting": has_open_commands,
        "silent": install.silent_since is not None,
        "unpinned": install.pinned_keys == 0,
        "rekeyed": changed_at is not None and now - changed_at < RECENT_KEY_CHANGE,
        "unregistered": install.appliance_id is None,
    }
    return {group for group, is_member in applies.items() if is_member}


def _latest_open_commands(tx: Transaction) -> dict[str, int]:
    """Return the row of one open command for each install that has any: one look-up each."""
    latest = select(CommandRow.id).where(_IS_OPEN_HERE).order_by(CommandRow.change.desc()).limit(1)
    query = select(ApplianceRow.install_id, latest.scalar_subquery()).order_by(ApplianceRow.id)
    return {install_id: row for install_id, row in tx.execute(query) if row is not None}


def _count_open(tx: Transaction, install_ids: Sequence[str]) -> Counter[str]:
    some = select(CommandRow.change).where(_IS_OPEN_HERE).correlate(ApplianceRow)
    count = select(func.count()).select_from(some.limit(OPEN_COUNTED).subquery())
    query = select(ApplianceRow.install_id, count.scalar_subquery())
    counts: Counter[str] = Counter()
    for install_id, number in tx.execute(query.where(ApplianceRow.install_id.in_(install_ids))):
        counts[install_id] += number
    return counts
