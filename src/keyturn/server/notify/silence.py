"""Noticing that an install's agent has fallen silent, once for each silence."""

import time
from collections.abc import Callable
from datetime import datetime

from sqlalchemy import Select, func, select

from keyturn.protocol.encoding import format_time
from keyturn.server.db.database import Database, Transaction
from keyturn.server.db.outbox import Event
from keyturn.server.db.schema import ApplianceRow, InstallRow
from keyturn.server.fleet import appliances

CHECK_SECONDS = 10
_INSTALLS_AT_ONCE = 100


class SilenceWatch:
    """Blames an agent only for a silence during which this replica could have heard it.

    So after the server or its database was down, every agent has the full time to come back.
    """

    def __init__(self, database: Database, clock: Callable[[], float] = time.time) -> None:
        self._database = database
        self._clock = clock
        self._listening_since = clock()
        self._checked_at = clock()

    async def check(self) -> None:
        """Raise the events that are due. Call it every `CHECK_SECONDS`. Raises Unavailable."""
        has_untold = await self._database.read(_has_untold)
        if has_untold:
            # A database that can only be read stores no poll's time, so all would look silent.
            await self._database.try_a_write()
        now = self._clock()
        # A check was missed: it failed, or this process stood still.
        if now - self._checked_at > 2 * CHECK_SECONDS:
            self._listening_since = now
        self._checked_at = now
        if has_untold and now - self._listening_since > appliances.SILENCE.total_seconds():
            while await self._database.write(_tell_some) == _INSTALLS_AT_ONCE:
                pass


def _untold(tx: Transaction) -> Select[InstallRow, datetime]:
    """Select the installs whose silence has not been told, each with its last sign of life."""
    heard_at = func.coalesce(ApplianceRow.polled_at, ApplianceRow.registered_at)
    is_current = (ApplianceRow.install_id == InstallRow.install_id) & (
        ApplianceRow.appliance_id == InstallRow.appliance_id
    )
    return (
        select(InstallRow, heard_at)
        .join_from(InstallRow, ApplianceRow, is_current)
        .where(InstallRow.retired_at.is_(None), heard_at < tx.now - appliances.SILENCE)
        .where(InstallRow.told_silent_since.is_distinct_from(heard_at))
    )


def _has_untold(tx: Transaction) -> bool:
    return tx.execute(_untold(tx).limit(1)).first() is not None


def _tell_some(tx: Transaction) -> int:
    # This takes several installs' locks, so it must wait for none.
    query = _untold(tx).with_for_update(of=InstallRow, key_share=True, skip_locked=True)
    rows = tx.execute(query.limit(_INSTALLS_AT_ONCE)).all()
    for install, since in rows:
        install.told_silent_since = since
        details = {"silentSince": since}
        tx.events.append(Event.at(install, "install.silent", format_time(since), details))
    return len(rows)
