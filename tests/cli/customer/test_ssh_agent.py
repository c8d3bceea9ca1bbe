"""Signing through an ssh-agent: OpenSSH's own, and one that answers as a test tells it to."""

import os
import re
import shlex
import subprocess
from contextlib import suppress
from socketserver import StreamRequestHandler, UnixStreamServer

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from keyturn.customer import ssh_agent_client
from tests.support.loopback import serving
from tests.support.parties import Customer
from tests.support.processes import KEYTURN, program


def approve(desk, key="ssh-agent:"):
    return "approve", desk.link, "--yes", "--key", key


@pytest.mark.parametrize("form", ["{ssh}", "{ssh_bare}=", "{own}", "{own_bare}"])
def test_either_fingerprint_picks_one_of_several_keys(desk, ssh_agent, form):
    for key in (Customer().key, desk.customer.key, Customer().key):
        ssh_agent.add(key)
    ssh, own = ssh_agent.fingerprints()[1], desk.customer.fingerprint
    given = form.format(ssh=ssh, ssh_bare=ssh[7:], own=own, own_bare=own[7:].upper())
    desk.keyturn(*approve(desk, f"ssh-agent:{given}"))
    assert desk.signed()["signer"] == own


def test_with_no_fingerprint_there_must_be_exactly_one_ed25519_key(desk, ssh_agent):
    assert "lists no key" in desk.refused(*approve(desk), status=2)
    ssh_agent.add(ec.generate_private_key(ec.SECP256R1()))
    assert "only a plain Ed25519 key" in desk.refused(*approve(desk), status=2)
    ssh_agent.add(desk.customer.key)
    assert desk.customer.fingerprint in desk.keyturn("key", "pin", "--key", "ssh-agent:").out
    ssh_agent.add(Customer().key)
    ecdsa, first, second = ssh_agent.fingerprints()
    error = desk.refused(*approve(desk), status=2)
    assert f"--key ssh-agent:{first}" in error
    assert second in error
    assert ecdsa not in error
    assert "ecdsa-sha2-nistp256" in desk.refused(*approve(desk, f"ssh-agent:{ecdsa}"), status=2)
    absent = f"ssh-agent:{Customer().fingerprint}"
    assert "has no key sha256:" in desk.refused(*approve(desk, absent), status=2)


def test_a_confirmation_is_waited_for_and_may_be_refused(desk, ssh_agent):
    ssh_agent.add(desk.customer.key, "-c")
    ssh_agent.answer("exit 1")
    assert "refused to sign" in desk.refused(*approve(desk))
    ssh_agent.answer("exit 0")
    desk.keyturn(*approve(desk), "--reason", "x" * 15_000)
    assert desk.signed()["reason"] == "x" * 15_000


def test_a_locked_a_dead_and_an_unnamed_agent(desk, ssh_agent, monkeypatch):
    ssh_agent.add(desk.customer.key)
    ssh_agent.answer("echo password")
    ssh_agent.ssh_add("-x")
    assert "ssh-add -X" in desk.refused(*approve(desk), status=2)
    ssh_agent.kill()
    assert "Connection refused" in desk.refused(*approve(desk), status=2)
    ssh_agent.socket.unlink()
    assert "No such file" in desk.refused(*approve(desk), status=2)
    monkeypatch.setenv("SSH_AUTH_SOCK", str(ssh_agent.socket) + "x" * 200)
    assert "too long" in desk.refused(*approve(desk), status=2)
    monkeypatch.delenv("SSH_AUTH_SOCK")
    assert "SSH_AUTH_SOCK is not set" in desk.refused(*approve(desk), status=2)


def test_key_new_gives_commands_that_make_and_pin_a_key(desk, ssh_agent, tmp_path):
    error = desk.refused("key", "new", "--key", "ssh-agent:", status=2)
    (tmp_path / ".ssh").mkdir()
    script = f"""
        ssh-keygen() {{ {program("ssh-keygen")} -N "" "$@"; }}
        keyturn() {{ {shlex.join(KEYTURN)} "$@"; }}
        {re.findall("`(.*?)`", error)[-1]}
    """
    env = os.environ | {"HOME": str(tmp_path)}
    subprocess.run([program("bash"), "-ec", script], env=env, check=True, timeout=60)
    assert len(ssh_agent.fingerprints()) == 1
    assert len(desk.trust()) == 2


