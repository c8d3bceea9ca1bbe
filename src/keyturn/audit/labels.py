"""What a line of a report says about an entry: which command it is, and who consented.

No label holds output or a variable's value, and each has a bounded length.
"""

from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

from keyturn.protocol import limits
from keyturn.protocol.log import Logged
from keyturn.protocol.request import Tier
from keyturn.protocol.statements import Approval, Consent, LogStatement

LABEL_CHARACTERS = 200
REMEMBERED_COMMANDS = 2 * limits.OPEN_COMMANDS


class CommandLabel(NamedTuple):
    """A command's name, and its template's name and tier."""

    name: str
    template: str
    tier: Tier


class RecentLabels:
    """The labels of a log's recent commands. Only a command's first entry has its request."""

    def __init__(self) -> None:
        self._labels: OrderedDict[str, CommandLabel] = OrderedDict()

    def remember(self, logged: Logged[LogStatement]) -> None:
        """Keep the label of the command that this entry begins, if it begins one."""
        if logged.request is None:
            return
        command = logged.request.command
        self._labels[command.cmd_id] = CommandLabel(
            shortened(command.name), shortened(command.template.name), command.template.tier
        )
        if len(self._labels) > REMEMBERED_COMMANDS:
            self._labels.popitem(last=False)

    def find(self, cmd_id: str, earlier: Iterable[Logged[LogStatement]]) -> CommandLabel | None:
        """Return a command's label. `earlier` is searched only if it is not remembered."""
        if cmd_id not in self._labels:
            for logged in earlier:
                if logged.request and logged.request.command.cmd_id == cmd_id:
                    self.remember(logged)
                    break
        return self._labels.get(cmd_id)


def consents_behind(logged: Logged[LogStatement]) -> list[Consent]:
    """Return an entry's consents in the signed order, since anyone can reorder the attachments."""
    by_digest = {consent.digest: consent.statement for consent in logged.basis}
    named = logged.statement.basis if isinstance(logged.statement, Approval) else []
    return [by_digest[digest] for digest in named]


def who_consented(logged: Logged[LogStatement]) -> dict[str, object]:
    """Return the first consent's `approver` and `signer`, and the `signers` of them all."""
    consents = consents_behind(logged)
    return {
        "approver": shortened(consents[0].approver) if consents else None,
        "signer": consents[0].signer if consents else None,
        "signers": [consent.signer for consent in consents],
    }


def shortened(text: str, most: int = LABEL_CHARACTERS) -> str:
    """Cut text to at most this many characters. Text that was cut ends with three dots."""
    return text if len(text) <= most else text[: most - 3] + "..."
