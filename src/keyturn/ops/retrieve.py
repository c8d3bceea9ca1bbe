"""Fetching released output. No byte is handed on until both streams match what was signed."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import cast

from keyturn.audit import Check, Report, require_name, verify_bytes
from keyturn.errors import KeyturnError, Refused, Unavailable
from keyturn.ops import blobs, progress
from keyturn.ops.client import ControlPlane
from keyturn.protocol import limits
from keyturn.protocol.output import (
    LOCAL_BUCKET,
    STREAMS,
    Payloads,
    Stream,
    open_released,
)
from keyturn.protocol.statements import OutputApproval, OutputIntegrity
from keyturn.protocol.vendor import CommandView

# How long the agent gets to hand released output over, without --wait.
HAND_OVER_SECONDS = 30.0
_MEMORY_BYTES = limits.MIB


@dataclass(frozen=True)
class Wanted:
    """What the user asked for, which the record must bear out."""

    name: str
    appliance_key: str | None = None
    customer_keys: Sequence[str] = ()


@dataclass(frozen=True)
class Retrieved:
    integrity: OutputIntegrity
    payloads: Payloads
    streams: blobs.Spools


@contextmanager
def retrieve(
    control_plane: ControlPlane,
    command: CommandView,
    wanted: Wanted,
    *,
    wait: bool,
    tell: Callable[[str], None],
) -> Iterator[Retrieved]:
    # For a quick command this one call is all the waiting that there is.
    report = _audit(control_plane, command.cmd_id, wanted, progress.QUIET_SECONDS if wait else 0)
    if not _claims_release(report):
        if command.state == "AwaitingRelease" and command.closed:
            # It was cancelled after it ran, so the agent must be offered it again.
            command = control_plane.want_output(command.cmd_id)
        if wait:
            command = progress.wait_for_end(control_plane, command, tell)
        progress.require_release(command)
        report = _audit(control_plane, command.cmd_id, wanted, 0)
    integrity, payloads = _signed_for(report)
    with (
        tempfile.SpooledTemporaryFile(_MEMORY_BYTES) as stdout,
        tempfile.SpooledTemporaryFile(_MEMORY_BYTES) as stderr,
    ):
        spools: blobs.Spools = {"stdout": stdout, "stderr": stderr}
        fetch = partial(blobs.spool_both, control_plane, command.cmd_id, payloads, spools)
        _with_agents_help(fetch, control_plane, command, payloads, wait, tell)
        yield Retrieved(integrity, payloads, spools)


def check_blobs(
    control_plane: ControlPlane, report: Report, tell: Callable[[str], None]
) -> list[Check]:
    """Hash the streams that a record releases. None of their bytes is kept."""
    if not (report.ok and report.record):
        return [Check("blobs", "skip", None, "nothing is fetched for a record that fails")]
    if report.record.state != "Completed" or not report.record.entries:
        return [Check("blobs", "note", None, "the record releases no output")]
    cmd_id, (_, payloads) = report.record.cmd_id, _disclosed(report)
    checks: dict[Stream, Check] = {}

    def hash_the_rest() -> None:
        for stream, blob in payloads.blobs().items():
            if stream not in checks:
                checks[stream] = blobs.check(control_plane, cmd_id, stream, blob)

    command = control_plane.find_command(None, None, cmd_id)
    try:
        _with_agents_help(hash_the_rest, control_plane, command, payloads, False, tell)
    except KeyturnError as error:
        return [checks.get(name, Check(name, "skip", None, str(error))) for name in STREAMS]
    return list(checks.values())


def _with_agents_help(
    fetch: Callable[[], None],
    control_plane: ControlPlane,
    command: CommandView,
    payloads: Payloads,
    wait: bool,
    tell: Callable[[str], None],
) -> None:
    try:
        # Blobs that the agent still owes are not worth a try. A link may be.
        if command.want_output and payloads.stdout.bucket == LOCAL_BUCKET:
            _await_agent(control_plane, command, wait, tell)
        fetch()
    except blobs.NotFetched:
        _await_agent(control_plane, control_plane.want_output(command.cmd_id), wait, tell)
        fetch()


def _audit(control_plane: ControlPlane, cmd_id: str, wanted: Wanted, wait: float) -> Report:
    report = verify_bytes(
        control_plane.record(cmd_id, wait),
        cmd_id=cmd_id,
        appliance_key=wanted.appliance_key,
        customer_keys=wanted.customer_keys,
        strict=True,
    )
    return require_name(report, wanted.name)


def _claims_release(report: Report) -> bool:
    return report.record is not None and report.record.state == "Completed"


def _signed_for(report: Report) -> tuple[OutputIntegrity, Payloads]:
    if not (report.ok and _claims_release(report)):
        causes = [f"{check.name}: {check.reason}" for check in report.failures]
        raise Refused(
            f"the command's record does not verify ({next(iter(causes), 'it has no release')}), "
            "so no output is shown. Run `keyturn ops command audit verify`."
        )
    return _disclosed(report)


def _disclosed(report: Report) -> tuple[OutputIntegrity, Payloads]:
    entries = {check.logged.statement.type: check.logged for check in report.checks if check.logged}
    integrity = cast(OutputIntegrity, entries["outputIntegrity"].statement)
    release = cast(OutputApproval, entries["outputApproval"].statement)
    sealed = cast(bytes, entries["outputIntegrity"].sealed)
    return integrity, open_released(sealed, integrity, release)


def _await_agent(
    control_plane: ControlPlane, command: CommandView, wait: bool, tell: Callable[[str], None]
) -> None:
    deadline = time.monotonic() + HAND_OVER_SECONDS
    command = control_plane.when_closed(command, progress.QUIET_SECONDS)
    if not command.want_output:
        return
    tell("The output is released. Waiting for the agent to hand it over.")
    if wait:
        next(c for c in progress.changes(control_plane, command, tell) if not c.want_output)
        return
    while command.want_output:
        if (left := deadline - time.monotonic()) <= 0:
            raise Unavailable(
                "the agent has not handed the output over. It may be down, or the customer may "
                "have revoked or deleted the output. Ask them, or `retrieve` with --wait."
            )
        command = control_plane.next_change(command, left)
