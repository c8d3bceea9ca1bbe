"""The agent's status: its own view, compared with the vault as the customer reads it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from keyturn.customer import agent_identity
from keyturn.customer.agent_view import NoView, find_view, why_not_alive
from keyturn.errors import Unavailable
from keyturn.protocol.view import TrustInForce, View
from keyturn.rules.advice import in_force
from keyturn.rules.trust import read_trust
from keyturn.store import Store
from keyturn.vault import Vault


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
    elif own and view.trust and (own.pins, own.policy) != (view.trust.pins, view.trust.policy):
        warnings.append(
            f"the pins or the policy in {vault.address} are not those that your agent last read. "
            "Unless they have only just changed, that is not its vault: run `keyturn connect`."
        )
    trust = view.trust or own
    for each in filter(None, (view.trust, own)):
        warnings += each.warnings
    warnings = [*_about_the_agent(store, view), *dict.fromkeys(warnings)]
    return Status(view, why_not_alive(view) is None, trust, warnings)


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
    if view.confinement == []:
        yield "commands run unconfined, so one could read the agent's key."
