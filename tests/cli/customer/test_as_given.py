"""Links, keys, paths and policies as people give them, through the real command."""

import json
import shutil
import subprocess
from urllib.parse import quote

import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_private_key

from tests.support.canned import canned
from tests.support.loopback import serving
from tests.support.parties import Customer
from tests.support.processes import keyturn, program


@pytest.fixture
def wrapper():
    with serving(canned()) as server:
        yield server


@pytest.mark.parametrize("form", ["({link}),", "{wrapper}/?url={encoded}&data=1"])
def test_a_pasted_link_works_and_its_wrapper_is_not_called(desk, wrapper, form):
    pasted = form.format(link=desk.link, wrapper=wrapper.url, encoded=quote(desk.link, safe=""))
    keyturn("approve", pasted, "--yes", fork=True)
    assert (desk.signed()["decision"], wrapper.calls) == ("approve", [])


def test_a_wrapper_that_hides_the_link_is_not_called(desk, wrapper):
    done = keyturn("approve", f"{wrapper.url}/s/AbCd", "--yes", status=2, fork=True)
    assert "open it in a browser" in done.err
    assert wrapper.calls == []


def ssh_keygen(desk, kind, passphrase, *flags):
    desk.key.unlink()
    command = [program("ssh-keygen"), "-q", "-a", "1", "-t", kind, "-N", passphrase, *flags]
    subprocess.run([*command, "-f", desk.key], check=True, timeout=60)


@pytest.mark.parametrize("passphrase", ["", "open sésame"])
def test_an_openssh_key_is_pinned_and_signs(desk, passphrase):
    ssh_keygen(desk, "ed25519", passphrase)
    desk.customer = Customer(
        load_ssh_private_key(desk.key.read_bytes(), passphrase.encode() or None)
    )
    env = {"KEYTURN_KEY_PASSPHRASE": passphrase}
    assert desk.customer.fingerprint in keyturn("key", "pin", env=env).out
    assert "not pinned" not in keyturn("approve", desk.link, "--yes", env=env).err
    assert desk.signed()["signer"] == desk.customer.fingerprint


@pytest.mark.parametrize("cipher", ["aes256-ctr", "aes256-gcm@openssh.com"])
def test_a_wrong_or_missing_passphrase_is_named(desk, monkeypatch, cipher):
    ssh_keygen(desk, "ed25519", "open sesame", "-Z", cipher)
    assert "KEYTURN_KEY_PASSPHRASE" in desk.refused("key", "pin", status=2)
    monkeypatch.setenv("KEYTURN_KEY_PASSPHRASE", "wrong")
    assert "passphrase is wrong" in desk.refused("key", "pin", status=2)


@pytest.mark.parametrize("flags", ["rsa -b 1024", "ecdsa", "rsa -b 1024 -m PEM"])
def test_another_kind_of_key_is_refused_before_its_passphrase_is_needed(desk, flags):
    kind, *rest = flags.split()
    ssh_keygen(desk, kind, "open sesame", *rest)
    error = desk.refused("approve", desk.link, "--yes", status=2)
    assert kind in error.rpartition("type")[2].lower()
    assert "Ed25519" in error
    assert "it is a public key" in desk.refused("key", "pin", "--key", f"{desk.key}.pub", status=2)


def test_plain_paths_name_the_vault_and_the_store(desk, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = {"HOME": str(tmp_path), "KEYTURN_VAULT": "~/vault"}
    keyturn("reject", desk.link, "--yes", "--store", "./store", env=env)
    assert f"revoked/{desk.cmd_id}" in desk.trust()
    desk.posted.clear()
    assert desk.vault.as_uri() in desk.keyturn("pause", "--vault", "vault").out
    for flag, place in (("--vault", "./new%41"), ("--store", f"{desk.vault}/../new%41")):
        assert "is inside" in desk.refused("key", "new", flag, place, "--key", "new%41/k", status=2)


@pytest.mark.parametrize("flag", ["--vault", "--store", "--key"])
@pytest.mark.parametrize("address", ["ssm:/x", "s3:bucket", "SSM:///x", "file:/x", "k8s:a/b"])
def test_a_mistyped_scheme_becomes_no_folder(desk, tmp_path, monkeypatch, flag, address):
    monkeypatch.chdir(tmp_path)
    assert "address" in desk.refused("key", "new", flag, address, status=2)
    assert not list(tmp_path.glob("*:*"))


def test_a_policy_with_a_misspelt_tier_names_the_spelling(desk):
    desk.put("policy", json.dumps({"quorum": {"readonly": 2}}).encode())
    assert 'write "ReadOnly"' in keyturn("pause", status=1, fork=True).err


def test_output_that_retention_removed_is_called_so_and_withhold_claims_no_more(desk):
    desk.run()
    shutil.rmtree(desk.store / "output")
    done = keyturn("withhold", desk.link, "--yes", fork=True)
    assert "retention" in done.err
    assert "Nothing was signed" in done.out
    assert "Withheld" not in done.out
    assert (desk.posted, f"revoked/{desk.cmd_id}" in desk.trust()) == ([], True)
    for command in ("review", "release"):
        assert "the output is no longer in" in desk.refused(command, desk.link)


def test_review_of_withheld_output_says_who_withheld_it(desk):
    output = desk.run()
    consent = desk.customer.withhold(desk.request, output.release_sha256)
    desk.appliance.output_approval(desk.request, output, consent)
    desk.save_log()
    shutil.rmtree(desk.store / "output")
    assert "was withheld by" in desk.refused("review", desk.link)
