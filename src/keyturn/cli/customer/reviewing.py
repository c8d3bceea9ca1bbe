"""Finding a command's run in the customer's own store, and showing its output."""

from pathlib import Path

from keyturn.cli.console import note, say
from keyturn.cli.customer import show
from keyturn.cli.customer.outflow import Outflow
from keyturn.cli.customer.settings import warn
from keyturn.customer import preconditions, review
from keyturn.customer.link_client import Claim
from keyturn.customer.own_log import find_log
from keyturn.customer.preconditions import FinishedRun
from keyturn.customer.waiting import wait_for_end
from keyturn.store import Store

SEE_ALL = "`keyturn review NAME --save DIR` writes all of it to files."


def find_run(store: Store, claim: Claim, *, wait: bool = False) -> FinishedRun:
    """Return the command's run from the log. Raises Refused unless it has ended."""
    log = find_log(store, claim.request.command, claim.appliance_key)
    if wait:
        wait_for_end(log, claim.request.command, note)
    return preconditions.find_run(log, claim)


def show_or_save(
    store: Store, run: FinishedRun, folder: Path | None = None, *, with_request: bool = True
) -> None:
    """Print a command's output, or save it in `folder`."""
    try:
        payloads = review.load_payloads(store, run.integrity)
        if folder:
            excerpts = review.save(store, payloads, folder)
        else:
            excerpts = review.read_excerpts(store, payloads)
    except review.OutputGone:
        preconditions.check_not_withheld(run)
        raise
    outflow = Outflow.read(store, run.integrity, excerpts)
    if folder:
        _say_saved(folder, outflow)
    else:
        _show(run, outflow, with_request)


def _say_saved(folder: Path, outflow: Outflow) -> None:
    for excerpt in outflow.excerpts:
        say(f"Saved {folder / excerpt.stream}, matching the sha256 in your log")
    for label, value in outflow.rows() if outflow.note else ():
        note(f"{label}: {value}")
    for warning in outflow.warnings():
        warn(warning)


def _show(run: FinishedRun, outflow: Outflow, with_request: bool) -> None:
    show.run(run, outflow.rows(), with_request=with_request)
    show.output(outflow.excerpts)
    for warning in outflow.warnings():
        warn(warning)
    if any(excerpt.unseen for excerpt in outflow.excerpts):
        note(SEE_ALL)
    if run.release is None:
        say_what_is_next(run)
    elif run.release.decision == "approve":
        note(f"This output was released on the signature of {run.release.approver}.")


def say_what_is_next(run: FinishedRun) -> None:
    """Say how to decide on output that awaits its release."""
    cmd_id = run.integrity.cmd_id
    note(f"Your log holds no release of it. Next: `keyturn release {cmd_id}`, or `withhold`.")
