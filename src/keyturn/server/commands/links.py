"""A command's links, which the vendor passes on to the customer."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from keyturn.errors import Refused
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import CommandRow
from keyturn.server.fleet import access_tokens

# A link outlasts the approval deadline, since the output may be released long after it.
LINK_GRACE_PERIOD = timedelta(days=30)
WORKING_LINKS = 100
# A request that was rebuilt from a log can expire at the very end of the calendar.
_LATEST = datetime(9999, 1, 1, tzinfo=UTC)


def issue(tx: Transaction, commands: Sequence[CommandRow], public_url: str) -> dict[str, str]:
    """Make a link to each command, and return them by cmdId."""
    expiries = {
        command.cmd_id: min(max(command.expires_at, tx.now), _LATEST) + LINK_GRACE_PERIOD
        for command in commands
    }
    tokens = access_tokens.issue_each(tx, "link", expiries)
    return {cmd_id: f"{public_url}/support/{token}" for cmd_id, token in tokens.items()}


def check_room(tx: Transaction, command: CommandRow) -> None:
    """Raise Refused if the command has too many links that work to get another."""
    if access_tokens.count_valid(tx, "link", command.cmd_id) >= WORKING_LINKS:
        raise Refused(
            f"{command.name} has {WORKING_LINKS} links that work, which is the limit. "
            "Use one of them, or end them all with `keyturn ops command new-link` without --keep."
        )


def revoke_all(tx: Transaction, command: CommandRow) -> None:
    """End each of the command's links."""
    access_tokens.end_all(tx, "link", command.cmd_id, timedelta())
