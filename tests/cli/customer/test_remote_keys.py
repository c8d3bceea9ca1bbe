"""What holds for both kinds of key that cannot be copied."""

import pytest

from tests.support.kms import ARN
from tests.support.parties import Customer


@pytest.fixture(params=["ssh_agent", "kms"])
def key(request, desk):
    """The address of a new key, which is not pinned yet."""
    desk.customer, service = Customer(), request.getfixturevalue(request.param)
    if request.param == "kms":
        service.owner = desk.customer
        return f"awskms:///{ARN}"
    service.add(desk.customer.key)
    return "ssh-agent:"


@pytest.mark.parametrize(
    ("command", "kind", "decision"),
    [
        ("approve", "commandDecision", "approve"),
        ("reject", "commandDecision", "reject"),
        ("release", "outputDecision", "approve"),
        ("withhold", "outputDecision", "reject"),
        ("grant", "preApproval", None),
    ],
)
def test_it_is_pinned_and_signs_each_consent(desk, key, command, kind, decision):
    desk.keyturn("key", "pin", "--key", key, "--name", "remote")
    assert desk.trust()["pins/remote"] == desk.customer.pem
    if kind == "outputDecision":
        desk.run()
    assert "not pinned" not in desk.keyturn(command, desk.link, "--yes", "--key", key).err
    statement = desk.signed()
    assert (statement["type"], statement.get("decision")) == (kind, decision)


@pytest.mark.parametrize(
    "address", ["ssh-agent", "SSH-AGENT:", "ssh_agent:", "kms:alias/a", "SHA256:abc", ARN]
)
def test_a_mistyped_address_becomes_no_key_file(desk, tmp_path, monkeypatch, address):
    (folder := tmp_path / "empty").mkdir()
    monkeypatch.chdir(folder)
    assert "awskms:///ARN" in desk.refused("key", "new", "--key", address, status=2)
    assert list(folder.iterdir()) == []


def test_a_key_file_of_such_a_name_still_signs(desk, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    desk.key.rename("ssh-agent")
    desk.keyturn("approve", desk.link, "--yes", "--key", "ssh-agent")
    assert desk.signed()["signer"] == desk.customer.fingerprint
