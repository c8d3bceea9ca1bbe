"""The schema. Each change to it needs a file in `migrations/versions/`.

Whoever changes an install's rows locks the install's own row first. Others' text is kept as JSON
bytes, or else made plain, because not every database can store a NUL.
"""

from datetime import UTC, datetime, timedelta
from typing import Literal

from sqlalchemy import (
    BigInteger,
    Dialect,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    String,
    TypeDecorator,
    UniqueConstraint,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

from keyturn.protocol.record import State
from keyturn.protocol.request import Tier
from keyturn.protocol.statements import Outcome

TokenKind = Literal["vendor", "install", "link", "session"]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)


class _Seconds(TypeDecorator[datetime]):
    """A time as seconds since 1970, which means the same in every database and time zone."""

    impl = BigInteger
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> int | None:
        return None if value is None else (value - _EPOCH) // _SECOND

    def process_result_value(self, value: int | None, dialect: Dialect) -> datetime | None:
        return None if value is None else _EPOCH + value * _SECOND


class Row(DeclarativeBase):
    """The base of every table."""

    type_annotation_map = {datetime: _Seconds}  # noqa: RUF012
    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_N_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        }
    )


class TokenRow(Row):
    """A vendor token, an install token or a link, stored as its digest."""

    __tablename__ = "tokens"

    sha256: Mapped[str] = mapped_column(primary_key=True)
    kind: Mapped[TokenKind] = mapped_column(String)
    subject: Mapped[str] = mapped_column(index=True)
    """A vendor's name, an installId or a cmdId. A subject can have several tokens."""
    created_at: Mapped[datetime]
    expires_at: Mapped[datetime | None]
    revoked_at: Mapped[datetime | None]
    read_only: Mapped[bool]


class IdempotencyKeyRow(Row):
    """The command that a vendor's Idempotency-Key made."""

    __tablename__ = "idempotency_keys"

    requested_by: Mapped[str] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(primary_key=True)
    body_sha256: Mapped[str]
    cmd_id: Mapped[str]


class InstallRow(Row):
    """One customer's install of one app."""

    __tablename__ = "installs"
    __table_args__ = (UniqueConstraint("app_name", "customer_name"),)

    install_id: Mapped[str] = mapped_column(primary_key=True)
    app_name: Mapped[str]
    customer_name: Mapped[str]
    created_at: Mapped[datetime]
    appliance_id: Mapped[str | None]
    """The appliance that registered last."""
    changes: Mapped[int] = mapped_column(BigInteger)
    """The last change number given out. Under this row's lock, they commit in order."""
    retired_at: Mapped[datetime | None]
    told_silent_since: Mapped[datetime | None]
    """When the silence began for which `install.silent` was last raised."""


