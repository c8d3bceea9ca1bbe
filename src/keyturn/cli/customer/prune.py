"""`keyturn prune`."""

from typing import Annotated

import typer

from keyturn.cli.console import Format, OutputOption, note, say
from keyturn.cli.customer import settings
from keyturn.cli.customer.outcome import reporting, say_where
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.settings import ProfileOption, StoreOption, VaultOption
from keyturn.cli.ops.options import fingerprint
from keyturn.errors import BadInput


def prune(
    appliance_key: Annotated[
        str | None,
        typer.Option(
            parser=fingerprint,
            metavar="FINGERPRINT",
            help="Your agent's key, if the store also holds other appliances' logs.",
        ),
    ] = None,
    vault_address: VaultOption = None,
    store_address: StoreOption = None,
    profile: ProfileOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Remove the revocations and grants that your log has made final."""
    from keyturn.customer import pruning
    from keyturn.customer.log_summary import ReadLimit

    places = Places(profile, vault_address, store_address)
    vault = places.vault
    if places.profile and not places.store_goes_with_vault():
        raise BadInput(
            "nothing was removed: only one of the vault and the store is the profile's, so they "
            "may be different agents'. Name both, or neither."
        )
    final = pruning.find_final(vault, places.store, ReadLimit(), appliance_key)
    with reporting(output) as fields:
        for name in pruning.delete_each(vault, final):
            say(f"Removed trust/{name}")
        fields["removed"] = [{"name": f"trust/{name}"} for name in final]
        fields |= say_where(vault, f"Entries removed from {vault.address}: {len(final):,}")
    if output is Format.JSON:
        return
    if left := len(settings.trust_in(vault).revoked):
        note(
            f"Revocations that stay, since your log does not show them to be final: {left:,}. "
            "If `keyturn head` shows several logs, name your agent's with --appliance-key."
        )
