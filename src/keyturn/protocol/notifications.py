"""The bodies of the vendor's API for notifications, and the types of event."""

from typing import Annotated, Literal, get_args

from pydantic import Field, StringConstraints

from keyturn.protocol.model import Count, Message, Time
from keyturn.protocol.vendor import Name, Order

EventType = Literal[
    "command.created",
    "command.approved",
    "command.rejected",
    "command.awaiting_release",
    "command.released",
    "command.withheld",
    "command.expired",
    "install.silent",
    "install.key_changed",
]
EVENT_TYPES: tuple[EventType, ...] = get_args(EventType)
NEEDS_THE_CUSTOMER: tuple[EventType, ...] = ("command.created", "command.awaiting_release")
"""The events after which a command waits for a signature. Only these can carry a link."""
TEST_EVENT = "notification.test"

TARGET_ID = "target-[0-9a-f]{12}"
URL_CHARACTERS = 2000


class NewTarget(Order):
    """Asks for notifications at a URL: about every install, one app's, or one customer's."""

    url: Annotated[str, StringConstraints(min_length=1, max_length=URL_CHARACTERS)]
    app_name: Name | None = None
    customer_name: Name | None = None
    events: list[EventType] = Field(default_factory=list, max_length=100)
    """Empty means all of them, or with `withLink` the two that need the customer."""
    with_link: bool = False


class TargetView(Message):
    """Where notifications go, and how that is going."""

    id: str
    url: str
    """Masked, since a URL can hold a token."""
    app_name: str | None
    customer_name: str | None
    events: list[str]
    with_link: bool
    created_at: Time
    active: bool
    """False once it has answered 410, until a test succeeds."""
    backlog: Count
    """How many messages it has still to accept."""
    dropped: Count
    """How many messages were given up."""
    failing: bool
    """Whether the latest attempt failed."""
    last_delivered_at: Time | None
    last_failure_at: Time | None
    last_failure: str | None


class CreatedTarget(TargetView):
    """A new target, with the secret that is shown only this once."""

    secret: str | None
    """What a webhook's messages are signed with. Null for any other kind of target."""


class Trial(Message):
    """What became of a test message."""

    id: str
    delivered: bool
    detail: str
