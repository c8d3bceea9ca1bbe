"""Waiting for a command, and saying in plain words where it stands."""

import time
from collections.abc import Callable, Iterator

from keyturn.errors import Refused, Unavailable
from keyturn.ops.client import ControlPlane
from keyturn.protocol.codes import Code, in_words
from keyturn.protocol.record import State
from keyturn.protocol.vendor import CommandView

POLL_SECONDS = 30
# What ends sooner than this needs no commentary, and takes one call instead of one a step.
QUIET_SECONDS = 0.5
_RETRY_SECONDS = 1

_PENDING: dict[State, str] = {
    "Submitted": (
        f"{in_words(Code.AWAITING_APPROVAL)} The agent has given no verdict: if that lasts, "
        "see its last poll in `keyturn ops install show`."
    ),
    "Executing": "The command is running.",
    "AwaitingRelease": in_words(Code.AWAITING_RELEASE),
}
_DEAD_ENDS: dict[State, str] = {
    "Cancelled": "it was cancelled before it ran. Create it again if you still need it.",
    "Expired": "the time for approval has passed. Create it again, with a longer --timeout.",
    "CmdRejected": "the customer rejected it. `keyturn ops command audit verify` shows why.",
    "OutputRejected": "the customer withheld it. `keyturn ops command audit verify` shows why.",
}
# No signature can mend these.
_FINAL_VERDICTS = (Code.BAD_REQUEST, Code.WRONG_APPLIANCE)


def describe(command: CommandView) -> list[str]:
    """What a command that is under way waits for: the agent's verdict, if it has given one."""
    if verdict := command.verdict:
        return [in_words(code) for code in dict.fromkeys([verdict.code, *verdict.consents])]
    return [_PENDING[command.state]] if command.state in _PENDING else []


def require_release(command: CommandView) -> None:
    if command.state in _DEAD_ENDS:
        raise Refused(f"{command.name} has no output for you: {_DEAD_ENDS[command.state]}")
    if command.state != "Completed":
        advice = [] if _is_stuck(command) else ["Pass --wait to wait for it."]
        raise Refused(" ".join([f"{command.name} is not released.", *describe(command), *advice]))


def is_pending(command: CommandView) -> bool:
    return command.state in _PENDING and not _is_stuck(command)


def changes(
    control_plane: ControlPlane, command: CommandView, tell: Callable[[str], None]
) -> Iterator[CommandView]:
    """This view and each later one. A wait can last for days, so it outlasts an outage."""
    reachable = True
    while True:
        yield command
        try:
            command = control_plane.next_change(command, POLL_SECONDS)
            reachable = True
        except Unavailable as error:
            if reachable:
                tell(f"Still waiting: {error}")
            reachable = False
            time.sleep(_RETRY_SECONDS)


def wait_for_end(
    control_plane: ControlPlane, command: CommandView, tell: Callable[[str], None]
) -> CommandView:
    told: list[str] = []
    views = changes(control_plane, control_plane.when_closed(command, 0), tell)
    while is_pending(command := next(views)):
        lines = describe(command)
        for line in lines:
            if line not in told:
                tell(line)
        told = lines
    return command


def _is_stuck(command: CommandView) -> bool:
    return command.verdict is not None and command.verdict.code in _FINAL_VERDICTS
