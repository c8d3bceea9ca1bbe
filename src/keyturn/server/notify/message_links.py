"""The link in a message that asks a customer to sign. The database has only its digest.

An attempt that seems to fail may have arrived, so its link must go on working. A replica therefore
remembers the link and sends it again. Another replica, or a restarted one, makes a new one.
"""

from sqlalchemy import delete

from keyturn.protocol.encoding import digest
from keyturn.server.commands import lifecycle, links
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import OutboxRow, TokenRow

# With two such messages to each of an install's ten targets, that is 60 of a command's 100 links.
LINKS_PER_MESSAGE = 3
_AWAITED = {"command.created": "Submitted", "command.awaiting_release": "AwaitingRelease"}


def is_still_awaited(tx: Transaction, cmd_id: str, event_type: str) -> bool:
    """Return whether the command still waits for the signature that this event asks for."""
    command = lifecycle.get(tx, cmd_id)
    return command.state == _AWAITED[event_type] and not command.closed


def link_for(
    tx: Transaction, message_id: int, cmd_id: str, public_url: str, remembered: str | None
) -> str | None:
    """Return the remembered link if it works, or else a new one. None if the message is gone."""
    command = lifecycle.lock(tx, cmd_id)
    message = tx.get(OutboxRow, message_id, with_for_update=True)
    if message is None:
        return None
    token = tx.get(TokenRow, _digest_of(remembered)) if remembered else None
    if token and not token.revoked_at:
        return remembered
    link = links.issue(tx, [command], public_url)[cmd_id]
    digests = [*message.link_digests.split(), _digest_of(link)]
    if len(digests) > LINKS_PER_MESSAGE:
        tx.execute(delete(TokenRow).filter_by(sha256=digests.pop(0)))
    message.link_digests = " ".join(digests)
    return link


def _digest_of(link: str) -> str:
    return digest(link.rpartition("/")[2].encode())
