"""Each way in which people pin a key gives that key, or a message that names the cause."""

import base64
import re

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed448, rsa, x25519
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

from keyturn.protocol.encoding import Malformed
from keyturn.protocol.pins import read_pin
from tests.support.parties import Signer
from tests.support.processes import openssl


def public(private_key):
    return private_key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


def ssh(private_key):
    return private_key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH)


KEY, OTHER = Signer(), Signer()
PEM = KEY.pem
LINE, OTHER_LINE = PEM.splitlines()[1], OTHER.pem.splitlines()[1]
RSA = rsa.generate_private_key(65537, 1024)
# The outline of a Diffie-Hellman key, which the library warns of when it is loaded.
DH = bytes.fromhex("3011300b06092a864886f70d01030103020001")

WORKS = {
    "PEM": PEM,
    "no last newline": PEM.strip(),
    "CRLF": PEM.replace(b"\n", b"\r\n"),
    "BOM": PEM.decode().encode("utf-8-sig"),
    "UTF-16": PEM.decode().encode("utf-16"),
    "UTF-16 unmarked": PEM.decode().encode("utf-16-le"),
    "UTF-16 big-endian": PEM.decode().encode("utf-16-be"),
    "literal newlines": PEM.replace(b"\n", b"\\n"),
    "literal CRLF in quotes": b'"' + PEM.replace(b"\n", b"\\r\\n") + b'"\n',
    "spaces for newlines": PEM.replace(b"\n", b" "),
    "PEM in base64": base64.encodebytes(PEM),
    "PEM in base64 twice": base64.b64encode(base64.encodebytes(PEM)),
    "middle line": LINE + b"\n",
    "middle line in base64": base64.b64encode(LINE + b"\n"),
    "DER": KEY.der,
    "OpenSSH": ssh(KEY.key),
    "OpenSSH with comments": b"# on call\n" + ssh(KEY.key) + b" ops@laptop\n",
}
REFUSED = {
    "private": (KEY.private_pem, "PRIVATE key"),
    "private and public": (KEY.private_pem + PEM, "PRIVATE key"),
    "private in base64": (base64.b64encode(KEY.private_pem), "PRIVATE key"),
    "private middle line": (KEY.private_pem.splitlines()[1], "PRIVATE key"),
    "private RSA in DER": (
        RSA.private_bytes(Encoding.DER, PrivateFormat.TraditionalOpenSSL, NoEncryption()),
        "PRIVATE key",
    ),
    "RSA": (public(RSA), "type RSA"),
    "EC": (public(ec.generate_private_key(ec.SECP256R1())), "type EC"),
    "DH": (DH, "not a public key of type Ed25519"),
    "X25519": (public(x25519.X25519PrivateKey.generate()), "type X25519"),
    "Ed448": (public(ed448.Ed448PrivateKey.generate()), "type Ed448"),
    "OpenSSH ECDSA": (ssh(ec.generate_private_key(ec.SECP256R1())), "another kind"),
    "OpenSSH commented out": (b"# " + ssh(KEY.key), "text before it"),
    "two": (PEM + OTHER.pem, "more than one"),
    "two middle lines": (LINE + b"\n" + OTHER_LINE, "more than one"),
    "PEM and a middle line": (PEM + OTHER_LINE, "more than one"),
    "PEM and OpenSSH": (PEM + ssh(OTHER.key), "more than one"),
    "small order": (base64.b64encode(KEY.der[:-32] + b"\x01" + bytes(31)), "unsound"),
    "PEM cut short": (PEM[:-10], "not a whole"),
    "DER cut short": (KEY.der[:-1], "not an Ed25519"),
    "DER of nothing": (b"\x30\x03\x06\x01\x00", "not a public key"),
    "file's name": (b"customer.pub.pem\n", "file's name"),
    "Windows file's name": (rb"C:\My keys\new.pem", "file's name"),
    "fingerprint": (KEY.fingerprint.encode(), "not a public key"),
    "endless base64": (base64.b64encode(base64.b64encode(base64.b64encode(LINE))), "not a public"),
    "binary": (b"\xff\xfd\xfc", "not a public key"),
    "empty": (b" \n", "empty"),
    "huge": (PEM + b" " * 16 * 1024, "too large"),
}


@pytest.mark.parametrize("form", WORKS)
def test_the_key_is_read(form):
    key = read_pin(WORKS[form])
    assert (key.fingerprint, key.pem) == (KEY.fingerprint, PEM)


@pytest.mark.parametrize("form", REFUSED)
def test_the_cause_is_named_and_the_value_is_not_quoted(form):
    value, cause = REFUSED[form]
    with pytest.raises(Malformed, match=cause) as refusal:
        read_pin(value)
    assert not any(word in value for word in re.findall(rb"\S{12}", str(refusal.value).encode()))


def test_keys_as_openssl_writes_them():
    for options in ("", "-text", "-outform DER"):
        assert read_pin(openssl(f"pkey -pubout {options}", stdin=KEY.private_pem)).der == KEY.der
    private = openssl("genpkey -algorithm dh -pkeyopt group:ffdhe2048")
    exchange = openssl("pkey -pubout", stdin=private)
    with pytest.raises(Malformed, match="not a public key of type Ed25519"):
        read_pin(exchange)
