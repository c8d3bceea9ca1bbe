"""The commands that need no link, no key and no vendor."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.cli.console import Format, OutputOption, note, say, say_json, say_table
from keyturn.cli.customer import settings
from keyturn.cli.customer.settings import StoreOption, VaultOption, warn
from keyturn.errors import KeyturnError, Unavailable

if TYPE_CHECKING:
    from keyturn.customer.grants import Grant
    from keyturn.vault import Vault

_COLUMNS = {
    "grantId": "GRANT",
    "status": "STATUS",
    "templateName": "TEMPLATE",
    "level": "LEVEL",
    "runsUsed": "USED",
    "runsLeft": "LEFT",
    "expiresAt": "EXPIRES",
}


def grants(
    vault: VaultOption = None, store: StoreOption = None, output: OutputOption = Format.TEXT
) -> None:
    """List your pre-approvals, with the runs that each has left."""
    from keyturn.customer.grants import list_grants, read_usage

    place, logs = settings.vault_at(vault), settings.store_at(store)
    trust = settings.trust_in(place)
    try:
        usage = read_usage(logs) if trust.grants or trust.revoked else None
    except KeyturnError as error:
        usage = None
        warn(f"runs and terms are unknown: {error}")
    found = [_as_json(grant) for grant in list_grants(trust, usage, datetime.now(UTC))]
    if output is Format.JSON:
        say_json(found)
    elif found:
        rows = [["-" if row[name] is None else row[name] for name in _COLUMNS] for row in found]
        say_table([list(_COLUMNS.values()), *rows])
        if any(row["runsUsed"] == 0 for row in found):
            note("Your log learns a grant's terms at its first run.")
    else:
        note(f"There are no grants in {place.address}.")


def revoke(
    identifier: Annotated[str, typer.Argument(metavar="ID", help="A grantId or a cmdId.")],
    vault: VaultOption = None,
) -> None:
    """End a pre-approval, or stop a command and hold back its output."""
    from keyturn.customer import switches

    place, known = settings.vault_at(vault), True
    with suppress(Unavailable):  # Advice must never stand in a revocation's way.
        trust = settings.trust_in(place)
        known = identifier in trust.grants or identifier in trust.revoked
    switches.revoke(place, identifier)
    say(f"Revoked {identifier} in {place.address}")
    if identifier.startswith("cmd-"):
        say("It will not start, it is stopped if it is running, and no more output is handed over.")
    else:
        say("Its commands need approval again. One that is already running is not stopped:")
        say("to stop that, revoke its cmdId.")
        if not known:
            warn("no such grant was switched on here. Check the ID with `keyturn grants`.")
    warn_if_unused(place)


def pause(vault: VaultOption = None) -> None:
    """Start nothing and release nothing until `keyturn resume`."""
    from keyturn.customer.switches import set_paused

    place = settings.vault_at(vault)
    say(f"{'Paused' if set_paused(place, True) else 'Already paused'} in {place.address}")
    say("Nothing starts and nothing is released until `keyturn resume`.")
    say("A command that is already running goes on: to stop that, revoke its cmdId.")
    warn_if_unused(place)


def resume(vault: VaultOption = None) -> None:
    """End a pause. What was approved meanwhile then runs."""
    from keyturn.customer.switches import set_paused

    place = settings.vault_at(vault)
    say(f"{'Resumed' if set_paused(place, False) else 'Not paused'} in {place.address}")
    warn_if_unused(place)


def warn_if_unused(vault: "Vault") -> None:
    """A stop that is written to the wrong vault stops nothing, and would look like success."""
    with suppress(Unavailable):
        if not settings.trust_in(vault).pins:
            warn(f"no key is pinned in {vault.address}. Is it your agent's? See KEYTURN_VAULT.")


def _as_json(grant: "Grant") -> dict[str, object]:
    terms = grant.terms.model_dump() if grant.terms else {}
    shown = ("templateName", "level", "maxRuns", "expiresAt", "constraints", "approver", "signer")
    return {
        "grantId": grant.grant_id,
        "status": grant.status,
        "runsUsed": grant.runs_used,
        "runsLeft": grant.runs_left,
    } | {name: terms.get(name) for name in shown}


COMMANDS = (grants, revoke, pause, resume)
