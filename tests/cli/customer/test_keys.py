import getpass
import io
import json

import pytest

from tests.support.parties import Customer, sha256
from tests.support.processes import openssl


class Terminal(io.StringIO):
    def isatty(self):
        return True


def pinned(desk):
    rows = json.loads(desk.keyturn("key", "list", "--output", "json").out)
    return {row["name"]: row["fingerprint"] for row in rows}


@pytest.mark.parametrize("passphrase", ["", "sésame ouvre"])
def test_a_new_key_is_private_and_openssl_reads_it(desk, tmp_path, monkeypatch, passphrase):
    monkeypatch.delenv("KEYTURN_KEY")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setenv("KEYTURN_KEY_PASSPHRASE", passphrase)
    out = desk.keyturn("key", "new").out
    (path,) = (tmp_path / "keyturn").iterdir()
    assert path.stat().st_mode & 0o777 == 0o600
    assert ("ENCRYPTED" in path.read_text()) == bool(passphrase)
    export = "pkey -pubout -outform DER -passin env:KEYTURN_KEY_PASSPHRASE -in"
    fingerprint = "sha256:" + sha256(openssl(export, path))
    assert fingerprint in out
    desk.keyturn("key", "pin")
    assert pinned(desk)["key-" + fingerprint[7:19]] == fingerprint


def test_a_passphrase_is_asked_for_at_a_terminal(desk, monkeypatch):
    desk.key.unlink()
    typed = ["one", "onw", "two", "two", "wrong", "two"]
    monkeypatch.setattr(getpass, "getpass", lambda _: typed.pop(0))
    assert "differ" in desk.refused("key", "new", stdin=Terminal(), status=2)
    assert not desk.key.exists()
    desk.keyturn("key", "new", stdin=Terminal())
    assert "KEYTURN_KEY_PASSPHRASE" in desk.refused("key", "pin", status=2)
    assert "passphrase is wrong" in desk.refused("key", "pin", stdin=Terminal(), status=2)
    desk.keyturn("key", "pin", stdin=Terminal())
    assert len(pinned(desk)) == 2


def test_a_key_is_never_overwritten(desk):
    assert "exists" in desk.refused("key", "new", "--key", desk.key.as_uri())
    assert desk.key.read_bytes() == desk.customer.private_pem


@pytest.mark.parametrize("place", ["vault/trust/k", "store/k", "alias/k", "x/../vault/k"])
def test_a_key_is_not_made_where_the_agent_reads(desk, tmp_path, place):
    (tmp_path / "alias").symlink_to(desk.vault)
    assert "is inside" in desk.refused("key", "new", "--key", tmp_path / place, status=2)
    assert list(tmp_path.rglob("k")) == []


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "keyturn key new"),
        (Customer().pem, "is a public key"),
        (b"\xff\xfe\xfd", "not a PKCS#8"),
        (b"", "not a PKCS#8"),
    ],
    ids=["none", "public", "binary", "empty"],
)
def test_a_key_that_cannot_sign(desk, content, words):
    desk.key.unlink()
    if content is not None:
        desk.key.write_bytes(content)
    assert words in desk.refused("approve", desk.link, "--yes", status=2)


def test_a_key_in_place_of_its_address_is_not_repeated(desk):
    pem = desk.customer.private_pem.decode()
    assert pem.split("\n")[1] not in desk.refused("key", "pin", f"--key={pem}", status=2)
    assert "Give a path" in desk.refused("key", "pin", "--key", "ftp://key", status=2)


def test_a_key_saved_on_windows_signs_and_a_needless_passphrase_is_ignored(desk, monkeypatch):
    monkeypatch.setenv("KEYTURN_KEY_PASSPHRASE", "for another key")
    desk.key.write_bytes(desk.customer.private_pem.decode().replace("\n", "\r\n").encode("utf-16"))
    desk.keyturn("approve", desk.link, "--yes")
    assert desk.signed()["signer"] == desk.customer.fingerprint


def test_pinning_another_key_replaces_nothing(desk, tmp_path):
    other = Customer()
    (file := tmp_path / "other.pub").write_bytes(other.pem.replace(b"\n", b"\r\n"))
    desk.put("pins/broken", b"oops")
    for name in ("mine", "MINE", "broken"):
        assert "left as it is" in desk.refused("key", "pin", file, "--name", name)
    desk.keyturn("key", "pin", file, "--name", "ops.2")
    assert "ops.2" in desk.keyturn("key", "pin", file).out
    assert desk.trust()["pins/ops.2"] == other.pem
    assert set(pinned(desk)) == {"mine", "broken", "ops.2"}


@pytest.mark.parametrize("name", ["", "..", "../policy", "a b", "é", "a\n", "x" * 65])
def test_a_pins_name_suits_every_vault(desk, name):
    assert "--name" in desk.refused("key", "pin", "--name", name, status=2)


def test_a_private_key_is_not_pinned(desk):
    assert "PRIVATE" in desk.refused("key", "pin", desk.key, status=2)


def test_the_list_gives_the_cause_of_an_unusable_pin_and_never_its_value(desk):
    desk.put("pins/slip", desk.customer.private_pem)
    out = desk.keyturn("key", "list").out
    assert desk.customer.fingerprint in out
    assert "slip  unusable: a PRIVATE key" in out
    assert desk.customer.private_pem.decode().split("\n")[1] not in out
    desk.keyturn("key", "unpin", "slip")
    assert list(pinned(desk)) == ["mine"]


def test_unpinning_a_name_warns_of_the_others_and_a_fingerprint_takes_them_all(desk):
    for name in ("second", "third"):
        desk.keyturn("key", "pin", "--name", name)
    assert "still pinned as second, third" in desk.keyturn("key", "unpin", "mine").err
    assert "No key is pinned" in desk.keyturn("key", "unpin", desk.customer.fingerprint).err
    assert desk.trust() == {}


def test_unpin_takes_only_a_pin(desk):
    desk.put("policy", b"{}")
    assert "has no pin" in desk.refused("key", "unpin", "../policy")


def test_a_pin_in_a_directory_that_no_agent_has_used_is_called_out(desk):
    assert "No agent has started" in desk.keyturn("key", "pin").err
    (desk.vault / "identity").touch()
    assert desk.keyturn("key", "pin").err == ""
