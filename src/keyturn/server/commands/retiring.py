"""Retiring an install, and bringing it back. Its log, its records and its output stay."""

from datetime import timedelta

from sqlalchemy import select

from keyturn.errors import Refused
from keyturn.protocol.vendor import InstallDetail, RotatedToken, Rotation
from keyturn.server.commands import lifecycle
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, CommandRow
from keyturn.server.fleet import access_tokens, appliances, installs


def retire(tx: Transaction, install_id: str) -> InstallDetail:
    """End an install's tokens, and close its open commands. A repeat changes nothing.

    Raises Refused while a live agent runs a command, whose result could then never be sent.
    """
    install = installs.lock(tx, install_id)
    of_install = select(ApplianceRow.id).filter_by(install_id=install.install_id)
    query = select(CommandRow).where(CommandRow.appliance.in_(of_install)).filter_by(closed=False)
    for command in tx.scalars(query).all():
        if command.state == "Submitted":
            command.cancel = True
            lifecycle.set_state(tx, command, "Cancelled")
        elif _is_running(tx, command):
            raise Refused(
                f"{command.name} is running at {install_id}. Let it end or cancel it first."
            )
        else:
            lifecycle.stop_waiting_for_output(tx, command)
    install.retired_at = install.retired_at or tx.now
    access_tokens.end_all(tx, "install", install_id, timedelta())
    return installs.detail(tx, install_id)


def restore(tx: Transaction, install_id: str) -> RotatedToken:
    """Bring a retired install back, with a new token. Raises Refused if it is not retired."""
    install = installs.lock(tx, install_id)
    if install.retired_at is None:
        raise Refused(
            f"{install_id} is not retired. For a new token, see `keyturn ops install rotate-token`."
        )
    install.retired_at = None
    tx.flush()
    return installs.rotate_token(tx, install_id, Rotation(overlap_seconds=0))


def _is_running(tx: Transaction, command: CommandRow) -> bool:
    is_silent = appliances.silent_since(appliances.of(tx, command), tx.now) is not None
    return command.state == "Executing" and not is_silent
