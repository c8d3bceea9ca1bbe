"""Vendor tokens, install tokens, links and sessions: random, shown once, and stored as digests.

Each call looks its token up afresh, so a revocation takes effect on every replica at once.
A session stands in for a vendor token in the console. Its subject is that token's digest.
"""

import secrets
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Executable, bindparam, case, delete, func, insert, select
from sqlalchemy.orm import aliased

from keyturn.errors import Refused
from keyturn.protocol.encoding import digest, format_time
from keyturn.protocol.vendor import TokenView
from keyturn.server.db.database import Database, Transaction
from keyturn.server.db.schema import TokenKind, TokenRow
from keyturn.server.errors import Lapsed, NotFound, Unauthorized
from keyturn.server.names import plain

# A prefix tells a person, or a secret scanner, what a stray token opens.
_PREFIXES: dict[TokenKind, str] = {
    "vendor": "ktv_",
    "install": "kti_",
    "link": "ktl_",
    "session": "kts_",
}
_ID_DIGITS = 12

SESSION_LIFETIME = timedelta(hours=12)
SESSIONS_PER_TOKEN = 50

FIND = select(TokenRow.subject, TokenRow.read_only, TokenRow.expires_at, TokenRow.revoked_at).where(
    TokenRow.sha256 == bindparam("sha256"), TokenRow.kind == bindparam("kind")
)
_VENDOR = aliased(TokenRow)
_FIRST_EXPIRY = case(
    (_VENDOR.expires_at < TokenRow.expires_at, _VENDOR.expires_at), else_=TokenRow.expires_at
)
# A session has its vendor token's name and rights, and ends with it at the latest.
_FIND_SESSION = FIND.join(_VENDOR, _VENDOR.sha256 == TokenRow.subject).with_only_columns(
    _VENDOR.subject, _VENDOR.read_only, _FIRST_EXPIRY, _VENDOR.revoked_at
)
_INSERT = insert(TokenRow)
_LISTED = select(TokenRow).where(TokenRow.kind.in_(("vendor", "install")))


class TokenOwner(NamedTuple):
    """Whose a valid token is. `subject` is a vendor's name, an installId or a cmdId."""

    subject: str
    read_only: bool
    added_columns: tuple[Any, ...]


def issue(
    tx: Transaction,
    kind: TokenKind,
    subject: str,
    expires_at: datetime | None = None,
    *,
    read_only: bool = False,
) -> str:
    """Make a token, store its digest, and return the token."""
    return issue_each(tx, kind, {subject: expires_at}, read_only=read_only)[subject]


def issue_each(
    tx: Transaction,
    kind: TokenKind,
    expiries: Mapping[str, datetime | None],
    *,
    read_only: bool = False,
) -> dict[str, str]:
    """Make a token for each subject in `expiries`, in one statement. Return them by subject."""
    tokens = {subject: _PREFIXES[kind] + secrets.token_hex(24) for subject in expiries}
    rows = [
        {
            "sha256": digest(token.encode()),
            "kind": kind,
            "subject": subject,
            "created_at": tx.now,
            "expires_at": expiries[subject],
            "read_only": read_only,
        }
        for subject, token in tokens.items()
    ]
    if rows:
        tx.connection().execute(_INSERT, rows)
    return tokens


async def owner_of(
    database: Database, kind: TokenKind, token: str, now: datetime, query: Executable = FIND
) -> TokenOwner | None:
    """Return whose token this is, or None if it is unknown. `query` may add columns to `FIND`.

    If it has expired or was revoked, raises Lapsed for a link, and otherwise Unauthorized.
    """
    if kind == "session":
        query = _FIND_SESSION
    row = await database.read_row(query, sha256=digest(token.encode()), kind=kind)
    if row is None:
        return None
    subject, read_only, expires_at, revoked_at, *added_columns = row
    ending = _how_it_ended(now, expires_at, revoked_at)
    if ending:
        if kind == "link":
            raise Lapsed(f"this link {ending}. Ask the vendor for a new one.")
        raise Unauthorized(f"this {kind} token {ending}. Use its successor, or ask for a new one.")
    return TokenOwner(subject, read_only, tuple(added_columns))


