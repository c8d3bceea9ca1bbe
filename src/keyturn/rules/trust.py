"""One reading of the vault's `trust/`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from keyturn.protocol import names
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import PublicKey
from keyturn.protocol.model import is_id
from keyturn.protocol.pins import read_pin
from keyturn.protocol.policy import Policy, read_policy
from keyturn.text import decode

# Every cycle reads every pin, and checking that a key is sound is the costly part.
_read_pin = lru_cache(maxsize=256)(read_pin)


@dataclass(frozen=True)
class Trust:
    pins: Mapping[str, PublicKey]
    pinned: frozenset[str]
    """The fingerprints of `pins`."""
    grants: Mapping[str, str]
    """The digest that each grant's entry holds."""
    revoked: frozenset[str]
    policy: Policy | None
    """None if it is unreadable."""
    problems: Mapping[str, str]
    """What is wrong with each entry that could not be used."""

    def switched_on(self) -> list[str]:
        return sorted(self.grants.keys() - self.revoked)


def read_trust(entries: Mapping[str, bytes]) -> Trust:
    """`entries` is everything below `trust/`, by names such as `pins/ops`."""
    pins, problems = {}, {}
    for name, value in sorted(_below(names.PINS, entries).items()):
        try:
            # A pin's name goes to the control plane in JSON.
            if name != name.encode(errors="replace").decode():
                raise Malformed("its name is not UTF-8 text: rename it")
            pins[name] = _read_pin(value)
        except Malformed as error:
            problems[names.PINS + name] = str(error)
    try:
        policy = read_policy(entries.get(names.POLICY))
    except Malformed as error:
        policy, problems[names.POLICY] = None, str(error)
    grants = _below(names.GRANTS, entries)
    return Trust(
        pins=pins,
        pinned=frozenset(key.fingerprint for key in pins.values()),
        grants={name: _squeezed(value) for name, value in grants.items() if is_id("grant", name)},
        revoked=frozenset(_below(names.REVOKED, entries)),
        policy=policy,
        problems=problems,
    )


def _below(folder: str, entries: Mapping[str, bytes]) -> dict[str, bytes]:
    return {
        name[len(folder) :]: value for name, value in entries.items() if name.startswith(folder)
    }


def _squeezed(value: bytes) -> str:
    try:
        return "".join(decode(value).split())
    except UnicodeDecodeError:
        return ""
