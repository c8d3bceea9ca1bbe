"""What a saved address and `exists` promise, for each kind of place."""

import pytest

from keyturn.customer.signing_key import open_key
from keyturn.errors import BadInput
from tests.support.kms import ALIAS, ARN, REGION


def no_passphrase():
    return b""


@pytest.mark.parametrize("given", ["key.pem", "new/key.pem", "./key.pem", "~/key.pem", "a:b%41"])
def test_a_files_address_opens_it_from_any_directory(tmp_path, monkeypatch, given):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    key = open_key(given)
    assert not key.exists()
    made = key.create(no_passphrase, outside=[])
    monkeypatch.chdir("/")
    again = open_key(key.address)
    assert again.exists()
    assert again.load(no_passphrase).public == made.public


def test_a_relative_path_needs_a_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tmp_path.rmdir()
    with pytest.raises(BadInput, match="working directory is gone"):
        open_key("key.pem")


def test_a_place_that_cannot_be_read_is_not_called_empty(tmp_path):
    (tmp_path / "key.pem").symlink_to(tmp_path / "gone")
    with pytest.raises(BadInput, match="cannot read"):
        open_key(str(tmp_path / "key.pem")).exists()


def test_an_aliass_address_keeps_its_region(kms, monkeypatch):
    monkeypatch.setenv("AWS_REGION", REGION)
    address = open_key(f"awskms:///{ALIAS}").address
    monkeypatch.setenv("AWS_REGION", "us-west-2")
    assert open_key(address).load(no_passphrase).public.der == kms.owner.der


@pytest.mark.parametrize(
    ("address", "lack"), [("ssh-agent:", "SSH_AUTH_SOCK"), (f"awskms:///{ARN}", "credentials")]
)
def test_a_remote_key_is_taken_to_exist_until_it_is_loaded(monkeypatch, address, lack):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    key = open_key(address)
    assert (key.exists(), key.address, key.warning()) == (True, address, None)
    with pytest.raises(BadInput, match=lack):
        key.load(no_passphrase)
