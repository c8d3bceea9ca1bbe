"""`keyturn ops install audit`."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.cli.console import Format, OutputOption, group, note, say, say_json
from keyturn.cli.ops import options
from keyturn.cli.ops.connect import Connect, connected
from keyturn.errors import BadInput, Refused

if TYPE_CHECKING:
    from keyturn.audit.expected import Expected
    from keyturn.audit.whole_log import RawEntry
    from keyturn.ops.log_download import OnProgress

app = group("Check everything that an install ran, or save its logs.")


def _digest(text: str) -> str:
    digest = text.strip().lower()
    if not re.fullmatch("[0-9a-f]{64}", digest):
        raise typer.BadParameter("a head is 64 hex digits, as `keyturn head` prints it.")
    return digest


_FileOption = Annotated[
    Path | None,
    typer.Option("--file", metavar="PATH", help="Check this export instead, with no network."),
]
# Not read from KEYTURN_STORE, which would quietly change what a check by name is about.
_StoreOption = Annotated[
    str | None,
    typer.Option("--store", metavar="URL", help="Check the customer's own store instead."),
]
_HeadOption = Annotated[
    list[str] | None,
    typer.Option(
        "--head",
        parser=_digest,
        metavar="DIGEST",
        help="Fail unless the log ends here. From `keyturn head`; repeat it for each log.",
    ),
]
_ApplianceKeysOption = Annotated[
    list[str] | None,
    typer.Option(
        "--appliance-key",
        parser=options.fingerprint,
        metavar="FINGERPRINT",
        help="Fail unless the logs are of exactly these keys. Repeat it for each appliance.",
    ),
]
_StrictOption = Annotated[
    bool, typer.Option("--strict", help="With --head, fail an earlier log that is given none.")
]


@app.command()
@connected
def verify(
    connect: Connect,
    app_name: options.AnyAppOption = None,
    customer_name: options.AnyCustomerOption = None,
    file: _FileOption = None,
    store: _StoreOption = None,
    heads: _HeadOption = None,
    strict: _StrictOption = False,
    appliance_keys: _ApplianceKeysOption = None,
    customer_keys: options.CustomerKeyOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Check every entry of an install's logs, and list what ran and on whose consent."""
    from keyturn.audit.expected import Expected
    from keyturn.ops import log_download

    expect = partial(
        Expected,
        appliance_keys=appliance_keys or (),
        customer_keys=customer_keys or (),
        heads=heads or (),
        strict=strict,
    )
    with ExitStack() as bar:
        on_progress = bar.enter_context(_progress("Verifying"))
        if file is not None or store is not None:
            if customer_name or app_name not in (None, os.environ.get(options.APP_VARIABLE)):
                note("warning: a log has no names in it. Compare the install that is reported.")
            _verify(_local_entries(file, store, on_progress), expect(None), output, bar)
        elif app_name is not None and customer_name is not None:
            client = connect()
            install = client.install(app_name, customer_name)
            entries = log_download.numbered(log_download.fetch(client, install, on_progress))
            _verify(entries, expect(install.install_id), output, bar)
        else:
            raise BadInput("no log is named. Give --app-name and --customer-name, or --file.")


@app.command()
@connected
def export(
    connect: Connect,
    app_name: options.AppOption,
    customer_name: options.CustomerOption,
    file: options.TargetOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Write an install's logs as JSON Lines, earlier appliances first, for `verify --file`."""
    from keyturn.ops import log_download

    client = connect()
    install = client.install(app_name, customer_name)
    if not install.appliances:
        raise Refused(f"{install.install_id} has no log yet. Start its agent first.")
    if file is None:
        for entry in log_download.fetch(client, install, _ignore_progress):
            typer.echo(entry)
        return
    with _progress("Exporting") as on_progress:
        log_download.save(log_download.fetch(client, install, on_progress), file)
    entries = log_download.count_entries(install)
    if output is Format.JSON:
        say_json({"installId": install.install_id, "entries": entries, "file": str(file)})
    else:
        say(f"Wrote the history of {install.install_id} to {file} (entries: {entries:,})")


def _local_entries(
    file: Path | None, store: str | None, on_progress: "OnProgress"
) -> "Iterator[RawEntry]":
    from keyturn.customer.all_logs import stored_entries
    from keyturn.ops import log_download
    from keyturn.store import open_store

    if file is None:
        return stored_entries(open_store(store or ""), on_progress)
    if store is not None:
        raise BadInput("--file and --store each name a log. Give one of them.")
    return log_download.read(file, on_progress)


def _verify(
    entries: "Iterator[RawEntry]", expected: "Expected", output: Format, bar: ExitStack
) -> None:
    """Verify the entries and print the report. `bar` closes the progress bar in between."""
    from keyturn.audit.whole_log import verify_logs
    from keyturn.cli.ops import install_audit_report
    from keyturn.ops.command_spool import open_spool

    keep, show = {
        Format.TEXT: (install_audit_report.keep_text, install_audit_report.show_text),
        Format.JSON: (install_audit_report.keep_json, install_audit_report.show_json),
    }[output]
    with open_spool() as spool:
        report = verify_logs(entries, expected, partial(keep, spool))
        bar.close()
        show(report, spool)
    if not report.ok:
        raise typer.Exit(1)


@contextmanager
def _progress(label: str) -> Iterator["OnProgress"]:
    """Yield a callback that draws a progress bar, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield _ignore_progress
        return
    import rich.console
    import rich.progress

    console = rich.console.Console(stderr=True)
    with rich.progress.Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _ignore_progress(done: int, total: int | None) -> None:
    pass
