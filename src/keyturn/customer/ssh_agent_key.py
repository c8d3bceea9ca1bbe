"""A signing key in an ssh-agent, at `ssh-agent:` or `ssh-agent:FINGERPRINT`."""

import re
import socket

from keyturn.customer import ssh_agent_client
from keyturn.customer.ssh_agent_client import AgentKey
from keyturn.errors import BadInput
from keyturn.protocol.encoding import Malformed, digest
from keyturn.protocol.keys import DER_PREFIX, SSH_PREFIX, PublicKey
from keyturn.text import visible

_SCHEME = "ssh-agent:"
_KEYTURN_FINGERPRINT = re.compile(r"(?i:sha256:)?([0-9A-Fa-f]{64})")
_SSH_FINGERPRINT = re.compile(r"(?i:sha256:)?([A-Za-z0-9+/]{43})=?")
_KEY_FILE = "~/.ssh/keyturn"
_MAKE_ONE = f"ssh-keygen -t ed25519 -f {_KEY_FILE} && ssh-add -c {_KEY_FILE}"
# The most that a message shows.
_KEYS_SHOWN = 10
_CHARACTERS_SHOWN = 60


class SshAgentKey:
    """A `SigningService` for the key with a fingerprint, or else the agent's only Ed25519 key."""

    def __init__(self, address: str) -> None:
        self._fingerprint = _read_fingerprint(address.removeprefix(_SCHEME))
        self.address = _SCHEME + self._fingerprint
        self.place = f"the ssh-agent that SSH_AUTH_SOCK names on {socket.gethostname()}"

    def how_to_make_a_key(self) -> str:
        return f"{_MAKE_ONE} && keyturn key pin --key {_SCHEME}"

    def public_key(self) -> PublicKey:
        chosen = self._choose(ssh_agent_client.list_keys())
        try:
            return PublicKey(_der(chosen))
        except Malformed as error:
            raise BadInput(
                f"the ssh-agent's key {_describe(chosen)} is {error}. Make one with `{_MAKE_ONE}`."
            ) from None

    def sign(self, key: PublicKey, message: bytes) -> bytes:
        return ssh_agent_client.sign(SSH_PREFIX + key.der.removeprefix(DER_PREFIX), message)

    def _choose(self, listed: list[AgentKey]) -> AgentKey:
        if not listed:
            raise BadInput(
                "the ssh-agent lists no key: it has none, or is locked. Add yours with "
                "`ssh-add -c FILE`, or unlock it with `ssh-add -X`."
            )
        # An agent may list one key twice, as from a file and from a card.
        keys = list({key.blob: key for key in listed}.values())
        named = [key for key in keys if not self._fingerprint or self._fingerprint in _names(key)]
        if not named:
            raise BadInput(
                f"the ssh-agent has no key {self._fingerprint}. It has {_describe_all(keys)}. "
                "Add yours with `ssh-add -c FILE`, or correct --key."
            )
        usable = [key for key in named if key.blob.startswith(SSH_PREFIX)]
        if not usable:
            raise _wrong_kind(named)
        if len(usable) > 1:
            raise BadInput(
                f"the ssh-agent has {len(usable)} Ed25519 keys: {_describe_all(usable)}. "
                f"Name one, as in --key {_SCHEME}{usable[0].ssh_fingerprint}"
            )
        return usable[0]


def _read_fingerprint(text: str) -> str:
    """Return a fingerprint as `ssh-add -l` or Keyturn prints it, or "" if none is given."""
    if not text:
        return ""
    if match := _KEYTURN_FINGERPRINT.fullmatch(text):
        return "sha256:" + match[1].lower()
    if match := _SSH_FINGERPRINT.fullmatch(text):
        return "SHA256:" + match[1]
    raise BadInput(
        f"this key's address has no fingerprint after `{_SCHEME}`. Give nothing there, or the "
        "whole SHA256:... from `ssh-add -l`, or the whole sha256:... from `keyturn key list`."
    )


def _der(key: AgentKey) -> bytes:
    return DER_PREFIX + key.blob.removeprefix(SSH_PREFIX)


def _names(key: AgentKey) -> tuple[str, str]:
    return key.ssh_fingerprint, "sha256:" + digest(_der(key))


def _wrong_kind(keys: list[AgentKey]) -> BadInput:
    why = ""
    if any(key.kind.startswith("sk-") for key in keys):
        why = " A security key (-sk) signs other bytes than those that it is given."
    return BadInput(
        f"only a plain Ed25519 key can sign, and not the ssh-agent's {_describe_all(keys)}.{why} "
        f"Make one with `{_MAKE_ONE}`."
    )


def _describe_all(keys: list[AgentKey]) -> str:
    shown = ", ".join(map(_describe, keys[:_KEYS_SHOWN]))
    return shown if len(keys) <= _KEYS_SHOWN else f"{shown} and {len(keys) - _KEYS_SHOWN} more"


def _describe(key: AgentKey) -> str:
    label = f"{key.kind[:_CHARACTERS_SHOWN]} {key.comment[:_CHARACTERS_SHOWN]}"
    return f"{key.ssh_fingerprint} ({visible(label.strip())})"
