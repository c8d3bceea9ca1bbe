"""Reading a public key in the forms in which people really pin one."""

import base64
import re

from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, to_base64
from keyturn.protocol.keys import DER_PREFIX, SSH_PREFIX, PublicKey
from keyturn.text import decode

_PEM = re.compile(r"-----BEGIN PUBLIC KEY-----([^-]*)-----END PUBLIC KEY-----")
_SSH = re.compile(r"(?<!\S)((?:ssh|ecdsa|sk)-\S+)\s+(AAAA\S+)")
# In DER, a private key of any kind begins with a length and a version. A public one has no version.
_PRIVATE_DER = re.compile(rb"\x30(?:[\0-\x7f]|\x81.|\x82..)\x02\x01[\0\x01]", re.DOTALL)
# Told by their algorithm's identifier: to load a key only to name it can print a library's warning.
_OTHER_KINDS = {
    "RSA": "06092a864886f70d0101",
    "DSA": "06072a8648ce380401",
    "EC": "06072a8648ce3d0201",
    "X25519": "06032b656e",
    "X448": "06032b656f",
    "Ed448": "06032b6571",
}
_IS_PRIVATE = "a PRIVATE key: treat it as leaked, make a new one, and pin only its public half"


def read_pin(data: bytes) -> PublicKey:
    """Read a pinned public key, or raise Malformed with the cause.

    No message quotes the value, which may be a private key.
    """
    if len(data) > limits.VAULT_ENTRY_BYTES:
        raise Malformed("far too large for a public key")
    return _read(data, unwrappings=2)


def _read(data: bytes, unwrappings: int) -> PublicKey:
    """Read a key in any form, taking off at most this many layers of base64."""
    if _PRIVATE_DER.match(data) or (data.startswith(b"\x30") and b"\x06" in data[:12]):
        return _from_der(data)
    text = _text(data)
    if "PRIVATE KEY" in text or "PuTTY-User-Key" in text:
        raise Malformed(_IS_PRIVATE)
    pems = _PEM.findall(text)
    sshs = _SSH.findall(text)
    if max(text.count("-----BEGIN"), text.count(to_base64(DER_PREFIX))) + len(sshs) > 1:
        raise Malformed("more than one key: pin each under a name of its own")
    if pems:
        return _from_der(_unwrap(pems[0]))
    if sshs:
        # Whoever commented a key out, or marked it @revoked, did not mean it to count.
        if not any(line.split()[:1] == [sshs[0][0]] for line in text.splitlines()):
            raise Malformed("an SSH key with other text before it on its line")
        return _from_ssh(*sshs[0])
    if "-----BEGIN" in text:
        raise Malformed("PEM, but not a whole Ed25519 PUBLIC KEY block")
    if text.endswith((".pem", ".pub", ".key", ".txt")):
        raise Malformed("a file's name, not its content: with the AWS CLI, write file://NAME")
    if not unwrappings:
        raise Malformed("not a public key")
    return _read(_unwrap(text), unwrappings - 1)


def _text(data: bytes) -> str:
    try:
        text = decode(data).replace("\\r", "\n").replace("\\n", "\n").strip().strip("\"'")
    except UnicodeDecodeError:
        raise Malformed("not a public key") from None
    if not text:
        raise Malformed("empty")
    return text


def _unwrap(text: str) -> bytes:
    try:
        return base64.b64decode("".join(text.split()), validate=True)
    except ValueError:
        raise Malformed("not a public key in PEM, base64 or OpenSSH form") from None


def _from_ssh(kind: str, encoded: str) -> PublicKey:
    blob = _unwrap(encoded)
    if kind != "ssh-ed25519" or not blob.startswith(SSH_PREFIX):
        raise Malformed("an SSH key of another kind than ssh-ed25519")
    return PublicKey(DER_PREFIX + blob.removeprefix(SSH_PREFIX))


def _from_der(der: bytes) -> PublicKey:
    if der.startswith(DER_PREFIX):
        return PublicKey(der)
    if _PRIVATE_DER.match(der):
        raise Malformed(_IS_PRIVATE)
    for kind, identifier in _OTHER_KINDS.items():
        if bytes.fromhex(identifier) in der[:20]:
            raise Malformed(f"a key of type {kind}, not Ed25519")
    raise Malformed("not a public key of type Ed25519")
