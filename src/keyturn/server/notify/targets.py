"""Adding, listing, testing and removing the targets of notifications."""

import secrets
from collections.abc import Sequence
from datetime import UTC, datetime

from sqlalchemy import func, select

from keyturn.errors import BadInput, Refused
from keyturn.protocol.encoding import format_time
from keyturn.protocol.notifications import (
    EVENT_TYPES,
    NEEDS_THE_CUSTOMER,
    TEST_EVENT,
    CreatedTarget,
    NewTarget,
    TargetView,
    Trial,
)
from keyturn.protocol.vendor import InstallView, Page
from keyturn.server.db import outbox
from keyturn.server.db.database import Database, Transaction
from keyturn.server.db.schema import OutboxRow, TargetRow
from keyturn.server.errors import NotFound
from keyturn.server.fleet import installs
from keyturn.server.names import check_name, plain
from keyturn.server.notify import backlog
from keyturn.server.notify.channels import urls, webhook
from keyturn.server.notify.channels.outcome import Outcome
from keyturn.server.notify.channels.sender import Sender
from keyturn.server.outbound import AddressGuard

TARGETS = 5000
TARGETS_OF_AN_INSTALL = 10
# Each event makes a row for every one of these.
TARGETS_OF_THE_VENDOR = 50
PAGE_TARGETS = 200


def add(tx: Transaction, new: NewTarget, masked_url: str, public_url: str) -> CreatedTarget:
    """Add a target whose URL has been checked. It gets the events from now on."""
    if new.with_link and new.customer_name is None:
        raise BadInput(
            "a link is for one customer's contact, so --with-link needs --customer-name."
        )
    if new.app_name is not None:
        check_name("an app's name", new.app_name)
    install = _install(tx, new.app_name, new.customer_name) if new.customer_name else None
    _check_room(tx, install.install_id if install else None)
    wanted = new.events or (NEEDS_THE_CUSTOMER if new.with_link else EVENT_TYPES)
    target = TargetRow(
        id=f"target-{secrets.token_hex(6)}",
        url=new.url,
        masked_url=plain(masked_url),
        secret=webhook.new_secret() if urls.is_webhook(new.url) else None,
        app_name=install.app_name if install else new.app_name,
        customer_name=install.customer_name if install else None,
        install_id=install.install_id if install else None,
        events=" ".join(name for name in EVENT_TYPES if name in wanted),
        link_base=public_url if new.with_link else None,
        created_at=tx.now,
        active=True,
        not_before=tx.now,
        failures=0,
        dropped=0,
    )
    tx.add(target)
    return CreatedTarget(**dict(_view(target, 0)), secret=target.secret)


def search(tx: Transaction, after: str = "") -> Page[TargetView]:
    """Return one page of the targets, in order of id."""
    query = select(TargetRow).where(TargetRow.id > plain(after)).order_by(TargetRow.id)
    rows = tx.scalars(query.limit(PAGE_TARGETS)).all()
    waiting = _backlogs(tx, rows)
    items = [_view(row, waiting.get(row.id, 0)) for row in rows]
    return Page[TargetView](items=items, next=items[-1].id if len(items) == PAGE_TARGETS else None)


def remove(tx: Transaction, target_id: str) -> TargetView:
    """Delete a target and its waiting messages, and return it as it was. Raises NotFound."""
    target = backlog.lock(tx, plain(target_id))
    if target is None:
        raise _unknown()
    tx.delete(target)
    return _view(target, backlog.forget(tx, target))


async def try_out(database: Database, sender: Sender, guard: AddressGuard, target_id: str) -> Trial:
    """Send one test message now. If it is accepted, the target is on and its backlog is retried."""
    target = await database.read(_get, target_id)
    now = format_time(datetime.now(UTC))
    event = {"type": TEST_EVENT, "timestamp": now, "data": {"targetId": target.id}}
    event_id = f"msg_{secrets.token_hex(16)}"
    async with sender.room_for_a_call():
        outcome = await sender.send(guard, target.url, target.secret, event_id, event)
    await database.write(_note_trial, target.id, outcome)
    return Trial(id=target.id, delivered=outcome.accepted, detail=outcome.detail)


def _note_trial(tx: Transaction, target_id: str, outcome: Outcome) -> None:
    target = backlog.lock(tx, target_id)
    if target and outcome.accepted:
        target.active = True
        target.last_delivered_at = tx.now
        backlog.retry_now(tx, target)
        tx.topics.add(outbox.TOPIC)
    elif target:
        target.failures = target.failures or 1
        target.last_failure_at = tx.now
        target.last_failure = outcome.detail


def _install(tx: Transaction, app_name: str | None, customer_name: str) -> InstallView:
    """Return the one install that a customer's target is about."""
    found = installs.search(tx, app_name, customer_name).items
    if not found:
        of_app = f" of {app_name}" if app_name else ""
        raise NotFound(
            f"{plain(customer_name)} has no install{of_app}. See `keyturn ops install list`."
        )
    if len(found) > 1:
        raise BadInput(f"{plain(customer_name)} has several apps. Name one with --app-name.")
    if found[0].retired_at:
        raise installs.retired(found[0].install_id)
    return found[0]


def _check_room(tx: Transaction, install_id: str | None) -> None:
    count = select(func.count()).select_from(TargetRow)
    most = TARGETS_OF_AN_INSTALL if install_id else TARGETS_OF_THE_VENDOR
    advice = "which is the limit. Remove one with `keyturn ops notify remove`."
    if tx.scalars(count.filter_by(install_id=install_id)).one() >= most:
        whose = f"of {install_id}" if install_id else "that name no customer"
        raise Refused(f"there are {most} targets {whose}, {advice}")
    if tx.scalars(count).one() >= TARGETS:
        raise Refused(f"there are {TARGETS:,} targets, {advice}")


def _get(tx: Transaction, target_id: str) -> TargetRow:
    target = tx.get(TargetRow, plain(target_id))
    if target is None:
        raise _unknown()
    return target


def _unknown() -> NotFound:
    return NotFound("there is no target with that id. See `keyturn ops notify list`.")


def _backlogs(tx: Transaction, targets: Sequence[TargetRow]) -> dict[str, int]:
    query = select(OutboxRow.target_id, func.count()).group_by(OutboxRow.target_id)
    query = query.where(OutboxRow.target_id.in_([target.id for target in targets]))
    return dict(tx.execute(query).all())


def _view(target: TargetRow, waiting: int) -> TargetView:
    return TargetView(
        id=target.id,
        url=target.masked_url,
        app_name=target.app_name,
        customer_name=target.customer_name,
        events=target.events.split(),
        with_link=target.link_base is not None,
        created_at=target.created_at,
        active=target.active,
        backlog=waiting,
        dropped=target.dropped,
        failing=target.failures > 0,
        last_delivered_at=target.last_delivered_at,
        last_failure_at=target.last_failure_at,
        last_failure=target.last_failure,
    )
