"""The customer's settings. Each is a flag and a variable, but for the passphrase."""

import getpass
import os
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.cli.console import note
from keyturn.errors import BadInput

if TYPE_CHECKING:
    from keyturn.customer.signing_key import KeyPlace
    from keyturn.protocol.keys import MessageSigner
    from keyturn.rules.trust import Trust
    from keyturn.store import Store
    from keyturn.vault import Vault

# It has no flag, because other users of the machine can read a process's arguments.
_PASSPHRASE = "KEYTURN_KEY_PASSPHRASE"  # noqa: S105 - a variable's name

LinkArgument = Annotated[str, typer.Argument(metavar="LINK", help="The link from your vendor.")]
VaultOption = Annotated[
    str | None,
    typer.Option("--vault", envvar="KEYTURN_VAULT", metavar="URL", help="Your agent's vault."),
]
StoreOption = Annotated[
    str | None,
    typer.Option("--store", envvar="KEYTURN_STORE", metavar="URL", help="Your agent's store."),
]
KeyOption = Annotated[
    str | None,
    typer.Option(
        "--key",
        envvar="KEYTURN_KEY",
        metavar="PLACE",
        help="Your signing key: a path, ssh-agent:, awskms://, ssm://, k8s://.",
    ),
]
ApproverOption = Annotated[
    str | None,
    typer.Option(
        "--approver",
        envvar="KEYTURN_APPROVER",
        help="Your name in what you sign. By default, user@host.",
    ),
]
ReasonOption = Annotated[
    str, typer.Option("--reason", help="Why. It is signed, and the vendor can read it.")
]
AllowHttpOption = Annotated[
    bool,
    typer.Option("--allow-http", envvar="KEYTURN_ALLOW_HTTP", help="Follow a plain HTTP link."),
]


def vault_at(address: str | None) -> "Vault":
    """Open the vault at this address, or the default one."""
    from keyturn.vault import default_vault, open_vault

    return open_vault(default_vault() if address is None else address)


def store_at(address: str | None) -> "Store":
    """Open the store at this address, or the default one."""
    from keyturn.store import default_store, open_store

    return open_store(default_store() if address is None else address)


def key_at(
    address: str | None, kms_key: str | None = None, vault: "Vault | None" = None
) -> "KeyPlace":
    """Open the signing key at this address, or the default one."""
    from keyturn.customer.signing_key import default_key, open_key

    return open_key(default_key() if address is None else address, kms_key, vault)


def load_key(address: str | None) -> "MessageSigner":
    """Read the signing key at this address, and warn if it should be replaced."""
    stored = key_at(address)
    key = stored.load(passphrase)
    if warning := stored.warning():
        warn(warning)
    return key


def trust_in(vault: "Vault") -> "Trust":
    """Read the vault's pins, grants, revocations and policy as they are now."""
    from keyturn.rules.trust import read_trust

    return read_trust(vault.read_trust())


def warn(message: str) -> None:
    """Print a warning on standard error."""
    note(f"warning: {message}")


def passphrase() -> bytes:
    """Return the key's passphrase from the environment, or ask for it at a terminal."""
    if given := os.environ.get(_PASSPHRASE):
        return os.fsencode(given)
    if not _at_terminal():
        raise BadInput(f"the key has a passphrase, and there is no one to ask. Set {_PASSPHRASE}.")
    return _ask("Passphrase of your signing key: ")


def new_passphrase() -> bytes:
    """Return the passphrase for a new key, which may be empty. A terminal asks twice."""
    if _PASSPHRASE in os.environ or not _at_terminal():
        chosen = os.fsencode(os.environ.get(_PASSPHRASE, ""))
    else:
        chosen = _ask("Passphrase for the new key (Enter for none): ")
        if chosen and _ask("The same again: ") != chosen:
            raise BadInput("the passphrases differ, so no key was made. Try again.")
    if not chosen:
        note("The key has no passphrase: whoever can read it can sign as you.")
    return chosen


def _at_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty())


def _ask(prompt: str) -> bytes:
    try:
        return os.fsencode(getpass.getpass(prompt))
    except (EOFError, UnicodeError):
        raise BadInput(f"no passphrase could be read. Try again, or set {_PASSPHRASE}.") from None