@pytest.mark.parametrize("rest", ["SHA256:short", "MD5:0a:0b", "//", "~/.ssh/id_ed25519", " "])
def test_only_a_fingerprint_follows_the_scheme(desk, rest):
    assert "`ssh-add -l`" in desk.refused(*approve(desk, f"ssh-agent:{rest}"), status=2)


def string(*parts):
    return b"".join(len(part).to_bytes(4) + part for part in parts)


def listing(*blobs, comment=b"mine"):
    keys = b"".join(string(blob, comment) for blob in blobs)
    return string(b"\x0c" + len(blobs).to_bytes(4) + keys)


def blob_of(customer):
    return string(b"ssh-ed25519", customer.der[-32:])


def signed(signature):
    return string(b"\x0e" + string(string(b"ssh-ed25519", signature)))


class _Scripted(StreamRequestHandler):
    def handle(self):
        self.rfile.read(int.from_bytes(self.rfile.read(4)))
        reply = self.server.replies.pop(0)
        with suppress(OSError):
            if reply is None:
                self.rfile.read()
            else:
                self.wfile.write(reply)


@pytest.fixture
def replies(socket_folder, monkeypatch):
    """The bytes that answer each request in turn. None is silence."""
    path = str(socket_folder / "scripted")
    with serving(UnixStreamServer(path, _Scripted)) as server:
        server.replies = []
        monkeypatch.setenv("SSH_AUTH_SOCK", path)
        yield server.replies


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (b"", "was cut off"),
        (b"\0\0\0\x09\x0c", "was cut off"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "over 262,144 bytes"),
        (string(b""), "does not answer the request"),
        (string(b"\x06"), "does not answer the request"),
        (string(b"\x0c\xff\xff\xff\xff"), "is incomplete"),
        (listing(b"\xff\xff\xff\xff"), "is incomplete"),
        (listing(string(b"ssh-ed25519", b"short")), "only a plain Ed25519"),
        (listing(string(b"ssh-ed25519", bytes(32))), "unsound"),
        (listing(string(b"sk-ssh-ed25519@openssh.com", bytes(32), b"ssh:")), "security key (-sk)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_list_that_cannot_be_used_pins_nothing(desk, replies, reply, words):
    replies.append(reply)
    assert words in desk.refused("key", "pin", "--key", "ssh-agent:", status=2)


def test_an_agent_may_refuse_to_list(desk, replies):
    replies.append(string(b"\x05"))
    assert "Unlock it" in desk.refused(*approve(desk))


def test_a_key_that_is_listed_twice_is_one_key(desk, replies):
    replies.append(listing(*[blob_of(desk.customer)] * 2))
    assert desk.customer.fingerprint in desk.keyturn("key", "pin", "--key", "ssh-agent:").out


def test_a_long_list_with_odd_comments_makes_a_short_plain_message(desk, replies):
    blobs = [blob_of(Customer()) for _ in range(30)]
    replies.append(listing(*blobs, comment=b"\x1b[2J\n\xff" + b"x" * 5000))
    error = desk.refused(*approve(desk), status=2)
    assert "and 20 more" in error
    assert error.strip().isprintable()
    assert len(error) < 2000


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (signed(Customer().key.sign(b"other")), "does not verify"),
        (signed(b""), "does not verify"),
        (string(b"\x0e"), "is incomplete"),
        (None, "did not answer"),
    ],
    ids=["wrong", "empty", "missing", "silence"],
)
def test_without_a_good_signature_nothing_is_sent(desk, replies, monkeypatch, reply, words):
    if reply is None:
        monkeypatch.setattr(ssh_agent_client, "SIGN_SECONDS", 0.05)
    replies += [listing(blob_of(desk.customer)), reply]
    assert words in desk.refused(*approve(desk), status=2)
