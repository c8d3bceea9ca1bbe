"""The flags that `ops` commands share."""

import re
from datetime import timedelta
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from keyturn.errors import BadInput
from keyturn.text import same_word

APP_VARIABLE = "KEYTURN_APP_NAME"

_APP = typer.Option("--app-name", envvar=APP_VARIABLE, metavar="NAME", help="Your app.")
_CUSTOMER = typer.Option("--customer-name", metavar="NAME", help="The customer who runs it.")
_COMMAND = typer.Option("--command-name", metavar="NAME", help="The command's name, or its cmdId.")

AppOption = Annotated[str, _APP]
AnyAppOption = Annotated[str | None, _APP]
CustomerOption = Annotated[str, _CUSTOMER]
AnyCustomerOption = Annotated[str | None, _CUSTOMER]
CustomersOption = Annotated[
    list[str] | None,
    typer.Option("--customer-name", metavar="NAME", help="The customer. Repeat it for several."),
]
AllCustomersOption = Annotated[
    bool, typer.Option("--all-customers", help="Every customer, in the place of --customer-name.")
]
CommandOption = Annotated[str, _COMMAND]
AnyCommandOption = Annotated[str | None, _COMMAND]
TargetOption = Annotated[
    Path | None, typer.Option(metavar="PATH", help="Write it here, not to standard output.")
]


class Permissions(StrEnum):
    """The values of `--permissions` and `--tier`, which are the protocol's tiers."""

    READ_ONLY = "ReadOnly"
    READ_WRITE = "ReadWrite"
    ADMIN = "Admin"


def read_tier(text: str) -> Permissions:
    """Parse a tier in any case, with or without a separator, such as `read-only`."""
    tier = same_word(text, Permissions)
    if tier is None:
        raise typer.BadParameter(f"give one of {', '.join(Permissions)}.")
    return tier


def means_several(customer_names: list[str] | None, all_customers: bool) -> bool:
    """Say whether the flags are about several customers. Raises BadInput if they conflict."""
    if all_customers and customer_names:
        raise BadInput("give --all-customers or --customer-name, and not both.")
    return all_customers or len(customer_names or ()) > 1


def fingerprint(text: str) -> str:
    """Parse a key's fingerprint, with or without `sha256:`, in either case."""
    match = re.fullmatch("(?:sha256:)?([0-9a-f]{64})", text.strip().lower())
    if not match:
        raise typer.BadParameter("a fingerprint is sha256: and 64 hex digits.")
    return f"sha256:{match[1]}"


ApplianceKeyOption = Annotated[
    str | None,
    typer.Option(
        "--appliance-key",
        parser=fingerprint,
        metavar="FINGERPRINT",
        help="Fail unless this is the appliance's key.",
    ),
]
CustomerKeyOption = Annotated[
    list[str] | None,
    typer.Option(
        "--customer-key",
        parser=fingerprint,
        metavar="FINGERPRINT",
        help="Fail unless every consent is by such a key. Repeat it for each key.",
    ),
]


def overlap_of(text: str) -> timedelta:
    """Parse `--overlap`, which unlike other durations may be 0."""
    from keyturn.ops.parsing import seconds
    from keyturn.protocol.vendor import MAX_OVERLAP_SECONDS

    return timedelta(seconds=seconds("--overlap", text, MAX_OVERLAP_SECONDS, least=0))
