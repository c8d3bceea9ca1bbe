"""Installs, and the appliances that each has had."""

from datetime import datetime, timedelta

from sqlalchemy import Select, func, select, union
from sqlalchemy.orm import aliased

from keyturn.errors import Refused
from keyturn.protocol.vendor import (
    ApplianceView,
    AppView,
    CreatedInstall,
    InstallDetail,
    InstallView,
    NewInstall,
    Page,
    RotatedToken,
    Rotation,
)
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, InstallRow, TemplateRow
from keyturn.server.errors import NotFound
from keyturn.server.fleet import access_tokens
from keyturn.server.fleet.appliances import pinned, silent_since, status_of
from keyturn.server.names import check_name, install_ids, plain

PAGE_INSTALLS = 200


def create(tx: Transaction, new: NewInstall, control_plane: str) -> CreatedInstall:
    """Add an install and issue its token. Raises Refused if the customer already has one."""
    check_name("an app's name", new.app_name)
    check_name("a customer's name", new.customer_name)
    ids = install_ids(new.app_name, new.customer_name)
    free = [install_id for install_id in ids if not tx.get(InstallRow, install_id)]
    taken = search(tx, new.app_name, new.customer_name).items
    if taken and taken[0].retired_at:
        raise retired(taken[0].install_id)
    if taken or not free:
        raise Refused(
            f"{new.customer_name} already has an install of {new.app_name}. "
            "Use that one, or give another customer name. "
            "For a lost token, see `keyturn ops install rotate-token`."
        )
    install = InstallRow(install_id=free[0], created_at=tx.now, changes=0, **dict(new))
    tx.add(install)
    token = access_tokens.issue(tx, "install", install.install_id)
    return CreatedInstall(
        **dict(_view(tx, install, None, None)), install_token=token, control_plane=control_plane
    )


def rotate_token(tx: Transaction, install_id: str, rotation: Rotation) -> RotatedToken:
    """Issue a new install token, and end the earlier ones after the overlap."""
    if lock(tx, install_id).retired_at:
        raise retired(install_id)
    overlap = timedelta(seconds=rotation.overlap_seconds)
    access_tokens.end_all(tx, "install", install_id, overlap)
    return RotatedToken(
        install_id=install_id,
        install_token=access_tokens.issue(tx, "install", install_id),
        earlier_tokens_end_by=tx.now + overlap,
    )


def lock(tx: Transaction, install_id: str) -> InstallRow:
    """Lock and return an install whose id a vendor gave. Raises NotFound."""
    install = tx.get(InstallRow, plain(install_id), with_for_update=True)
    if install is None:
        raise _unknown()
    return install


def retired(install_id: str) -> Refused:
    """Return the error for a change that a retired install cannot take."""
    return Refused(f"{install_id} is retired. `keyturn ops install restore` brings it back.")


def search(
    tx: Transaction, app_name: str | None, customer_name: str | None, after: str = ""
) -> Page[InstallView]:
    """Return one page of the installs that match, retired ones too, in order of id."""
    query = _with_current_appliance().where(InstallRow.install_id > plain(after))
    if app_name is not None:
        query = query.where(InstallRow.app_name == plain(app_name))
    if customer_name is not None:
        query = query.where(InstallRow.customer_name == plain(customer_name))
    rows = tx.execute(query.order_by(InstallRow.install_id).limit(PAGE_INSTALLS))
    items = [_view(tx, *row) for row in rows]
    more = items[-1].install_id if len(items) == PAGE_INSTALLS else None
    return Page[InstallView](items=items, next=more)


def detail(tx: Transaction, install_id: str) -> InstallDetail:
    """Return an install with its agent's status and all its appliances. Raises NotFound."""
    named = InstallRow.install_id == plain(install_id)
    row = tx.execute(_with_current_appliance().where(named)).first()
    if row is None:
        raise _unknown()
    install, current, key_changed_at = row
    is_current = ApplianceRow.appliance_id == install.appliance_id
    query = select(ApplianceRow).filter_by(install_id=install_id)
    query = query.order_by(is_current.desc(), ApplianceRow.id.desc())
    return InstallDetail(
        **dict(_view(tx, install, current, key_changed_at)),
        status=status_of(current) if current else None,
        appliances=[_appliance_view(appliance) for appliance in tx.scalars(query)],
    )


def apps(tx: Transaction, after: str = "") -> Page[AppView]:
    """Return one page of the apps that have an install or a template, in order of name."""
    names = union(select(InstallRow.app_name), select(TemplateRow.app_name)).subquery().c.app_name
    query = select(names).where(names > plain(after)).order_by(names).limit(PAGE_INSTALLS)
    items = [AppView(name=name) for name in tx.scalars(query)]
    return Page[AppView](items=items, next=items[-1].name if len(items) == PAGE_INSTALLS else None)


def _unknown() -> NotFound:
    return NotFound("there is no install with that id. See `keyturn ops install list`.")


def _with_current_appliance() -> Select[InstallRow, ApplianceRow, datetime]:
    """Select each install, its current appliance, and when its key last changed."""
    other = aliased(ApplianceRow)
    later = aliased(ApplianceRow)
    last_other = (
        select(func.max(other.id))
        .where(other.install_id == InstallRow.install_id, other.key != ApplianceRow.key)
        .where(other.id < ApplianceRow.id)
        .correlate(InstallRow, ApplianceRow)
    )
    changed_at = select(func.min(later.registered_at)).where(
        later.install_id == InstallRow.install_id, later.id > last_other.scalar_subquery()
    )
    current = (ApplianceRow.install_id == InstallRow.install_id) & (
        ApplianceRow.appliance_id == InstallRow.appliance_id
    )
    columns = select(InstallRow, ApplianceRow, changed_at.scalar_subquery())
    return columns.outerjoin_from(InstallRow, ApplianceRow, current)


def _view(
    tx: Transaction,
    install: InstallRow,
    current: ApplianceRow | None,
    key_changed_at: datetime | None,
) -> InstallView:
    status = status_of(current) if current else None
    return InstallView(
        install_id=install.install_id,
        app_name=install.app_name,
        customer_name=install.customer_name,
        created_at=install.created_at,
        appliance_id=current.appliance_id if current else None,
        ops_cmd_pub_key=current.key if current else None,
        fingerprint=current.fingerprint if current else None,
        last_poll_at=current.polled_at if current else None,
        version=plain(status.version) if status else None,
        key_changed_at=key_changed_at,
        silent_since=silent_since(current, tx.now) if current and not install.retired_at else None,
        pinned_keys=len(pinned(status)) if status else None,
        retired_at=install.retired_at,
    )


def _appliance_view(appliance: ApplianceRow) -> ApplianceView:
    return ApplianceView(
        appliance_id=appliance.appliance_id,
        key=appliance.key,
        fingerprint=appliance.fingerprint,
        registered_at=appliance.registered_at,
        entries=appliance.length,
        last_poll_at=appliance.polled_at,
    )
