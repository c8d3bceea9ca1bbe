"""`keyturn server`: the vendor's control plane."""

from pathlib import Path
from typing import Annotated

import typer

from keyturn.cli.console import group, say

app = group("Run the control plane, and make tokens for it.")

DatabaseOption = Annotated[
    str | None,
    typer.Option(
        envvar="KEYTURN_DATABASE",
        metavar="URL",
        help="Like sqlite:////var/lib/keyturn/server.db. By default, in your state folder.",
    ),
]


@app.command()
def run(
    listen: Annotated[
        str, typer.Option(envvar="KEYTURN_SERVER_LISTEN", metavar="HOST:PORT", help="Serve here.")
    ] = "127.0.0.1:8080",
    database: DatabaseOption = None,
    blobs: Annotated[
        Path | None,
        typer.Option(
            envvar="KEYTURN_BLOBS",
            metavar="DIR",
            help="Where released output is kept. By default, in your state folder.",
        ),
    ] = None,
    public_url: Annotated[
        str | None,
        typer.Option(
            envvar="KEYTURN_PUBLIC_URL",
            metavar="URL",
            help="How customers reach this server, for links. By default, the way you reach it.",
        ),
    ] = None,
) -> None:
    """Serve agents, the vendor and customers' links."""
    from keyturn.server.run import serve

    serve(listen, database, blobs, public_url)


@app.command()
def token(
    name: Annotated[
        str, typer.Option(help="Whose it is. Customers see it as who asks for a command.")
    ] = "vendor",
    database: DatabaseOption = None,
) -> None:
    """Print a new vendor token. It cannot be shown again."""
    import asyncio
    from contextlib import closing

    from keyturn.server import names, tokens
    from keyturn.server.database import Database

    names.check_name("--name", name)
    with closing(Database(database)) as opened:
        say(asyncio.run(opened.write(tokens.issue, "vendor", name)))
