"""Having the agent confirm a change to the vault, or saying that it has not."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from keyturn.cli.console import note, say
from keyturn.cli.customer.outcome import Fields
from keyturn.cli.customer.places import Places
from keyturn.customer import asking
from keyturn.customer.agent_view import NoView, why_not_alive
from keyturn.errors import KeyturnError, Refused
from keyturn.protocol.policy import Policy
from keyturn.protocol.view import View
from keyturn.rules.advice import policy_in_force

# The last of the time is for taking the question back.
_LAST_SECONDS = 2


@dataclass(frozen=True)
class Change:
    """Something that was written to the vault, and how the agent's view shows that it holds."""

    effect: str
    """What holds once the agent has read it, as a clause."""
    what_is_missing: Callable[[View], str | None]
    """Returns, as a clause, how a view falls short of that."""
    subject: str = ""
    """An id that the agent should know."""
    goes_on: bool = False
    """Whether running commands are left to run."""


def pause() -> Change:
    """Describe a pause."""

    def what_is_missing(view: View) -> str | None:
        policy = view.trust.policy if view.trust else None
        return None if policy and policy.paused else "your agent does not find its policy paused"

    effect = "no command starts and no output is released until `keyturn resume`"
    return Change(effect, what_is_missing, goes_on=True)


def grant_revocation(grant_id: str, *, was_switched_on: bool) -> Change:
    """Describe the revocation of a grant."""
    effect = "the grant's commands need approval. One that is already running is not stopped"
    return Change(effect, lambda _: None, "" if was_switched_on else grant_id, goes_on=True)


def command_revocation(cmd_ids: Sequence[str], appliance_id: str | None) -> Change:
    """Describe the revocation of commands.

    Without the appliance that their requests name, the agent is asked whether it knows the first.
    """

    def what_is_missing(view: View) -> str | None:
        if appliance_id not in (None, view.appliance_id):
            return f"the command is for {appliance_id}, and this is {view.appliance_id}'s vault"
        is_running = not set(cmd_ids).isdisjoint(view.running)
        return "your agent has read it, and the command has not ended yet" if is_running else None

    effect = (
        "the command cannot start, is stopped if it is running, and hands over no more output. "
        "What has already run, or reached the vendor, is not undone"
    )
    return Change(effect, what_is_missing, "" if appliance_id else cmd_ids[0])


def unpinning(pin_names: Sequence[str], fingerprints: set[str]) -> Change:
    """Describe the removal of these pins, which held these keys."""

    def what_is_missing(view: View) -> str | None:
        pins = view.trust.pins if view.trust else []
        left = [
            pin.name for pin in pins if pin.name in pin_names or pin.fingerprint in fingerprints
        ]
        return f"your agent still obeys the pin {', '.join(left)}" if left else None

    return Change("that key's approvals and grants do not count", what_is_missing, goes_on=True)


def pinning(fingerprint: str) -> Change:
    """Describe a new pin."""

    def what_is_missing(view: View) -> str | None:
        pins = view.trust.pins if view.trust else []
        is_pinned = any(pin.fingerprint == fingerprint for pin in pins)
        return None if is_pinned else "your agent does not find the key among its pins"

    return Change("that key's signatures count", what_is_missing)


def new_policy(policy: Policy) -> Change:
    """Describe a change of the policy."""

    def what_is_missing(view: View) -> str | None:
        found = view.trust.policy if view.trust else None
        if found is None:
            return "your agent cannot read the policy"
        # Someone may have paused or resumed since, which is no part of this change.
        expected = policy_in_force(policy).model_copy(update={"paused": found.paused})
        return None if found == expected else "your agent finds another policy"

    effect = "this policy applies to each start and release from now on"
    return Change(effect, what_is_missing, goes_on=True)


def report(places: Places, fields: Fields, change: Change, *, patiently: bool = False) -> None:
    """Ask the agent about a change that is already written, and say what came of it."""
    view, why_not = _ask_within_limit(places, change, patiently)
    fields |= {"confirmed": why_not is None, "whyNotConfirmed": why_not}
    if view is None or why_not:
        say(f"NOT confirmed: {str(why_not).removesuffix('.')}.")
        say("Until it is confirmed, assume that your agent goes on as before.")
        say(f"Only for an agent that reads this vault, {change.effect}.")
        return
    say(f"Your agent has confirmed, for {view.install_id}: {change.effect}.")
    for cmd_id in view.running if change.goes_on else ():
        say(f"Still running: {view.name_of(cmd_id)}. To stop it: keyturn revoke {cmd_id}")


def require(fields: Fields) -> None:
    """Raise Refused unless `report` has found the change confirmed."""
    if not fields["confirmed"]:
        raise Refused("the change is written, and NOT confirmed. Check `keyturn status`.")


def _ask_within_limit(
    places: Places, change: Change, patiently: bool
) -> tuple[View | None, str | None]:
    """Ask in a thread, so that a call which hangs can be left behind."""
    outcome: list[tuple[View | None, str | None]] = []
    given_up = threading.Event()

    def ask() -> None:
        try:
            outcome.append(_ask(places, change, patiently, given_up))
        except KeyturnError as error:
            outcome.append((None, f"your agent could not be asked: {error}"))

    thread = threading.Thread(target=ask, daemon=True)
    with suppress(KeyboardInterrupt):
        thread.start()
        thread.join(asking.LONGEST_WAIT_SECONDS - _LAST_SECONDS / 2)
    if outcome:
        return outcome[0]
    given_up.set()
    with suppress(KeyboardInterrupt):
        thread.join(_LAST_SECONDS / 2)
    return None, "the wait ended before your agent had answered"


def _ask(
    places: Places, change: Change, patiently: bool, given_up: threading.Event
) -> tuple[View | None, str | None]:
    """Return the agent's latest view, and why it does not confirm the change, if it does not."""
    view = places.view
    if isinstance(view, NoView):
        return None, str(view)
    longest = asking.LONGEST_WAIT_SECONDS - _LAST_SECONDS
    seconds = longest if patiently else min(asking.usual_wait(view), longest)
    note(f"Asking your agent to confirm, for up to {seconds} s...")

    def is_enough(latest: View) -> bool:
        return change.what_is_missing(latest) is None

    view, answer = asking.ask(
        places.vault, places.store, view, seconds, change.subject, is_enough, given_up
    )
    if answer is None:
        return view, why_unanswered(view, seconds)
    if change.subject and not answer.knows_subject:
        return view, (
            f"your agent has read this vault, but has never seen {change.subject}, unless the "
            "vendor has since withdrawn it. If you meant another id, that one is not stopped. "
            "`keyturn status`, `pending` and `grants` list them"
        )
    return view, change.what_is_missing(view)


def why_unanswered(view: View, seconds: int) -> str:
    """Say in a clause why an agent may have left a question unanswered."""
    if silence := why_not_alive(view):
        return silence
    if asking.is_too_slow(view, seconds):
        return f"your agent reads its vault only every {view.interval_seconds:,} s"
    if view.trust is None:
        return f"your agent cannot read its vault, {view.vault}"
    return (
        f"your agent has not answered in {seconds} s. Either it has just stopped, or this is not "
        f"its vault. It reads {view.vault}, in its own account or cluster"
    )
