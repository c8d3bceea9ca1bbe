"""`keyturn pause`, `resume` and `revoke`, which need no link, no key and no vendor."""

from contextlib import suppress
from typing import Annotated

import typer

from keyturn.cli.console import Format, OutputOption
from keyturn.cli.customer import settings
from keyturn.cli.customer.outcome import prune_after, reporting, say_where, warn_if_unused
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.settings import ConfirmOption, ProfileOption, StoreOption, VaultOption
from keyturn.errors import BadInput, KeyturnError, Unavailable

# A command that can still be stopped is open, and so in the view, or else near the log's end.
_ENTRIES_TO_SEARCH = 1000


def pause(
    confirm: ConfirmOption = False,
    vault: VaultOption = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Start nothing and release nothing until `keyturn resume`."""
    from keyturn.cli.customer import confirmation
    from keyturn.customer.trust_changes import set_paused

    places = Places(profile, vault, store)
    changed = set_paused(places.vault, True)
    with reporting(output) as fields:
        fields |= {"paused": True, "changed": changed}
        written = "Wrote the pause to" if changed else "The pause was already in"
        fields |= say_where(places.vault, f"{written} {places.vault.address}")
        confirmation.report(places, fields, confirmation.pause(), patiently=confirm)
    warn_if_unused(places.vault)
    if confirm:
        confirmation.require(fields)


def resume(
    vault: VaultOption = None, profile: ProfileOption = None, output: OutputOption = Format.TEXT
) -> None:
    """End a pause. What was approved meanwhile then runs."""
    from keyturn.customer.trust_changes import set_paused

    places = Places(profile, vault)
    changed = set_paused(places.vault, False)
    with reporting(output) as fields:
        fields |= {"paused": False, "changed": changed}
        state = "Resumed" if changed else "Not paused"
        fields |= say_where(places.vault, f"{state} in {places.vault.address}")
    warn_if_unused(places.vault)


def revoke(
    which: Annotated[
        str, typer.Argument(metavar="ID", help="A grantId, a cmdId or a command's name.")
    ],
    confirm: ConfirmOption = False,
    vault: VaultOption = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """End a pre-approval, or stop a command and hold back its output."""
    from keyturn.cli.customer import confirmation
    from keyturn.customer import trust_changes

    places = Places(profile, vault, store)
    ids, appliance_id = _ids_of(which, places)
    id_ = ids[0]
    was_switched_on = False
    if id_.startswith("grant-"):
        with suppress(Unavailable):  # Advice must never stand in a revocation's way.
            trust = settings.trust_in(places.vault)
            was_switched_on = id_ in trust.grants
            if not was_switched_on and id_ not in trust.revoked:
                settings.warn("no such grant was switched on here. Check `keyturn grants`.")
    for each in ids:
        trust_changes.revoke(places.vault, each)
    with reporting(output) as fields:
        fields |= {"revoked": id_, "alsoRevoked": ids[1:]}
        fields |= say_where(places.vault, f"Revoked {', '.join(ids)} in {places.vault.address}")
        if id_.startswith("grant-"):
            change = confirmation.grant_revocation(id_, was_switched_on=was_switched_on)
        else:
            change = confirmation.command_revocation(ids, appliance_id)
        confirmation.report(places, fields, change, patiently=confirm)
    if id_ != which:
        settings.warn(
            "the vendor chooses names, and can hide a request that you have approved. If `approve` "
            "printed another id, revoke that too."
        )
    warn_if_unused(places.vault)
    prune_after(places, id_)
    if confirm:
        confirmation.require(fields)


def _ids_of(which: str, places: Places) -> tuple[list[str], str | None]:
    """Return an id as it is. For a name, return every open command that has it, and its appliance.

    A vendor could otherwise block a stop by giving a second command the same name.
    """
    from keyturn.customer.links import may_be_link
    from keyturn.customer.own_channel import OwnChannel
    from keyturn.customer.trust_changes import ID_FORM
    from keyturn.protocol.model import is_id

    if is_id("cmd", which) or is_id("grant", which):
        return [which], None
    if not which or may_be_link(which):
        raise BadInput(f"nothing was revoked: {ID_FORM}")
    try:
        view = places.view_if_any
        if view and (ids := [each.cmd_id for each in view.commands if each.name == which]):
            return ids, view.appliance_id
        channel = OwnChannel(places.store, places.view, which, _ENTRIES_TO_SEARCH, False)
        command = channel.read().request.command
        return [command.cmd_id], command.appliance_id
    except KeyturnError as error:
        raise BadInput(
            f"nothing was revoked: {error} With an ID, the vault is all that is needed: {ID_FORM}"
        ) from None


COMMANDS = (pause, resume, revoke)
