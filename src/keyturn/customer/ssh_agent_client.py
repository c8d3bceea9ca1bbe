"""The two requests of the SSH agent protocol that signing needs: list the keys, and sign."""

import base64
import hashlib
import os
import socket
import time
from typing import NamedTuple

from keyturn.errors import BadInput, Refused, Unavailable
from keyturn.protocol.limits import KIB

# A password manager's agent may ask to be unlocked first.
LIST_SECONDS = 60
# After `ssh-add -c`, a person has to confirm.
SIGN_SECONDS = 300
# OpenSSH's own limit.
_REPLY_BYTES = 256 * KIB

_FAILURE = b"\x05"
_REQUEST_IDENTITIES = b"\x0b"
_IDENTITIES_ANSWER = b"\x0c"
_SIGN_REQUEST = b"\x0d"
_SIGN_RESPONSE = b"\x0e"
_NO_FLAGS = bytes(4)


class AgentKey(NamedTuple):
    """A public key that the agent lists."""

    kind: str
    """Its type, such as `ssh-ed25519`."""
    blob: bytes
    """The whole key, in SSH's encoding."""
    comment: str

    @property
    def ssh_fingerprint(self) -> str:
        """The key's name as `ssh-add -l` prints it."""
        return "SHA256:" + base64.b64encode(hashlib.sha256(self.blob).digest()).decode().rstrip("=")


def list_keys() -> list[AgentKey]:
    """Return the keys of the agent at SSH_AUTH_SOCK. A locked agent lists none."""
    reply = _ask(_REQUEST_IDENTITIES, _IDENTITIES_ANSWER, LIST_SECONDS)
    if reply is None:
        raise Refused("the ssh-agent would not list its keys. Unlock it, and check `ssh-add -l`.")
    keys = []
    for _ in range(reply.number()):
        blob = reply.string()
        comment = reply.string().decode(errors="replace")
        kind = _Reader(blob).string().decode(errors="replace")
        keys.append(AgentKey(kind, blob, comment))
    return keys


def sign(blob: bytes, message: bytes) -> bytes:
    """Have the agent sign with the key that has this blob. Return the bare signature."""
    request = _SIGN_REQUEST + _string(blob) + _string(message) + _NO_FLAGS
    reply = _ask(request, _SIGN_RESPONSE, SIGN_SECONDS)
    if reply is None:
        raise Refused(
            "the ssh-agent refused to sign, and does not say why. A key added with `ssh-add -c` "
            "needs your confirmation, and so an agent with SSH_ASKPASS. Otherwise check that the "
            "agent is not locked, that the key was not added with `ssh-add -h`, and that its "
            f"smart card, if any, takes {len(message):,} bytes."
        )
    signature = _Reader(reply.string())
    signature.string()  # Its type, which verifying it settles.
    return signature.string()


class _Reader:
    """Reads SSH's encoding, from the start. Raises Unavailable if the data ends too soon."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._offset = 0

    def number(self) -> int:
        return int.from_bytes(self._take(4))

    def string(self) -> bytes:
        return self._take(self.number())

    def _take(self, size: int) -> bytes:
        start = self._offset
        self._offset += size
        if self._offset > len(self._data):
            raise _bad_reply("is incomplete")
        return self._data[start : self._offset]


def _string(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


def _ask(request: bytes, reply_type: bytes, seconds: float) -> _Reader | None:
    """Send a request, and return what follows its reply's type, or None if the agent says no."""
    reply = _exchange(request, seconds)
    if reply.startswith(_FAILURE):
        return None
    if not reply.startswith(reply_type):
        raise _bad_reply("does not answer the request")
    return _Reader(reply[1:])


def _exchange(request: bytes, seconds: float) -> bytes:
    path = os.environ.get("SSH_AUTH_SOCK")
    if not path:
        raise BadInput(
            "SSH_AUTH_SOCK is not set, so there is no ssh-agent to ask. Start one with "
            '`eval "$(ssh-agent)"`, and run `ssh-add`. sudo drops the variable unless it is given '
            "--preserve-env=SSH_AUTH_SOCK."
        )
    deadline = time.monotonic() + seconds
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(seconds)
            connection.connect(path)
            connection.sendall(_string(request))
            size = int.from_bytes(_receive(connection, 4, deadline))
            if size > _REPLY_BYTES:
                raise _bad_reply(f"is over {_REPLY_BYTES:,} bytes")
            return _receive(connection, size, deadline)
    except TimeoutError:
        raise Unavailable(
            f"the ssh-agent at {path} did not answer in {seconds:g} s. "
            "Look for its prompt to confirm or unlock, and try again."
        ) from None
    except OSError as error:
        raise Unavailable(
            f"cannot reach an ssh-agent at {path}: {error.strerror or error}. "
            'Correct SSH_AUTH_SOCK, or start one with `eval "$(ssh-agent)"`, and run `ssh-add`.'
        ) from None


def _receive(connection: socket.socket, size: int, deadline: float) -> bytes:
    data = bytearray()
    while len(data) < size:
        remaining = deadline - time.monotonic()
        if remaining <= 0:
            raise TimeoutError
        connection.settimeout(remaining)
        chunk = connection.recv(size - len(data))
        if not chunk:
            raise _bad_reply("was cut off")
        data += chunk
    return bytes(data)


def _bad_reply(fault: str) -> Unavailable:
    return Unavailable(
        f"the ssh-agent's reply {fault}. Check that SSH_AUTH_SOCK names an agent that works, "
        "with `ssh-add -l`."
    )
