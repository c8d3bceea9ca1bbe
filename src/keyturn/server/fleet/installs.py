"""Installs, and the appliances that each has had."""

from datetime import timedelta
from typing import Any

from sqlalchemy import Row, Select, func, select, union
from sqlalchemy.orm import aliased

from keyturn.errors import Refused
from keyturn.protocol.vendor import (
    AgentStatus,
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
from keyturn.server.fleet.appliances import is_silence, pinned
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
    (view,) = search(tx, new.app_name, new.customer_name).items
    return CreatedInstall(**dict(view), install_token=token, control_plane=control_plane)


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
    items = [_view(tx, row) for row in rows]
    more = items[-1].install_id if len(items) == PAGE_INSTALLS else None
    return Page[InstallView](items=items, next=more)


def everyone(tx: Transaction) -> list[InstallView]:
    """Return every install, retired ones too."""
    return [_view(tx, row) for row in tx.execute(_with_current_appliance()).all()]


def detail(tx: Transaction, install_id: str) -> InstallDetail:
    """Return an install with its agent's status and all its appliances. Raises NotFound."""
    named = InstallRow.install_id == plain(install_id)
    row = tx.execute(_with_current_appliance().where(named)).first()
    if row is None:
        raise _unknown()
    is_current = ApplianceRow.appliance_id == row.appliance_id
    query = select(ApplianceRow).filter_by(install_id=install_id)
    query = query.order_by(is_current.desc(), ApplianceRow.id.desc())
    return InstallDetail(
        **dict(_view(tx, row)),
        status=AgentStatus.from_json(row.status) if row.status else None,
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


def _with_current_appliance() -> Select[*tuple[Any, ...]]:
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
    columns = select(
        InstallRow.install_id,
        InstallRow.app_name,
        InstallRow.customer_name,
        InstallRow.created_at,
        InstallRow.retired_at,
        ApplianceRow.appliance_id,
        ApplianceRow.key.label("ops_cmd_pub_key"),
        ApplianceRow.fingerprint,
        ApplianceRow.polled_at.label("last_poll_at"),
        func.coalesce(ApplianceRow.polled_at, ApplianceRow.registered_at).label("heard_at"),
        ApplianceRow.status,
        changed_at.scalar_subquery().label("key_changed_at"),
    )
    return columns.outerjoin_from(InstallRow, ApplianceRow, current)


def _view(tx: Transaction, row: Row[*tuple[Any, ...]]) -> InstallView:
    """Make a view of a row of `_with_current_appliance`.

    All of it was checked when it was stored. Checking it again, or loading ORM objects, would
    break the console's bound of 300 ms for 1,000 installs.
    """
    columns = row._asdict()
    status = columns.pop("status")
    heard_at = columns.pop("heard_at")
    reported = AgentStatus.model_validate_json(status) if status else None
    is_watched = heard_at and not columns["retired_at"]
    return InstallView.model_construct(
        **columns,
        version=plain(reported.version) if reported else None,
        pinned_keys=len(pinned(reported)) if reported else None,
        silent_since=heard_at if is_watched and is_silence(heard_at, tx.now) else None,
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
