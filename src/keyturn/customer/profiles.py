"""The profiles in `config.toml`: for each agent, its store, its vault and the customer's key."""

import os
import re
from itertools import chain, count
from pathlib import Path

import tomlkit
from pydantic import ConfigDict
from tomlkit.exceptions import TOMLKitError

from keyturn import files
from keyturn.errors import BadInput
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, to_utf8
from keyturn.protocol.model import Fingerprint, Message
from keyturn.text import decode

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_FILE_BYTES = limits.MIB


class Profile(Message):
    """Where one agent and the customer's key are. It holds no secret."""

    # A misspelt `vault` would silently mean the default one.
    model_config = ConfigDict(extra="forbid")

    store: str
    vault: str
    key: str | None = None
    appliance_key: Fingerprint | None = None
    """The agent's key when the profile was made. No other key's view is believed."""


def config_path() -> Path:
    """Return where the profiles are kept."""
    return files.config_dir() / "config.toml"


def check_name(name: str) -> None:
    """Raise BadInput unless a profile may have this name."""
    if not _NAME.fullmatch(name):
        raise BadInput(
            "a profile's name has up to 64 of A-Z, a-z, 0-9, '.', '_' and '-', and begins with a "
            "letter or digit. Check --profile and KEYTURN_PROFILE."
        )


def load(name: str | None) -> Profile | None:
    """Return the profile of this name, or else the one made last. None if there is no profile."""
    config = _read().unwrap()
    profiles = config.get("profiles", {})
    if name is None:
        name = config.get("default", next(reversed(profiles), None))
    if name is None:
        return None
    if not isinstance(name, str) or name not in profiles:
        raise BadInput(
            f"{config_path()} has no profile {name!s:.64}. "
            f"It has: {', '.join(profiles) or 'none'}. "
            "Name one with --profile or KEYTURN_PROFILE, or make it with `keyturn connect`."
        )
    try:
        return Profile.from_value(profiles[name])
    except Malformed as error:
        raise _unusable(f"in the profile {name:.64}, {error}") from None


def name_for(install_id: str, store_address: str) -> str:
    """Return the install's id, with a number if another store's profile has that name."""
    profiles = _read().unwrap().get("profiles", {})
    candidates = chain([install_id], (f"{install_id}-{number}" for number in count(2)))
    return next(
        name
        for name in candidates
        if not isinstance(profiles.get(name), dict) or profiles[name].get("store") == store_address
    )


def exists(name: str) -> bool:
    """Say whether there is a profile of this name."""
    return name in _read().unwrap().get("profiles", {})


def save(name: str, profile: Profile) -> None:
    """Add or replace a profile, and make it the default. The rest of the file stays as it is."""
    config = _read()
    config["default"] = name
    profiles = config.setdefault("profiles", tomlkit.table(is_super_table=True))
    profiles[name] = profile.model_dump(exclude_none=True)
    # A link, as to a folder of dotfiles, stays a link.
    path = Path(os.path.realpath(config_path()))
    try:
        files.make_directories(path.parent)
        with files.staged(path.parent) as file:
            file.write(to_utf8(config.as_string()))
            file.replace(path)
    except Malformed:
        raise BadInput("an address is not UTF-8, and cannot be saved. Use another path.") from None
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}. Check XDG_CONFIG_HOME.") from None


def _read() -> tomlkit.TOMLDocument:
    path = config_path()
    if not os.path.lexists(path):
        return tomlkit.document()
    try:
        config = tomlkit.parse(decode(files.read_given(path, _FILE_BYTES)))
        if not isinstance(config.unwrap().get("profiles", {}), dict):
            raise _unusable("`profiles` is not a table")
    except (TOMLKitError, UnicodeError, RecursionError, ValueError) as error:
        raise _unusable(f"it is not TOML in UTF-8 ({error!s:.100})") from None
    return config


def _unusable(cause: str) -> BadInput:
    return BadInput(
        f"cannot use {config_path()}: {cause}. Mend it, or delete it and run `keyturn connect`."
    )
