"""`keyturn key`."""

from pathlib import Path
from typing import Annotated

import typer

from keyturn.cli.console import Format, OutputOption, group, note, say, say_json, say_table
from keyturn.cli.customer import settings
from keyturn.cli.customer.settings import KeyOption, StoreOption, VaultOption, warn

app = group("Make a signing key, and say which keys your agent obeys.")


@app.command()
def new(
    key: KeyOption = None,
    kms_key: Annotated[
        str | None,
        typer.Option(envvar="KEYTURN_KMS_KEY", metavar="KEY", help="Encrypts a key in SSM."),
    ] = None,
    vault: VaultOption = None,
    store: StoreOption = None,
) -> None:
    """Make a signing key. Its passphrase is KEYTURN_KEY_PASSPHRASE, or is asked for."""
    place = settings.key_at(key, kms_key)
    readable = (settings.vault_at(vault).address, settings.store_at(store).address)
    public = place.create(settings.new_passphrase, outside=readable).public
    say_table(
        [
            ("Signing key", place.address),
            ("Public key", public.text),
            ("Fingerprint", public.fingerprint),
        ]
    )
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
    vault: VaultOption = None,
) -> None:
    """Have your agent obey a key."""
    from keyturn.customer import pins

    place = settings.vault_at(vault)
    if file is None:
        public = settings.key_at(key).load(settings.passphrase).public
    else:
        public = pins.read_public_key(file)
    say(f"{public.fingerprint} is pinned as {pins.pin(place, public, name)} in {place.address}")
    if pins.has_had_no_agent(place):
        note("No agent has started on that vault yet. If yours has, check KEYTURN_VAULT.")


@app.command()
def unpin(
    which: Annotated[str, typer.Argument(metavar="PIN", help="A pin's name, or a fingerprint.")],
    vault: VaultOption = None,
) -> None:
    """Stop obeying a key. Its approvals and grants no longer count."""
    from keyturn.customer import pins

    place = settings.vault_at(vault)
    removed = pins.unpin(place, which)
    for name in removed:
        say(f"Unpinned {name} in {place.address}")
    trust = settings.trust_in(place)
    for fingerprint in {key.fingerprint for key in removed.values() if key}:
        if others := pins.names_of(trust, fingerprint):
            warn(
                f"the same key is still pinned as {', '.join(others)}, and still counts. "
                f"`keyturn key unpin {fingerprint}` removes it under every name."
            )
    if not trust.pins:
        note("No key is pinned now, so nothing can be approved.")


@app.command("list")
def list_pins(vault: VaultOption = None, output: OutputOption = Format.TEXT) -> None:
    """Show the pins, and why any of them cannot be used."""
    from keyturn.customer import pins

    place = settings.vault_at(vault)
    trust = settings.trust_in(place)
    rows = [(name, key.fingerprint, "") for name, key in trust.pins.items()]
    rows += [(name, "", problem) for name, problem in pins.unusable(trust).items()]
    if output is Format.JSON:
        say_json([{"name": n, "fingerprint": f or None, "problem": p or None} for n, f, p in rows])
    elif rows:
        say_table([("NAME", "FINGERPRINT"), *((n, f or f"unusable: {p}") for n, f, p in rows)])
    else:
        note(f"No key is pinned in {place.address}. `keyturn key pin` pins yours.")
