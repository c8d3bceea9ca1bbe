"""Finding an appliance's row, and reading what its agent last reported."""

from sqlalchemy import bindparam, select

from keyturn.protocol.vendor import AgentStatus
from keyturn.server.database import Transaction
from keyturn.server.tables import ApplianceRow, CommandRow

_BY_KEY = select(ApplianceRow).filter_by(id=bindparam("id"))
_BY_IDS = select(ApplianceRow).filter_by(
    install_id=bindparam("install_id"), appliance_id=bindparam("appliance_id")
)


def find(tx: Transaction, install_id: str, appliance_id: str | None) -> ApplianceRow | None:
    return tx.fetch_first(_BY_IDS, install_id=install_id, appliance_id=appliance_id)


def of(tx: Transaction, command: CommandRow) -> ApplianceRow:
    return tx.fetch_one(_BY_KEY, id=command.appliance)


def status_of(appliance: ApplianceRow) -> AgentStatus | None:
    return AgentStatus.from_json(appliance.status) if appliance.status else None


def pinned(status: AgentStatus | None) -> set[str]:
    return {pin.fingerprint for pin in status.pins} if status else set()
