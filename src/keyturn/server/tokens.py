"""Vendor tokens, install tokens and links: random, shown once, and stored as digests."""

import secrets

from sqlalchemy import bindparam, select

from keyturn.protocol.encoding import digest
from keyturn.server.database import Transaction
from keyturn.server.tables import TokenKind, TokenRow

# A prefix tells a person, or a secret scanner, what a stray token opens.
_PREFIXES: dict[TokenKind, str] = {"vendor": "ktv_", "install": "kti_", "link": "ktl_"}

_SUBJECT = select(TokenRow.subject).where(
    TokenRow.sha256 == bindparam("sha256"), TokenRow.kind == bindparam("kind")
)


def issue(tx: Transaction, kind: TokenKind, subject: str) -> str:
    token = _PREFIXES[kind] + secrets.token_hex(24)
    tx.add(TokenRow(sha256=digest(token.encode()), kind=kind, subject=subject, created_at=tx.now))
    return token


def subject_of(tx: Transaction, kind: TokenKind, token: str) -> str | None:
    return tx.connection().scalar(_SUBJECT, {"sha256": digest(token.encode()), "kind": kind})
