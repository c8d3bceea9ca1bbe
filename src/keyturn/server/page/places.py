"""The addresses that an agent reports. They are anyone's text, so only known forms get through."""

import re
from dataclasses import dataclass
from typing import Literal

from keyturn import files
from keyturn.text import visible

Kind = Literal["file", "ssm", "k8s", "s3"]

_VOLUME = "file:///var/lib/keyturn/store"
_ADDRESS_CHARACTERS = 700
_FORMS: dict[Kind, str] = {
    "file": r"file://(/[\w.~%/-]*)",
    "ssm": r"ssm://((?:/[\w.-]+)+)/?",
    "k8s": r"k8s://([a-z0-9][a-z0-9-]*/[a-z0-9][a-z0-9.-]*)",
    "s3": r"s3://([a-z0-9][a-z0-9.-]+(?:/[\w.=+@-]+)*)/?",
}


@dataclass(frozen=True)
class Place:
    kind: Kind
    address: str
    path: str
    """A directory, a parameter's prefix, NAMESPACE/NAME or BUCKET/PREFIX."""

    @property
    def namespace(self) -> str:
        return self.path.partition("/")[0]

    @property
    def name(self) -> str:
        return self.path.partition("/")[2]


@dataclass(frozen=True)
class Places:
    vault: Place
    store: Place
    key: str | None
    """The conventional place of a signing key. None for the `keyturn` command's default file."""


def read_places(vault_address: str, store_address: str, install_id: str) -> Places | None:
    vault = _place(vault_address, "file", "ssm", "k8s")
    store = _place(store_address, "file", "s3")
    if vault is None or store is None:
        return None
    keys = {
        "ssm": f"ssm:///keyturn-keys/{install_id}/approver",
        "k8s": f"k8s://keyturn-keys/{install_id}",
    }
    in_pod = vault.kind == "k8s" and store.address == _VOLUME
    return Places(vault, vault if in_pod else store, keys.get(vault.kind))


def _place(address: str, *kinds: Kind) -> Place | None:
    for kind in kinds:
        if match := re.fullmatch(_FORMS[kind], address, re.ASCII):
            path = str(files.path_in_address(address) or "") if kind == "file" else match[1]
            if _is_plain(path) and len(address) <= _ADDRESS_CHARACTERS:
                return Place(kind, address, path)
    return None


def _is_plain(path: str) -> bool:
    """We quote for bash, but a line may be pasted into fish, which reads these three otherwise."""
    return bool(path) and path == visible(path) and not set(path) & set("\\'\"")
