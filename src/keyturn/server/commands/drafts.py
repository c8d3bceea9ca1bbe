"""Making a request out of what the vendor asks for."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import cast

from keyturn.errors import BadInput
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.model import is_id
from keyturn.protocol.request import AD_HOC, Command, Request, Template, Variable, read_request
from keyturn.protocol.vendor import WhatToRun
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import InstallRow
from keyturn.server.fleet import templates
from keyturn.server.names import check_name

INLINE_TIMEOUT_SECONDS = 3600


@dataclass(frozen=True)
class Draft:
    """All of a request that does not depend on the install."""

    template: Template
    values: dict[str, str]
    reason: str
    requested_by: str
    approval_seconds: int

    def request_for(self, install: InstallRow, cmd_id: str, name: str, now: datetime) -> Request:
        """Address it to an install whose agent has registered. Raises BadInput."""
        command = Command(
            type="command",
            install_id=install.install_id,
            appliance_id=cast(str, install.appliance_id),
            cmd_id=cmd_id,
            name=name,
            reason=self.reason,
            requested_by=self.requested_by,
            created_at=now,
            expires_at=now + timedelta(seconds=self.approval_seconds),
            vars=self.values,
            template=self.template,
        )
        try:
            return read_request(command.canonical(), limits.NEW_REQUEST_STEPS)
        except Malformed as error:
            raise BadInput(f"cannot make the request: {error}. Mend that and try again.") from None

    def asks_the_same_as(self, command: Command) -> bool:
        """Say whether a request has this script, these values and this reason."""
        ours = (self.template, self.values, self.reason)
        return (command.template, command.vars, command.reason) == ours


def draft(tx: Transaction, asked: WhatToRun, requested_by: str) -> Draft:
    """Find the template, and fill in its defaults. Raises BadInput or Refused."""
    template = _template(tx, asked)
    defaults = {n: v.default for n, v in template.variables.items() if v.default is not None}
    values = defaults | asked.vars
    return Draft(template, values, asked.reason, requested_by, asked.approval_seconds)


def check_command_name(name: str) -> None:
    """Raise BadInput unless a command can have this name."""
    check_name("a command's name", name)
    if is_id("cmd", name):
        raise BadInput("a command's name cannot be a cmdId. Choose another.")


def _template(tx: Transaction, asked: WhatToRun) -> Template:
    if (asked.template is None) == (asked.command is None):
        raise BadInput("a command is either a template or inline bash. Give one of the two.")
    if asked.template is None:
        return _inline(asked)
    template = templates.newest(tx, asked.app_name, asked.template)
    if asked.permissions not in (None, template.tier):
        raise BadInput(
            f"the template {template.name} has the tier {template.tier}, not {asked.permissions}. "
            "Leave the permissions out, or change the template."
        )
    return template


def _inline(asked: WhatToRun) -> Template:
    if not asked.command or "\0" in asked.command:
        raise BadInput("the command is empty or holds a NUL. Give some bash to run.")
    return Template(
        name=AD_HOC,
        description="",
        kind="script",
        body=asked.command,
        timeout_seconds=INLINE_TIMEOUT_SECONDS,
        tier=asked.permissions or "ReadOnly",
        data_access=[],
        side_effects=[],
        variables=dict.fromkeys(asked.vars, Variable(description="", default=None, pattern=None)),
    )
