"""`keyturn server`: the vendor's control plane."""

from datetime import timedelta
from typing import Annotated

import typer

from keyturn.cli import tokens
from keyturn.cli.console import group

_DAY = 86_400

app = group("Run the control plane, and make tokens for it.")
app.add_typer(tokens.app, name="token")


@app.command()
def run(
    listen: Annotated[
        str, typer.Option(envvar="KEYTURN_SERVER_LISTEN", metavar="HOST:PORT", help="Serve here.")
    ] = "127.0.0.1:8080",
    database: tokens.DatabaseOption = None,
    blobs: Annotated[
        str | None,
        typer.Option(
            envvar="KEYTURN_BLOBS",
            metavar="DIR",
            help="Where released output is kept: a directory, or s3://BUCKET/PREFIX. "
            "By default, in your state folder.",
        ),
    ] = None,
    blob_retention: Annotated[
        str | None,
        typer.Option(
            envvar="KEYTURN_BLOB_RETENTION",
            metavar="DURATION",
            help="Delete released output this long after its upload. By default, never.",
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
    trusted_proxies: Annotated[
        str,
        typer.Option(
            envvar="KEYTURN_TRUSTED_PROXIES",
            metavar="CIDR,CIDR",
            help="Whose X-Forwarded-For is believed.",
        ),
    ] = "127.0.0.1,::1",
    metrics_listen: Annotated[
        str | None,
        typer.Option(
            envvar="KEYTURN_METRICS_LISTEN",
            metavar="HOST:PORT",
            help="Serve /metrics here. By default, nowhere.",
        ),
    ] = None,
    keep_alive: Annotated[
        str,
        typer.Option(
            envvar="KEYTURN_KEEP_ALIVE",
            metavar="DURATION",
            help="Keep an idle connection this long. Give more than your load balancer does.",
        ),
    ] = "620s",
    vendor_name: Annotated[
        str | None,
        typer.Option(
            envvar="KEYTURN_VENDOR_NAME",
            metavar="NAME",
            help="Your name on the approval page. By default, 'The vendor of' and the app's name.",
        ),
    ] = None,
    cli_source: Annotated[
        str | None,
        typer.Option(
            envvar="KEYTURN_CLI_SOURCE",
            metavar="URL",
            help="Where the approval page tells customers to install keyturn from: "
            "a wheel's https URL, or git+https://HOST/REPOSITORY@TAG.",
        ),
    ] = None,
    notify_allow: Annotated[
        str,
        typer.Option(
            envvar="KEYTURN_NOTIFY_ALLOW",
            metavar="CIDR,CIDR",
            help="Loopback, private or link-local networks that notifications may go to. "
            "By default, none.",
        ),
    ] = "",
    store_allow: Annotated[
        str,
        typer.Option(
            envvar="KEYTURN_STORE_ALLOW",
            metavar="CIDR,CIDR",
            help="Such networks that the console may fetch output from, as for a private S3 "
            "endpoint. By default, none.",
        ),
    ] = "",
) -> None:
    """Serve agents, the vendor and customers' links."""
    from keyturn.ops.parsing import seconds
    from keyturn.server.run import serve
    from keyturn.server.vendor_details import VendorDetails

    keep_blobs = None
    if blob_retention:
        given = seconds("--blob-retention", blob_retention, 36_500 * _DAY, least=3600)
        keep_blobs = timedelta(seconds=given)
    idle = seconds("--keep-alive", keep_alive, _DAY)
    vendor = VendorDetails(vendor_name, cli_source)
    serve(
        listen,
        database,
        blobs,
        public_url,
        trusted_proxies,
        metrics_listen,
        keep_blobs,
        idle,
        vendor,
        notify_allow,
        store_allow,
    )
