"""Whoever changes an install's commands or log first locks the install's row, and reads only then.

A transaction waits for this one lock and no other, so writers cannot deadlock. An install's change
numbers are given out under it, so they commit in order, and no cursor can skip one.
"""

from collections.abc import Sequence

from sqlalchemy import Select, bindparam, select

from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import CommandRow, InstallRow
from keyturn.server.errors import NotFound
from keyturn.server.names import plain

_LOCK = select(InstallRow).with_for_update(key_share=True)
_BY_ID = _LOCK.filter_by(install_id=bindparam("install_id"))
_BY_NAMES = _LOCK.filter_by(app_name=bindparam("app"), customer_name=bindparam("customer"))
_OWNER = select(CommandRow.install_id).filter_by(cmd_id=bindparam("cmd_id")).scalar_subquery()
_BY_COMMAND = _LOCK.filter_by(install_id=_OWNER)


def lock_install(tx: Transaction, install_id: str) -> InstallRow:
    """Lock and return the install with this id."""
    install = _lock(tx, _BY_ID, install_id=install_id)
    if install is None:
        raise LookupError(f"the install {install_id} has a token or a command, but no row")
    return install


def lock_install_named(tx: Transaction, app_name: str, customer_name: str) -> InstallRow:
    """Lock and return a customer's install of an app. Raises NotFound."""
    app = plain(app_name)
    customer = plain(customer_name)
    install = _lock(tx, _BY_NAMES, app=app, customer=customer)
    if install is None:
        raise NotFound(f"{customer} has no install of {app}. See `keyturn ops install list`.")
    return install


def lock_free_installs(
    tx: Transaction, app_name: str, customer_names: Sequence[str]
) -> Sequence[InstallRow]:
    """Lock and return those of the customers' installs that no one else has locked.

    Call it first in its transaction. It never waits, which is why it may take several locks.
    """
    named = InstallRow.customer_name.in_([plain(name) for name in customer_names])
    query = select(InstallRow).filter_by(app_name=plain(app_name)).where(named)
    return tx.scalars(query.with_for_update(key_share=True, skip_locked=True)).all()


def lock_install_of(tx: Transaction, cmd_id: str) -> InstallRow | None:
    """Lock and return a command's install, or None if there is no such command."""
    return _lock(tx, _BY_COMMAND, cmd_id=plain(cmd_id))


def _lock(tx: Transaction, query: Select[InstallRow], **values: str) -> InstallRow | None:
    # Another writer may commit while this one waits, so rows loaded before now must be reloaded.
    tx.flush()
    tx.expire_all()
    return tx.scalar(query, values)
