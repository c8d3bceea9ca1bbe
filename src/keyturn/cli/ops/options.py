"""The flags that `ops` commands share."""

from datetime import timedelta
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.errors import BadInput

if TYPE_CHECKING:
    from keyturn.ops.client import ControlPlane

_PANEL = "Settings"

ControlPlaneOption = Annotated[
    str | None,
    typer.Option(
        "--control-plane",
        envvar="KEYTURN_CONTROL_PLANE",
        metavar="URL",
        help="The control plane's address.",
        rich_help_panel=_PANEL,
    ),
]
TokenOption = Annotated[
    str | None,
    typer.Option(
        "--vendor-token",
        envvar="KEYTURN_VENDOR_TOKEN",
        metavar="TOKEN",
        help="From `keyturn server token`. Other users can see a flag, so prefer the variable.",
        rich_help_panel=_PANEL,
    ),
]
AllowHttpOption = Annotated[
    bool,
    typer.Option(
        "--allow-http",
        envvar="KEYTURN_ALLOW_HTTP",
        help="Allow plain HTTP beyond loopback.",
        rich_help_panel=_PANEL,
    ),
]

_APP = typer.Option("--app-name", metavar="NAME", help="Your app.")
_CUSTOMER = typer.Option("--customer-name", metavar="NAME", help="The customer who runs it.")
_COMMAND = typer.Option("--command-name", metavar="NAME", help="The command's name, or its cmdId.")

AppOption = Annotated[str, _APP]
AnyAppOption = Annotated[str | None, _APP]
CustomerOption = Annotated[str, _CUSTOMER]
AnyCustomerOption = Annotated[str | None, _CUSTOMER]
CommandOption = Annotated[str, _COMMAND]
AnyCommandOption = Annotated[str | None, _COMMAND]


def connect(url: str | None, token: str | None, allow_http: bool) -> "ControlPlane":
    from keyturn.ops.client import ControlPlane

    if not url:
        raise BadInput("no control plane is named. Set KEYTURN_CONTROL_PLANE to its address.")
    if not token:
        raise BadInput("KEYTURN_VENDOR_TOKEN is not set. `keyturn server token` makes one.")
    return ControlPlane(url, token, allow_http=allow_http)


def overlap_of(text: str) -> timedelta:
    from keyturn.ops.parsing import seconds
    from keyturn.protocol.vendor import MAX_OVERLAP_SECONDS

    if text.strip() in ("0", "0s"):
        return timedelta()
    return timedelta(seconds=seconds("--overlap, unless it is 0,", text, MAX_OVERLAP_SECONDS))
