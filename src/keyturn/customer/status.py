"""The agent's status: its own view, compared with the vault as the customer reads it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from keyturn.customer import agent_identity
from keyturn.customer.agent_view import NoView, find_view, why_not_alive
from keyturn.customer.asking import usual_wait, wait_for_view
from keyturn.errors import Unavailable
from keyturn.protocol.view import TrustInForce, View
from keyturn.rules.advice import in_force, unenforceable_warning
from keyturn.rules.trust import read_trust
from keyturn.store import Store
from keyturn.vault import Vault

_CYCLE_SECONDS = 2


@dataclass(frozen=True)
class Status:
    """What `keyturn status` shows."""

    view: View | None
    is_alive: bool
    trust: TrustInForce | None
    """As the agent last found it. Failing that, as the vault has it."""
    warnings: list[str]


def read_status(vault: Vault, store: Store, view: View | NoView) -> Status:
    """Put the status together. What cannot be read becomes a warning."""
    warnings = []
    own = None
    try:
        own = in_force(read_trust(vault.read_trust()))
    except Unavailable as error:
        warnings.append(f"you cannot read the vault, so you may not be able to pause: {error}")
    if isinstance(view, NoView):
        return Status(None, False, own, [str(view), *warnings, *(own.warnings if own else ())])
    key = agent_identity.fingerprint(vault)
    if key and key != view.signer:
        warnings.append(
            f"{vault.address} belongs to another agent than the one that signed this status, so a "
            "stop there would not reach it. Run `keyturn connect`."
        )
    else:
        # What has only just changed reaches the view with the agent's next cycle.
        seconds = min(view.interval_seconds + _CYCLE_SECONDS, usual_wait(view))
        view = wait_for_view(store, view, seconds, partial(_agrees, own))
        if not _agrees(own, view):
            warnings.append(
                f"the pins or the policy in {vault.address} are not those that your agent last "
                "read. If it is running, that may not be its vault: run `keyturn connect`."
            )
    trust = view.trust or own
    for each in filter(None, (view.trust, own)):
        warnings += each.warnings
    warnings = [*_about_the_agent(store, view), *dict.fromkeys(warnings)]
    return Status(view, why_not_alive(view) is None, trust, warnings)


def _agrees(own: TrustInForce | None, view: View) -> bool:
    """Say whether the agent has found the same pins and policy, as far as both are known."""
    found = view.trust
    return not (own and found) or (own.pins, own.policy) == (found.pins, found.policy)


def _about_the_agent(store: Store, view: View) -> Iterator[str]:
    if silence := why_not_alive(view):
        yield f"{silence}, so this is only what it knew then. Check that it is running."
        with suppress(Unavailable):
            newest = find_view(store, None)
            if newest.signer != view.signer and not why_not_alive(newest):
                yield (
                    f"an agent with another key, {newest.signer}, writes to this store. "
                    "If you have replaced yours, run `keyturn connect` again."
                )
    for problem in view.problems:
        yield f"your agent is not ready ({problem}). Its log says why."
    policy = view.trust.policy if view.trust else None
    if policy and (warning := unenforceable_warning(policy, view.network_problem)):
        yield warning
    if view.confinement == []:
        yield "commands run unconfined, so one could read the agent's key."
