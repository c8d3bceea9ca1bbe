"""How a customer's command reports what it did, and in which vault."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TYPE_CHECKING

from keyturn.cli.console import Format, say, say_json
from keyturn.cli.customer import settings
from keyturn.errors import KeyturnError, Unavailable

if TYPE_CHECKING:
    from keyturn.cli.customer.places import Places
    from keyturn.vault import Vault

Fields = dict[str, object]


@contextmanager
def reporting(output: Format) -> Iterator[Fields]:
    """Yield the fields of the command's JSON, for the block to fill in.

    With `--output json`, the block's text goes to standard error, and the fields are then printed.
    """
    fields: Fields = {}
    if output is Format.TEXT:
        yield fields
        return
    with redirect_stdout(sys.stderr):
        yield fields
    say_json(fields)


def say_where(vault: "Vault", done: str, *, alert: Callable[[str], None] = say) -> Fields:
    """Say what was done and where, and return the JSON fields that say where.

    `alert` prints the line for a vault with no identity, where a write may only look like success.
    Call it after the write, which must not wait for the account to be looked up.
    """
    from keyturn.customer import agent_identity

    say(done)
    say(f"That is {vault.place}.")
    has_identity = agent_identity.exists(vault)
    if has_identity is False:
        alert(
            "No agent has started on that vault: it holds no identity. If yours has started, "
            "this is the WRONG PLACE, and changes nothing for it. See `keyturn status`."
        )
    return {"vault": vault.address, "place": vault.place, "hasIdentity": has_identity}


def prune_after(places: "Places", written: str) -> None:
    """Prune the vault for a few seconds, if the store is known to go with it. It never fails."""
    from keyturn.customer.pruning import prune_briefly

    with suppress(KeyturnError):
        if places.store_goes_with_vault():
            prune_briefly(places.vault, places.store, written)


def warn_if_unused(vault: "Vault") -> None:
    """Warn if the vault has no pins, which suggests that it is not the agent's."""
    with suppress(Unavailable):
        if not settings.trust_in(vault).pins:
            settings.warn(
                f"no key is pinned in {vault.address}. Is it your agent's? See `keyturn status`."
            )