def start_session(tx: Transaction, vendor_token: str) -> str:
    """Make a session for a vendor token that has been checked, and return the session's token.

    It deletes that vendor token's lapsed sessions, and its oldest beyond SESSIONS_PER_TOKEN.
    """
    subject = tx.get_one(TokenRow, digest(vendor_token.encode()), with_for_update=True).sha256
    is_its_session = (TokenRow.kind == "session") & (TokenRow.subject == subject)
    newest = select(TokenRow.sha256).where(is_its_session, TokenRow.expires_at > tx.now)
    newest = newest.order_by(TokenRow.created_at.desc()).limit(SESSIONS_PER_TOKEN - 1)
    kept = tx.scalars(newest).all()
    tx.execute(delete(TokenRow).where(is_its_session, TokenRow.sha256.not_in(kept)))
    return issue(tx, "session", subject, tx.now + SESSION_LIFETIME)


def end_session(tx: Transaction, token: str) -> None:
    """Delete a session, if there is one with this token."""
    tx.execute(delete(TokenRow).filter_by(kind="session", sha256=digest(token.encode())))


def search(tx: Transaction) -> list[TokenView]:
    """List vendors' tokens, and then installs'."""
    order = (TokenRow.kind.desc(), TokenRow.subject, TokenRow.created_at, TokenRow.sha256)
    return [_view(tx, row) for row in tx.scalars(_LISTED.order_by(*order))]


def revoke(tx: Transaction, token_id: str) -> TokenView:
    """End a token now. Raises NotFound."""
    row = _lock(tx, token_id)
    _end(tx, row, timedelta())
    return _view(tx, row)


def rotate(tx: Transaction, token_id: str, overlap: timedelta) -> str:
    """Return a new token with the same name and rights, and end the old one after `overlap`."""
    row = _lock(tx, token_id)
    ending = _how_it_ended(tx.now, row.expires_at, row.revoked_at)
    if ending:
        raise Refused(f"the token {token_id} {ending}, so it has no successor. Make a new one.")
    _end(tx, row, overlap)
    return issue(tx, row.kind, row.subject, read_only=row.read_only)


def count_valid(tx: Transaction, kind: TokenKind, subject: str) -> int:
    """Return how many of a subject's tokens have not ended."""
    query = select(func.count()).select_from(TokenRow)
    query = query.filter_by(kind=kind, subject=subject, revoked_at=None)
    unexpired = TokenRow.expires_at.is_(None) | (TokenRow.expires_at > tx.now)
    return tx.scalars(query.where(unexpired)).one()


def end_all(tx: Transaction, kind: TokenKind, subject: str, overlap: timedelta) -> None:
    """End each of a subject's tokens after `overlap`."""
    query = select(TokenRow).filter_by(kind=kind, subject=subject)
    for row in tx.scalars(query).all():
        _end(tx, row, overlap)


def _end(tx: Transaction, row: TokenRow, overlap: timedelta) -> None:
    """End the token after `overlap`, unless it was going to end sooner."""
    if not overlap:
        # A revocation, unlike an expiry, does not depend on any replica's clock.
        row.revoked_at = row.revoked_at or tx.now
    elif row.expires_at is None or row.expires_at > tx.now + overlap:
        row.expires_at = tx.now + overlap


def _how_it_ended(now: datetime, expires_at: datetime | None, revoked_at: datetime | None) -> str:
    """Return the words for a message, or an empty string if the token is still valid."""
    if revoked_at:
        return f"was revoked at {format_time(revoked_at)}"
    return f"lapsed at {format_time(expires_at)}" if expires_at and expires_at <= now else ""


def _lock(tx: Transaction, token_id: str) -> TokenRow:
    query = _LISTED.where(TokenRow.sha256.startswith(plain(token_id), autoescape=True))
    row = tx.scalar(query.with_for_update()) if len(token_id) == _ID_DIGITS else None
    if row is None:
        # What was given is left out, since it may be the token itself.
        raise NotFound("no token has that id. See `keyturn server token list`.")
    return row


def _view(tx: Transaction, row: TokenRow) -> TokenView:
    return TokenView(
        id=row.sha256[:_ID_DIGITS],
        kind=row.kind,
        name=row.subject,
        read_only=row.read_only,
        active=not _how_it_ended(tx.now, row.expires_at, row.revoked_at),
        created_at=row.created_at,
        expires_at=row.expires_at,
        revoked_at=row.revoked_at,
    )
