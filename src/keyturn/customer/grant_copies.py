"""Copies of the grants that were signed on this machine.

The vault holds only a grant's digest, and its terms reach the log with its first run. Until then,
`keyturn grants` takes them from here, or from the agent's view.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from keyturn import files
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.envelope import Signed, open_consent
from keyturn.protocol.request import Tier
from keyturn.protocol.statements import PreApproval
from keyturn.protocol.view import KnownGrant

_KEEP_AFTER_EXPIRY = timedelta(days=365)


def keep(grant: Signed[PreApproval], tier: Tier) -> None:
    """Keep a copy, and delete those that expired long ago. A failure loses only the copy."""
    long_ago = datetime.now(UTC) - _KEEP_AFTER_EXPIRY
    with suppress(OSError):
        files.make_directories(_folder())
        with files.staged(_folder()) as file:
            file.write(KnownGrant(envelope=grant.envelope, tier=tier).to_json())
            file.replace(_folder() / grant.statement.grant_id)
        for path in _folder().glob("grant-*"):
            for old in copies_of([path.name]):
                terms = open_consent(old.envelope).statement
                if isinstance(terms, PreApproval) and terms.expires_at < long_ago:
                    path.unlink()


def copies_of(grant_ids: Iterable[str]) -> Iterator[KnownGrant]:
    """Yield the sound copies that there are of these grants."""
    for grant_id in grant_ids:
        with suppress(OSError, Malformed):
            copy = KnownGrant.from_json(files.read_start(_folder() / grant_id, limits.MIB))
            open_consent(copy.envelope)
            yield copy


def _folder() -> Path:
    return files.state_dir() / "grants"
