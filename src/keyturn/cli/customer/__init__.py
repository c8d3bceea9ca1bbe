"""The customer's commands. Their settings are the customer's own, and never come from a link."""

from keyturn.cli.console import group
from keyturn.cli.customer import (
    connect,
    decisions,
    grants,
    head,
    key,
    log,
    pending,
    policy,
    prune,
    status,
    stops,
)

_PANEL = "For the customer"
_COMMANDS = (
    connect.connect,
    status.status,
    pending.pending,
    *decisions.COMMANDS,
    log.log,
    grants.grants,
    *stops.COMMANDS,
    prune.prune,
    head.head,
)

app = group()
for _command in _COMMANDS:
    app.command(rich_help_panel=_PANEL)(_command)
app.add_typer(key.app, name="key", rich_help_panel=_PANEL)
app.add_typer(policy.app, name="policy", rich_help_panel=_PANEL)
