"""Vendor tokens, install tokens and links: random, shown once, and stored as digests."""

import secrets
from datetime import datetime

from sqlalchemy import bindparam, select

from keyturn.protocol.encoding import digest, format_time
from keyturn.server.database import Transaction
from keyturn.server.errors import Lapsed
from keyturn.server.tables import TokenKind, TokenRow

# A prefix tells a person, or a secret scanner, what a stray token opens.
_PREFIXES: dict[TokenKind, str] = {"vendor": "ktv_", "install": "kti_", "link": "ktl_"}

_FIND = select(TokenRow.subject, TokenRow.expires_at).where(
    TokenRow.sha256 == bindparam("sha256"), TokenRow.kind == bindparam("kind")
)


def issue(
    tx: Transaction, kind: TokenKind, subject: str, expires_at: datetime | None = None
) -> str:
    token = _PREFIXES[kind] + secrets.token_hex(24)
    times = {"created_at": tx.now, "expires_at": expires_at}
    tx.add(TokenRow(sha256=digest(token.encode()), kind=kind, subject=subject, **times))
    return token


def subject_of(tx: Transaction, kind: TokenKind, token: str) -> str | None:
    """None if it is unknown. Raises Lapsed."""
    row = tx.connection().execute(_FIND, {"sha256": digest(token.encode()), "kind": kind}).first()
    if row and row.expires_at and row.expires_at <= tx.now:
        raise Lapsed(
            f"this {kind} lapsed at {format_time(row.expires_at)}. Ask the vendor for a new one."
        )
    return row.subject if row else None
