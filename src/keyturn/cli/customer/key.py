"""`keyturn key`."""

from pathlib import Path
from typing import Annotated

import typer

from keyturn.cli.console import Format, OutputOption, group, note, say_json, say_table
from keyturn.cli.customer import settings
from keyturn.cli.customer.outcome import reporting, say_where
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.settings import (
    ConfirmOption,
    KeyOption,
    KmsKeyOption,
    ProfileOption,
    StoreOption,
    VaultOption,
    warn,
)

app = group("Make a signing key, and say which keys your agent obeys.")


@app.command()
def new(
    key: KeyOption = None,
    kms_key: KmsKeyOption = None,
    vault_address: VaultOption = None,
    store_address: StoreOption = None,
    profile: ProfileOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Make a signing key. Its passphrase is KEYTURN_KEY_PASSPHRASE, or is asked for."""
    places = Places(profile, vault_address, store_address, key)
    stored = places.key_place(kms_key, places.vault)
    readable = (places.vault.address, places.store.address)
    public = stored.create(settings.new_passphrase, outside=readable).public
    made = (
        ("key", "Signing key", stored.address),
        ("place", "That is", stored.place),
        ("publicKey", "Public key", public.text),
        ("fingerprint", "Fingerprint", public.fingerprint),
    )
    if output is Format.JSON:
        say_json({field: value for field, _, value in made})
    else:
        say_table((label, value) for _, label, value in made)
    note("Your agent obeys it once it is pinned: run `keyturn key pin`.")


@app.command()
def pin(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="A public key. By default, that of your own key."),
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="The pin's name. By default, one from its fingerprint.")
    ] = None,
    key: KeyOption = None,
    vault_address: VaultOption = None,
    profile: ProfileOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Have your agent obey a key."""
    from keyturn.customer import pinning

    places = Places(profile, vault_address, key_address=key)
    vault = places.vault
    public = places.key.public if file is None else pinning.read_public_key(file)
    name = pinning.pin(vault, public, name)
    with reporting(output) as fields:
        fields |= {"name": name, "fingerprint": public.fingerprint}
        pinned = f"{public.fingerprint} is pinned as {name} in {vault.address}"
        fields |= say_where(vault, pinned, alert=note)


@app.command()
def unpin(
    which: Annotated[str, typer.Argument(metavar="PIN", help="A pin's name, or a fingerprint.")],
    confirm: ConfirmOption = False,
    vault_address: VaultOption = None,
    store_address: StoreOption = None,
    profile: ProfileOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Stop obeying a key. Its approvals and grants no longer count."""
    from keyturn.cli.customer import confirmation
    from keyturn.customer import pinning

    places = Places(profile, vault_address, store_address)
    vault = places.vault
    removed = pinning.unpin(vault, which)
    fingerprints = {key.fingerprint for key in removed.values() if key}
    with reporting(output) as fields:
        fields["unpinned"] = [{"name": name} for name in removed]
        fields |= say_where(vault, f"Unpinned {', '.join(removed)} in {vault.address}")
        change = confirmation.unpinning(list(removed), fingerprints)
        confirmation.report(places, fields, change, patiently=confirm)
    trust = settings.trust_in(vault)
    for fingerprint in fingerprints:
        if others := pinning.names_of(trust, fingerprint):
            warn(
                f"the same key is still pinned as {', '.join(others)}, and still counts. "
                f"`keyturn key unpin {fingerprint}` removes it under every name."
            )
    if not trust.pins:
        note("No key is pinned in that vault now, so nothing can be approved through it.")
    if confirm:
        confirmation.require(fields)


@app.command("list")
def list_pins(
    vault_address: VaultOption = None,
    profile: ProfileOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Show the pins, and why any of them cannot be used."""
    from keyturn.customer import pinning

    vault = Places(profile, vault_address).vault
    trust = settings.trust_in(vault)
    rows: list[tuple[str, str | None, str | None]]
    rows = [(name, key.fingerprint, None) for name, key in trust.pins.items()]
    rows += [(name, None, problem) for name, problem in pinning.unusable(trust).items()]
    if output is Format.JSON:
        say_json([dict(zip(("name", "fingerprint", "problem"), row, strict=True)) for row in rows])
    elif rows:
        shown = [(name, found or f"unusable: {problem}") for name, found, problem in rows]
        say_table([("NAME", "FINGERPRINT"), *shown])
    else:
        note(f"No key is pinned in {vault.address}. `keyturn key pin` pins yours.")
