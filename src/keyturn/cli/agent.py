"""`keyturn agent`."""

import os
import sys
from typing import Annotated, Any

import typer

from keyturn.cli.console import group

app = group("The agent, which decides, runs and signs.")


def _setting(name: str, metavar: str, meaning: str, default: str = "") -> Any:
    """The flag for a setting. Its value is checked, and its variable read, with the settings."""
    return typer.Option(
        "--" + name.lower().replace("_", "-"),
        metavar=metavar,
        help=f"{meaning} KEYTURN_{name}",
        show_default=default or False,
    )


Text = str | None


@app.command()
def run(
    context: typer.Context,
    control_plane: Annotated[Text, _setting("CONTROL_PLANE", "URL", "The vendor's server.")] = None,
    install_id: Annotated[Text, _setting("INSTALL_ID", "ID", "From the vendor.")] = None,
    install_token: Annotated[Text, _setting("INSTALL_TOKEN", "TOKEN", "From the vendor.")] = None,
    install_token_file: Annotated[
        Text, _setting("INSTALL_TOKEN_FILE", "FILE", "Holds the token; read again after a 401.")
    ] = None,
    vault: Annotated[
        Text, _setting("VAULT", "ADDRESS", "The identity and pins.", "in the state folder")
    ] = None,
    store: Annotated[
        Text, _setting("STORE", "ADDRESS", "The log and output.", "in the state folder")
    ] = None,
    listen: Annotated[
        Text, _setting("LISTEN", "HOST:PORT", "Metrics and health.", "127.0.0.1:9464")
    ] = None,
    interval: Annotated[
        Text, _setting("INTERVAL", "SECONDS", "The longest gap between cycles.", "5")
    ] = None,
    workers: Annotated[Text, _setting("WORKERS", "N", "Commands at once.", "4")] = None,
    runner: Annotated[
        Text, _setting("RUNNER", "SOCKET", "A runner's socket.", "start a child")
    ] = None,
    max_output: Annotated[
        Text, _setting("MAX_OUTPUT", "SIZE", "Kept of each stream.", "2GiB")
    ] = None,
    max_processes: Annotated[
        Text, _setting("MAX_PROCESSES", "N", "Processes and threads of a command.", "1024")
    ] = None,
    max_memory: Annotated[
        Text, _setting("MAX_MEMORY", "SIZE", "Memory of each of its processes.", "4GiB")
    ] = None,
    max_file_size: Annotated[
        Text, _setting("MAX_FILE_SIZE", "SIZE", "The largest file it may write.", "8GiB")
    ] = None,
    retention_days: Annotated[
        Text, _setting("RETENTION_DAYS", "DAYS", "How long output is kept.", "30")
    ] = None,
    shutdown_grace: Annotated[
        Text, _setting("SHUTDOWN_GRACE", "SECONDS", "For running commands after SIGTERM.", "20")
    ] = None,
    allow_http: Annotated[
        bool, _setting("ALLOW_HTTP", "", "Allow plain HTTP beyond loopback.")
    ] = False,
    allow_unconfined: Annotated[
        bool, _setting("ALLOW_UNCONFINED", "", "Run on a host that cannot confine commands.")
    ] = False,
) -> None:
    """Poll the control plane, and run what the customer has signed for."""
    flags = {name: str(value) for name, value in context.params.items() if value}
    if install_token:
        _start_again_with_variables(flags)

    from keyturn.agent import daemon
    from keyturn.agent.settings import load_settings

    daemon.run(load_settings(flags))


def _start_again_with_variables(flags: dict[str, str]) -> None:
    """Every process on the host, commands too, can read another's arguments."""
    variables = {f"KEYTURN_{name.upper()}": value for name, value in flags.items()}
    arguments = [sys.executable, "-P", "-m", "keyturn", "agent", "run"]
    os.execve(sys.executable, arguments, os.environ | variables)  # noqa: S606
