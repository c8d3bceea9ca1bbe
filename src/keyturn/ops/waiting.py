"""Waiting for a command, and saying in plain words where it stands."""

import time
from collections.abc import Callable, Iterator

from keyturn.errors import Refused, Unavailable
from keyturn.ops.client import VendorClient
from keyturn.protocol.codes import Code, in_words
from keyturn.protocol.record import State
from keyturn.protocol.vendor import CommandView

POLL_SECONDS = 30
# No progress is shown for a command that ends sooner than this.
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
_ENDED_WITHOUT_OUTPUT: dict[State, str] = {
    "Cancelled": "it was cancelled before it ran. Create it again if you still need it.",
    "Expired": "the time for approval has passed. Create it again, with a longer --timeout.",
    "CmdRejected": "the customer rejected it. `keyturn ops command audit verify` shows why.",
    "OutputRejected": "the customer withheld it. `keyturn ops command audit verify` shows why.",
}
# No signature can mend these.
_FINAL_VERDICTS = (Code.BAD_REQUEST, Code.WRONG_APPLIANCE, Code.OUTPUT_REMOVED)


def describe(command: CommandView) -> list[str]:
    """Return sentences on what an open command waits for."""
    if command.wait:
        return command.wait.reasons
    # An older control plane gives only the agent's verdict.
    verdict = command.verdict
    if verdict:
        return [in_words(code) for code in dict.fromkeys([verdict.code, *verdict.consents])]
    return [_PENDING[command.state]] if command.state in _PENDING else []


def require_release(command: CommandView) -> None:
    """Raise Refused, with the reason, unless the server says that the output is released."""
    if why := why_it_ended(command):
        raise Refused(f"{command.name} has no output for you: {why}")
    if command.state != "Completed":
        advice = [] if can_never_be_released(command) else ["Pass --wait to wait for it."]
        raise Refused(" ".join([f"{command.name} is not released.", *describe(command), *advice]))


def why_it_ended(command: CommandView) -> str | None:
    """Return why a command will give no output, if that is its state."""
    if command.state == "Executing" and command.closed:
        return "it had started when its install was retired, and its result is not known."
    return _ENDED_WITHOUT_OUTPUT.get(command.state)


def waits_on(command: CommandView) -> str:
    """Return whom an open command waits for: the customer, the agent or the vendor."""
    return command.wait.on if command.wait else "customer or agent"


def is_pending(command: CommandView) -> bool:
    """Return whether waiting could still lead to a release."""
    is_over = can_never_be_released(command) or why_it_ended(command)
    return command.state in _PENDING and not is_over


def changes(
    client: VendorClient, command: CommandView, tell: Callable[[str], None]
) -> Iterator[CommandView]:
    """Yield this view of a command and each later one, without end.

    A wait can last for days, so an outage is reported once and the call is retried.
    """
    reachable = True
    while True:
        yield command
        try:
            command = client.next_change(command, POLL_SECONDS)
            reachable = True
        except Unavailable as error:
            if reachable:
                tell(f"Still waiting: {error}")
            reachable = False
            time.sleep(_RETRY_SECONDS)


def wait_for_end(
    client: VendorClient, command: CommandView, tell: Callable[[str], None]
) -> CommandView:
    """Return the command once it is no longer pending. Each new step goes to `tell`."""
    told: list[str] = []
    latest = client.when_closed(command, 0)
    for command in changes(client, latest, tell):
        if not is_pending(command):
            break
        lines = describe(command)
        for line in lines:
            if line not in told:
                tell(line)
        told = lines
    return command


def can_never_be_released(command: CommandView) -> bool:
    """Return whether the agent's verdict rules out any release."""
    return command.verdict is not None and command.verdict.code in _FINAL_VERDICTS
