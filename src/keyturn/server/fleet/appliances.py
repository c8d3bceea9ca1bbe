"""Finding an appliance's row, and reading what its agent last reported."""

from datetime import datetime, timedelta

from sqlalchemy import bindparam, select

from keyturn.protocol.vendor import AgentStatus
from keyturn.protocol.wire import INTERPRETER_LINE
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, CommandRow

# A poll is held for at most a minute, and its stored time lags by up to 15 s.
SILENCE = timedelta(minutes=2)

_BY_IDS = select(ApplianceRow).filter_by(
    install_id=bindparam("install_id"), appliance_id=bindparam("appliance_id")
)


def find(tx: Transaction, install_id: str, appliance_id: str | None) -> ApplianceRow | None:
    """Return the install's appliance with this id, or None if it has not registered."""
    return tx.scalar(_BY_IDS, {"install_id": install_id, "appliance_id": appliance_id})


def of(tx: Transaction, command: CommandRow) -> ApplianceRow:
    """Return the appliance that the command is addressed to."""
    return tx.get_one(ApplianceRow, command.appliance)


def status_of(appliance: ApplianceRow) -> AgentStatus | None:
    """Return what the agent last reported of itself, or None if it has not yet."""
    return AgentStatus.from_json(appliance.status) if appliance.status else None


def silent_since(appliance: ApplianceRow, now: datetime) -> datetime | None:
    """Return when the agent was last heard from, if it has been silent since. Otherwise None."""
    heard_at = appliance.polled_at or appliance.registered_at
    return heard_at if is_silence(heard_at, now) else None


def is_silence(heard_at: datetime, now: datetime) -> bool:
    """Say whether an agent that was last heard from then counts as silent."""
    return now - heard_at > SILENCE


def pinned(status: AgentStatus | None) -> set[str]:
    """Return the fingerprints of the keys that the agent reports as pinned."""
    return {pin.fingerprint for pin in status.pins} if status else set()


def ignores_interpreter_line(status: AgentStatus | None) -> bool:
    """Return whether the agent has reported, and without saying that it obeys a `#!` line."""
    return status is not None and INTERPRETER_LINE not in (status.features or ())
