"""What a poll is answered with."""

from collections.abc import Iterator, Sequence
from functools import cache

from sqlalchemy import bindparam, select
from sqlalchemy.orm import undefer

from keyturn.protocol import limits
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.wire import Item, Poll, PollReply
from keyturn.server import installs
from keyturn.server.consents import Held
from keyturn.server.database import Transaction
from keyturn.server.tables import ApplianceRow, CommandRow, InstallRow

# The rest of a reply's room is for `last`, and for each item's field names and flags.
_ITEMS_BYTES = limits.MESSAGE_BYTES - limits.MIB

_NEWEST = select(InstallRow.changes).filter_by(install_id=bindparam("id"))
_CHANGED = (
    select(CommandRow)
    .filter_by(appliance=bindparam("id"))
    .where(CommandRow.change.between(bindparam("first"), bindparam("last")))
    .order_by(CommandRow.change)
    .limit(limits.REPLY_ITEMS)
    .options(undefer(CommandRow.request))
)
_OPEN = _CHANGED.filter_by(closed=False)


def reply(tx: Transaction, install_id: str, poll: Poll) -> PollReply:
    # The counter is read first: whatever commits after this has a higher number, and comes later.
    newest = tx.scalars(_NEWEST, {"id": install_id}).one()
    appliance = installs.find_appliance(tx, install_id, poll.appliance_id)
    if appliance is None:
        return PollReply(cursor=0, next=0, last=None, commands=[])
    changed = _changed(tx, appliance, poll.cursor if poll.cursor <= newest else 0, newest)
    items = list(_items(tx, appliance, changed)) if changed else []
    more = len(items) < len(changed) or len(changed) == limits.REPLY_ITEMS
    return PollReply(
        cursor=changed[len(items) - 1].change if more else newest,
        next=appliance.length,
        last=Envelope.from_json(appliance.last),
        commands=items,
    )


def _changed(
    tx: Transaction, appliance: ApplianceRow, cursor: int, newest: int
) -> Sequence[CommandRow]:
    if cursor == newest:
        return []
    span = {"id": appliance.id, "first": cursor + 1, "last": newest}
    return tx.scalars(_CHANGED if cursor else _OPEN, span).all()


def _items(tx: Transaction, appliance: ApplianceRow, rows: Sequence[CommandRow]) -> Iterator[Item]:
    """As many as fit. The largest possible item is under 3 MiB, so the first always does."""
    held = Held(tx, appliance, [command for command in rows if not command.closed])
    read_envelope = cache(Envelope.from_json)
    room = _ITEMS_BYTES
    for command in rows:
        envelopes = [] if command.closed else [row.envelope for row in held.for_item(command)]
        room -= len(command.request) * 4 // 3 + sum(map(len, envelopes))
        if room < 0:
            return
        yield Item(
            cmd_id=command.cmd_id,
            request=command.request,
            consents=[read_envelope(envelope) for envelope in envelopes],
            cancel=command.cancel,
            want_output=command.want_output,
            closed=command.closed,
        )
