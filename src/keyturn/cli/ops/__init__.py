"""`keyturn ops`: the vendor's commands."""

import re

from keyturn.cli.console import group
from keyturn.cli.ops import (
    command,
    command_audit,
    conventions,
    install,
    install_audit,
    notify,
    template,
)


def _from_camel_case(token: str) -> str:
    """Read `--appName` as `--app-name`. Values pass through here too, so `ReadOnly` must stay."""
    if not re.fullmatch("[a-z]+(?:[A-Z][a-z]+)+", token):
        return token
    return re.sub("(?=[A-Z])", "-", token).lower()


app = group(
    "Manage installs and templates, and run commands.", token_normalize_func=_from_camel_case
)
app.add_typer(install.app, name="install")
app.add_typer(template.app, name="template")
app.add_typer(command.app, name="command")
app.add_typer(notify.app, name="notify")
command.app.add_typer(command_audit.app, name="audit")
install.app.add_typer(install_audit.app, name="audit")
conventions.apply_to(app)