class ApplianceRow(Row):
    """One identity of an install's agent: its key, the end of its log and its last status."""

    __tablename__ = "appliances"
    __table_args__ = (UniqueConstraint("install_id", "appliance_id"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    install_id: Mapped[str] = mapped_column(ForeignKey("installs.install_id"))
    appliance_id: Mapped[str]
    key: Mapped[str]
    fingerprint: Mapped[str]
    registered_at: Mapped[datetime]
    length: Mapped[int] = mapped_column(BigInteger)
    last: Mapped[bytes]
    """The envelope of its newest statement."""
    status: Mapped[bytes | None]
    polled_at: Mapped[datetime | None]


class EntryRow(Row):
    """One entry of an appliance's log, as JSON."""

    __tablename__ = "entries"

    appliance: Mapped[int] = mapped_column(ForeignKey("appliances.id"), primary_key=True)
    seq: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    digest: Mapped[str]
    entry: Mapped[bytes]


class GrantRunRow(Row):
    """One run under a grant: an approving commandApproval whose basis includes it."""

    __tablename__ = "grant_runs"

    appliance: Mapped[int] = mapped_column(ForeignKey("appliances.id"), primary_key=True)
    grant_id: Mapped[str] = mapped_column(primary_key=True)
    seq: Mapped[int] = mapped_column(BigInteger, primary_key=True)


class TemplateRow(Row):
    """One version of one of an app's templates."""

    __tablename__ = "templates"

    app_name: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(primary_key=True)
    version: Mapped[int] = mapped_column(primary_key=True)
    imported_at: Mapped[datetime]
    template: Mapped[bytes]
    """Canonical JSON."""
    retired_at: Mapped[datetime | None]
    """A template is retired if its newest version is."""


class CommandRow(Row):
    """A request, and all that has become of it."""

    __tablename__ = "commands"
    __table_args__ = (
        UniqueConstraint("name", "install_id"),
        Index(None, "appliance", "change"),
        Index(None, "appliance", "closed", "change"),
        Index(None, "state", "expires_at"),
        Index(None, "state", "id"),
        Index(None, "install_id", "id"),
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    cmd_id: Mapped[str] = mapped_column(unique=True)
    install_id: Mapped[str] = mapped_column(ForeignKey("installs.install_id"))
    appliance: Mapped[int] = mapped_column(ForeignKey("appliances.id"))
    name: Mapped[str]
    template_name: Mapped[str]
    lineage: Mapped[str]
    """Which pre-approvals are offered with it. See `templates.lineage_of`."""
    tier: Mapped[Tier] = mapped_column(String)
    requested_by: Mapped[str]
    created_at: Mapped[datetime]
    expires_at: Mapped[datetime]

    state: Mapped[State] = mapped_column(String)
    cancel: Mapped[bool]
    want_output: Mapped[bool]
    closed: Mapped[bool]
    """Whether the agent has nothing more to do for it."""
    change: Mapped[int] = mapped_column(BigInteger)
    """The install's change number when its item last changed: the agent's cursor."""
    revision: Mapped[int] = mapped_column(BigInteger)
    """Counts every change, a new verdict too: the vendor's cursor."""
    verdict: Mapped[bytes | None]
    """Why the agent last said that it was doing nothing about it."""

    approval_seq: Mapped[int | None] = mapped_column(BigInteger)
    integrity_seq: Mapped[int | None] = mapped_column(BigInteger)
    release_seq: Mapped[int | None] = mapped_column(BigInteger)
    exit_code: Mapped[int | None] = mapped_column(BigInteger)
    outcome: Mapped[Outcome | None] = mapped_column(String)
    payloads: Mapped[bytes | None]
    """The joined payloads, once a release has disclosed them."""
    links: Mapped[bytes | None]
    """The newest presigned URLs of output in an S3 store."""
    request: Mapped[bytes] = mapped_column(deferred=True)

    install: Mapped[InstallRow] = relationship(viewonly=True)


class ConsentRow(Row):
    """A customer's signed decision or pre-approval."""

    __tablename__ = "consents"
    __table_args__ = (UniqueConstraint("appliance", "subject", "digest"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    appliance: Mapped[int] = mapped_column(ForeignKey("appliances.id"))
    subject: Mapped[str]
    """A decision's cmdId, or a grant's lineage."""
    digest: Mapped[str]
    signer: Mapped[str]
    grant_id: Mapped[str | None]
    expires_at: Mapped[datetime | None]
    command: Mapped[int] = mapped_column(ForeignKey("commands.id"), index=True)
    """The command that it was sent to."""
    received_at: Mapped[datetime]
    envelope: Mapped[bytes] = mapped_column(deferred=True)


class TargetRow(Row):
    """Where notifications go, and about what. Whoever sends or drops its messages locks it."""

    __tablename__ = "targets"

    id: Mapped[str] = mapped_column(primary_key=True)
    url: Mapped[str]
    masked_url: Mapped[str]
    secret: Mapped[str | None]
    """What a webhook is signed with. None for a target that goes through Apprise."""
    app_name: Mapped[str | None]
    customer_name: Mapped[str | None]
    install_id: Mapped[str | None] = mapped_column(index=True)
    events: Mapped[str]
    """The types that it wants, with spaces between."""
    link_base: Mapped[str | None]
    """What its links begin with, on a server with no --public-url. None if it gets no links."""
    created_at: Mapped[datetime]

    active: Mapped[bool]
    lease: Mapped[str | None]
    """Names the turn of the one replica that is sending to it."""
    not_before: Mapped[datetime]
    """When that lease ends, or else the pause after a failure."""
    failures: Mapped[int]
    """In a row."""
    dropped: Mapped[int] = mapped_column(BigInteger)
    last_delivered_at: Mapped[datetime | None]
    last_failure_at: Mapped[datetime | None]
    last_failure: Mapped[str | None]


class OutboxRow(Row):
    """One event that one target has still to accept."""

    __tablename__ = "outbox"
    # SQLite would otherwise give a deleted row's id to another, which a late sender could delete.
    __table_args__ = (Index(None, "target_id", "due_at", "id"), {"sqlite_autoincrement": True})

    id: Mapped[int] = mapped_column(BigInteger().with_variant(Integer, "sqlite"), primary_key=True)
    target_id: Mapped[str]
    """Not a foreign key, or a command would wait for a target's removal and then fail."""
    event_id: Mapped[str]
    event: Mapped[bytes]
    """A webhook's body, without any link."""
    created_at: Mapped[datetime]
    due_at: Mapped[datetime]
    failures: Mapped[int]
    link_digests: Mapped[str]
    """Of the links that were made for it, oldest first, with spaces between."""
