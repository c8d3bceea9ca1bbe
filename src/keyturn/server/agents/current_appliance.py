"""Choosing the appliance to which an install's new commands are addressed."""

from keyturn.protocol.codes import Code
from keyturn.protocol.vendor import InstallDetail
from keyturn.protocol.wire import Verdict
from keyturn.server.commands import lifecycle
from keyturn.server.db import locks
from keyturn.server.db.database import Transaction
from keyturn.server.db.outbox import Event
from keyturn.server.db.schema import ApplianceRow, CommandRow, InstallRow
from keyturn.server.errors import NotFound
from keyturn.server.fleet import appliances, installs


def choose(tx: Transaction, install_id: str, appliance_id: str) -> InstallDetail:
    """Make one of the install's appliances the current one, at the vendor's word."""
    installs.detail(tx, install_id)  # It raises for an unknown install, which has no row to lock.
    install = locks.lock_install(tx, install_id)
    appliance = appliances.find(tx, install_id, appliance_id)
    if appliance is None:
        raise NotFound("that install has no such appliance. See `keyturn ops install show`.")
    if install.appliance_id != appliance_id:
        make_current(tx, install, appliance)
    return installs.detail(tx, install_id)


def make_current(tx: Transaction, install: InstallRow, appliance: ApplianceRow) -> None:
    """Put an appliance in the place of a locked install's current one.

    The open commands of the one that is replaced get the verdict `wrong-appliance`. The new one is
    not sent them, since by rule D2 that is all that it could say.
    """
    replaced = appliances.find(tx, install.install_id, install.appliance_id)
    install.appliance_id = appliance.appliance_id
    # The waiting polls of both are to say which is current.
    tx.topics.add(install.install_id)
    if replaced and replaced.key != appliance.key:
        keys = {"fingerprint": appliance.fingerprint, "previousFingerprint": replaced.fingerprint}
        # The vendor can go back and forth between two appliances, so the time is part of it.
        subject = f"{appliance.appliance_id} {tx.now}"
        tx.events.append(Event.at(install, "install.key_changed", subject, keys))
    if replaced:
        for command in tx.scalars(lifecycle.select_open(replaced.id)).all():
            command.verdict = _wrong_appliance(command)
            lifecycle.revise(tx, command)
    for command in tx.scalars(lifecycle.select_open(appliance.id)).all():
        if command.verdict == _wrong_appliance(command):
            command.verdict = None
            lifecycle.revise(tx, command)


def _wrong_appliance(command: CommandRow) -> bytes:
    return Verdict(cmd_id=command.cmd_id, code=Code.WRONG_APPLIANCE.value, consents=[]).to_json()
