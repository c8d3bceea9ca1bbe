"""`keyturn connect`. What it does is in `connecting`, which is slow to import."""

from typing import Annotated

import typer

from keyturn.cli.console import Format, OutputOption, YesOption
from keyturn.cli.customer.outcome import reporting
from keyturn.cli.customer.settings import KeyOption, KmsKeyOption


def connect(
    store: Annotated[
        str,
        typer.Option(
            envvar="KEYTURN_STORE",
            metavar="URL",
            help="Your agent's store. Take it from whoever installed the agent.",
        ),
    ],
    vault: Annotated[
        str | None,
        typer.Option(
            envvar="KEYTURN_VAULT",
            metavar="URL",
            help="Your agent's vault. By default, the one that the agent names.",
        ),
    ] = None,
    key: KeyOption = None,
    kms_key: KmsKeyOption = None,
    profile: Annotated[
        str | None,
        typer.Option(
            envvar="KEYTURN_PROFILE",
            metavar="NAME",
            help="The name to save it under. By default, the install's id.",
        ),
    ] = None,
    yes: YesOption = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Find your agent, set up your key, and remember both. Do this once."""
    from keyturn.cli.customer.connecting import Connecting

    with reporting(output) as fields:
        Connecting(store, vault, key, kms_key, profile, yes).run(fields)
