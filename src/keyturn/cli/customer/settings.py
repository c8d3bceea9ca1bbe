"""The customer's settings. Each is a flag and a variable, but for the passphrase."""

import getpass
import os
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.cli.console import at_terminal, note
from keyturn.errors import BadInput

if TYPE_CHECKING:
    from keyturn.rules.trust import Trust
    from keyturn.vault import Vault

# It has no flag, because other users of the machine can read a process's arguments.
_PASSPHRASE = "KEYTURN_KEY_PASSPHRASE"  # noqa: S105 - a variable's name

CommandArgument = Annotated[
    str | None,
    typer.Argument(
        metavar="[COMMAND]",
        help="Its name, its cmdId or the vendor's link. Without one, you choose from what waits.",
    ),
]
ProfileOption = Annotated[
    str | None,
    typer.Option(
        "--profile",
        envvar="KEYTURN_PROFILE",
        metavar="NAME",
        help="A profile from `keyturn connect`. By default, the one made last.",
    ),
]
ConfirmOption = Annotated[
    bool, typer.Option("--confirm", help="Exit with 1 unless your agent confirms within 30 s.")
]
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
KmsKeyOption = Annotated[
    str | None,
    typer.Option(
        "--kms-key",
        envvar="KEYTURN_KMS_KEY",
        metavar="KEY",
        help="Encrypts a new key in SSM. By default, the install's own.",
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
    typer.Option(
        "--allow-http", envvar="KEYTURN_ALLOW_HTTP", help="Reach the vendor over plain HTTP."
    ),
]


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
    if not at_terminal():
        raise BadInput(f"the key has a passphrase, and there is no one to ask. Set {_PASSPHRASE}.")
    return _ask("Passphrase of your signing key: ")


def new_passphrase() -> bytes:
    """Return the passphrase for a new key, which may be empty. A terminal asks twice."""
    if _PASSPHRASE in os.environ or not at_terminal():
        chosen = os.fsencode(os.environ.get(_PASSPHRASE, ""))
    else:
        chosen = _ask("Passphrase for the new key (Enter for none): ")
        if chosen and _ask("The same again: ") != chosen:
            raise BadInput("the passphrases differ, so no key was made. Try again.")
    if not chosen:
        note("The key has no passphrase: whoever can read it can sign as you.")
    return chosen


def _ask(prompt: str) -> bytes:
    try:
        return os.fsencode(getpass.getpass(prompt))
    except (EOFError, UnicodeError):
        raise BadInput(f"no passphrase could be read. Try again, or set {_PASSPHRASE}.") from None
