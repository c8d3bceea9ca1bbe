"""`keyturn agent`."""

import inspect
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from keyturn.cli.console import Format, OutputOption, group, say, say_json

app = group("The agent, which decides, runs and signs.")

# Each is a flag of both commands. Its value is checked, and its variable read, in agent.settings.
# A setting with no metavar is a switch.
_SETTINGS = (
    ("control_plane", "URL", "The vendor's server.", ""),
    ("install_id", "ID", "From the vendor.", ""),
    ("install_token", "TOKEN", "From the vendor.", ""),
    ("install_token_file", "FILE", "Holds the token, and is read again after a 401.", ""),
    ("vault", "ADDRESS", "A path, ssm:// or k8s://.", "in the state folder"),
    ("store", "ADDRESS", "A path or s3://.", "in the state folder"),
    ("kms_key", "KEY", "Encrypts a new identity in SSM.", "aws/ssm"),
    ("aws_roles", "TIER=ARN,...", "The role for each tier.", ""),
    ("service_accounts", "TIER=NS/NAME,...", "The ServiceAccount for each tier.", ""),
    ("command_env", "NAME,...", "The agent's variables that commands get too.", ""),
    ("listen", "HOST:PORT", "Metrics and health.", "127.0.0.1:9464"),
    ("interval", "SECONDS", "The longest gap between cycles.", "5"),
    ("workers", "N", "Commands at once.", "4"),
    ("runner", "SOCKET", "A runner's socket.", "start a child"),
    ("max_output", "SIZE", "Kept of each stream.", "2GiB"),
    ("max_processes", "N", "Processes and threads of a command.", "1024"),
    ("max_memory", "SIZE", "Memory of each of its processes.", "4GiB"),
    ("max_file_size", "SIZE", "The largest file it may write.", "8GiB"),
    ("retention_days", "DAYS", "How long output is kept.", "30"),
    ("shutdown_grace", "SECONDS", "For running commands after SIGTERM.", "20"),
    ("allow_http", "", "Allow plain HTTP beyond loopback.", ""),
    ("allow_unconfined", "", "Run on a host that cannot confine commands.", ""),
)


def _flag(name: str, metavar: str, meaning: str, default: str) -> inspect.Parameter:
    option = typer.Option(
        "--" + name.replace("_", "-"),
        metavar=metavar,
        help=f"{meaning} KEYTURN_{name.upper()}",
        show_default=default or False,
    )
    kind, unset = (str | None, None) if metavar else (bool, False)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=unset, annotation=Annotated[kind, option]
    )


def _with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer a flag for each setting, in place of the command's `**given`."""
    *own, _ = inspect.signature(command).parameters.values()
    signature = inspect.Signature([*own, *(_flag(*setting) for setting in _SETTINGS)])
    command.__signature__ = signature  # type: ignore[attr-defined]
    return command


@app.command()
@_with_settings
def run(**given: Any) -> None:
    """Poll the control plane, and run what the customer has signed for."""
    if given["install_token"]:
        _start_again_with_variables(_flags(given))

    # structlog would load rich if it could: megabytes, for tracebacks that the agent never prints.
    sys.modules.setdefault("rich", None)  # type: ignore[arg-type]
    from keyturn.agent import daemon
    from keyturn.agent.settings import load_settings

    daemon.run(load_settings(_flags(given)))


@app.command()
@_with_settings
def doctor(output: OutputOption = Format.TEXT, **given: Any) -> None:
    """Check the agent's settings and surroundings, and say how to mend what is wrong."""
    from keyturn import logs
    from keyturn.agent.doctor.checks import examine

    # Otherwise what a check logs would go to standard output, in among the findings.
    logs.configure()
    findings = []
    for finding in examine(_flags(given)):
        findings.append(vars(finding))
        if output is Format.TEXT:
            say(f"[{finding.level.upper()}] {finding.check}: {finding.message}")
    ok = all(finding["level"] != "fail" for finding in findings)
    if output is Format.JSON:
        say_json({"ok": ok, "findings": findings})
    raise typer.Exit(0 if ok else 1)


def _flags(given: dict[str, Any]) -> dict[str, str]:
    return {name: str(value) for name, value in given.items() if value}


def _start_again_with_variables(flags: dict[str, str]) -> None:
    """Every process on the host, commands too, can read another's arguments."""
    variables = {f"KEYTURN_{name.upper()}": value for name, value in flags.items()}
    arguments = [sys.executable, "-P", "-m", "keyturn", "agent", "run"]
    os.execve(sys.executable, arguments, os.environ | variables)  # noqa: S606
