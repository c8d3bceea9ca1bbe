"""The metrics of notifications. `api/instrumentation.py` registers them."""

from prometheus_client import Counter, Gauge

ATTEMPTS = Counter(
    "keyturn_server_notification_attempts",
    "Attempts to deliver a message.",
    ["channel", "result"],
    registry=None,
)
DROPPED = Counter(
    "keyturn_server_notifications_dropped", "Messages that were given up.", registry=None
)
BACKLOG = Gauge(
    "keyturn_server_notification_backlog",
    "Messages that a target has still to accept. Every replica reports the whole outbox.",
    registry=None,
)
ALL = (ATTEMPTS, DROPPED, BACKLOG)
