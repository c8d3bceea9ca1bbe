"""Events, and writing them to the outbox in the transaction in which they happen."""

import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, bindparam, insert, select, true

from keyturn.protocol.encoding import digest, format_time
from keyturn.protocol.notifications import NEEDS_THE_CUSTOMER, EventType
from keyturn.server.db.schema import InstallRow, OutboxRow, TargetRow

TOPIC = "/outbox"
"""Woken when the outbox has something new. No installId or cmdId looks like it."""

# Time for the agent to act on a pre-approval, after which no person need be asked.
WAIT_BEFORE_ASKING = timedelta(seconds=5)

_ANY_TARGET = select(TargetRow.id).limit(1)
_TARGETS = select(
    TargetRow.id,
    TargetRow.app_name,
    TargetRow.install_id,
    TargetRow.events,
    (TargetRow.link_base.is_not(None) & TargetRow.secret.is_(None)).label("asks_a_person"),
).where(
    TargetRow.active == true(),
    TargetRow.install_id.is_(None) | TargetRow.install_id.in_(bindparam("install_ids")),
)
_INSERT = insert(OutboxRow)


class Event(NamedTuple):
    """Something that has happened at an install. It holds no output and no token."""

    type: EventType
    install_id: str
    app_name: str
    customer_name: str
    subject: str
    """What tells it from the install's other events of this type."""
    details: Mapping[str, str | datetime]

    @classmethod
    def at(
        cls,
        install: InstallRow,
        kind: EventType,
        subject: str,
        details: Mapping[str, str | datetime],
    ) -> "Event":
        """Return an event at this install."""
        names = (install.install_id, install.app_name, install.customer_name)
        return cls(kind, *names, subject, details)

    @property
    def id(self) -> str:
        """Its `webhook-id`. It is the same when a log refills a restored database."""
        return "msg_" + digest(f"{self.type} {self.install_id} {self.subject}".encode())[:32]

    def to_json(self, now: datetime) -> bytes:
        """Write it as a webhook's body."""
        data = {
            "installId": self.install_id,
            "appName": self.app_name,
            "customerName": self.customer_name,
            **self.details,
        }
        body = {"type": self.type, "timestamp": now, "data": data}
        return json.dumps(body, default=format_time).encode()


def store(connection: Connection, events: Sequence[Event], now: datetime) -> bool:
    """Add a row for each event and each target that wants it, and return whether there is any."""
    # This is all that a server with no target pays, so it is the cheapest query that can tell.
    if connection.scalar(_ANY_TARGET) is None:
        return False
    install_ids = list({event.install_id for event in events})
    targets = connection.execute(_TARGETS, {"install_ids": install_ids}).all()
    rows = [row for event in events for row in _rows(event, targets, now)]
    if rows:
        connection.execute(_INSERT, rows)
    return bool(rows)


def _rows(
    event: Event, targets: Sequence[Row[*tuple[Any, ...]]], now: datetime
) -> Iterator[dict[str, object]]:
    shared = {"event_id": event.id, "event": event.to_json(now), "created_at": now}
    for target_id, app_name, install_id, wanted, asks_a_person in targets:
        is_covered = app_name in (None, event.app_name) and install_id in (None, event.install_id)
        if is_covered and event.type in wanted.split():
            waits = asks_a_person and event.type in NEEDS_THE_CUSTOMER
            yield shared | {
                "target_id": target_id,
                "due_at": now + WAIT_BEFORE_ASKING if waits else now,
                "failures": 0,
                "link_digests": "",
            }
