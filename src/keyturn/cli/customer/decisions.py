"""The commands that decide on a request or its output.

What each does is in `dialogue`, which is slow to import.
"""

from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.cli.console import Format, OutputOption, YesOption
from keyturn.cli.customer.outcome import reporting
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.settings import (
    AllowHttpOption,
    ApproverOption,
    CommandArgument,
    KeyOption,
    ProfileOption,
    ReasonOption,
    StoreOption,
    VaultOption,
)
from keyturn.protocol.limits import GRANT_DAYS, GRANT_RUNS, USUAL_GRANT_DAYS, USUAL_GRANT_RUNS

if TYPE_CHECKING:
    from keyturn.protocol.view import Stage

_WaitOption = Annotated[bool, typer.Option("--wait", help="First wait for the command to end.")]


class _Level(StrEnum):
    COMMANDS_ONLY = "CommandsOnly"
    FULLY_PRE_APPROVE = "FullyPreApprove"


def approve(
    which: CommandArgument = None,
    wait: Annotated[
        bool,
        typer.Option(
            "--wait",
            help="Then show the output, and ask about its release. --yes never releases it.",
        ),
    ] = False,
    reason: ReasonOption = "",
    approver: ApproverOption = None,
    key: KeyOption = None,
    vault: VaultOption = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    allow_http: AllowHttpOption = False,
    yes: YesOption = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Read a request, and sign that it may run."""
    from keyturn.cli.customer.choosing import open_channel
    from keyturn.cli.customer.dialogue import Dialogue
    from keyturn.cli.customer.signer import Signer

    places = Places(profile, vault, store, key)
    with reporting(output) as fields:
        channel = open_channel(places, which, "approval", allow_http=allow_http, yes=yes)
        Dialogue(channel, places, Signer(places, approver, reason, yes), fields).approve(wait=wait)


def release(
    which: CommandArgument = None,
    wait: _WaitOption = False,
    reason: ReasonOption = "",
    approver: ApproverOption = None,
    key: KeyOption = None,
    vault: VaultOption = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    allow_http: AllowHttpOption = False,
    yes: YesOption = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Read a command's output, and sign that the vendor may have it."""
    from keyturn.cli.customer.choosing import open_channel
    from keyturn.cli.customer.dialogue import Dialogue
    from keyturn.cli.customer.signer import Signer

    places = Places(profile, vault, store, key)
    with reporting(output) as fields:
        channel = open_channel(places, which, "release", allow_http=allow_http, yes=yes)
        Dialogue(channel, places, Signer(places, approver, reason, yes), fields).release(wait=wait)


def _refusal(name: str, stage: "Stage", summary: str) -> Callable[..., None]:
    """Make the command that calls `Dialogue`'s method `name`. Both take the same flags."""

    def command(
        which: CommandArgument = None,
        reason: ReasonOption = "",
        approver: ApproverOption = None,
        key: KeyOption = None,
        vault: VaultOption = None,
        store: StoreOption = None,
        profile: ProfileOption = None,
        allow_http: AllowHttpOption = False,
        yes: YesOption = False,
        output: OutputOption = Format.TEXT,
    ) -> None:
        from keyturn.cli.customer.choosing import open_channel
        from keyturn.cli.customer.dialogue import Dialogue
        from keyturn.cli.customer.signer import Signer

        places = Places(profile, vault, store, key)
        with reporting(output) as fields:
            channel = open_channel(places, which, stage, allow_http=allow_http, yes=yes)
            dialogue = Dialogue(channel, places, Signer(places, approver, reason, yes), fields)
            getattr(dialogue, name)()

    command.__name__ = name
    command.__doc__ = summary
    return command


def review(
    which: CommandArgument = None,
    wait: _WaitOption = False,
    save: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the exact bytes to DIR/stdout and DIR/stderr."),
    ] = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    allow_http: AllowHttpOption = False,
) -> None:
    """Read a command's output from your own store. Signs nothing."""
    from keyturn.cli.customer.choosing import open_channel
    from keyturn.cli.customer.reviewing import find_run, show_or_save

    places = Places(profile, store_address=store)
    channel = open_channel(places, which, "release", allow_http=allow_http, yes=False)
    show_or_save(places.store, find_run(places.store, channel.read(), wait=wait), save)


def grant(
    which: CommandArgument = None,
    level: Annotated[
        _Level,
        typer.Option(
            "--level",
            metavar="LEVEL",
            help="CommandsOnly, or FullyPreApprove, which also releases output unread.",
        ),
    ] = _Level.COMMANDS_ONLY,
    max_runs: Annotated[
        int, typer.Option(min=1, max=GRANT_RUNS, help="How many runs.")
    ] = USUAL_GRANT_RUNS,
    days: Annotated[
        int, typer.Option(min=1, max=GRANT_DAYS, help="For how long.")
    ] = USUAL_GRANT_DAYS,
    constraint: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=PATTERN",
            help="Allow only values that match this RE2 pattern whole. Repeat for each variable.",
        ),
    ] = None,
    reason: ReasonOption = "",
    approver: ApproverOption = None,
    key: KeyOption = None,
    vault: VaultOption = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    allow_http: AllowHttpOption = False,
    yes: YesOption = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Pre-approve runs of a command's exact template."""
    from keyturn.cli.customer.choosing import open_channel
    from keyturn.cli.customer.dialogue import Dialogue
    from keyturn.cli.customer.signer import Signer
    from keyturn.customer.drafting import GrantTerms

    places = Places(profile, vault, store, key)
    with reporting(output) as fields:
        channel = open_channel(places, which, None, allow_http=allow_http, yes=yes)
        dialogue = Dialogue(channel, places, Signer(places, approver, reason, yes), fields)
        dialogue.grant(GrantTerms(level.value, max_runs, days, constraint or ()))


COMMANDS = (
    approve,
    _refusal("reject", "approval", "Refuse a request. It never runs, even under a pre-approval."),
    review,
    release,
    _refusal("withhold", "release", "Keep a command's output from the vendor."),
    grant,
)
