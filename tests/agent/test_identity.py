import json

import pytest

from keyturn.agent.identity import load_or_mint
from keyturn.errors import BadInput
from keyturn.vault import VaultUnavailable, open_vault
from tests.support.parties import Signer, b64
from tests.support.stepped import Meddled


@pytest.fixture
def vault(tmp_path):
    return Meddled(open_vault(tmp_path.as_uri()))


def test_an_identity_written_to_the_protocol_is_used(vault, tmp_path):
    signer = Signer()
    stored = {"privateKey": signer.private_pem.decode(), "sealingSecret": b64(b"s" * 32)}
    (tmp_path / "identity").write_text(json.dumps({"format": 1} | stored))
    identity = load_or_mint(vault)
    assert identity.key.public.fingerprint == signer.fingerprint
    assert identity.sealing_secret == b"s" * 32


def test_the_loser_of_a_race_uses_the_winners_identity(vault):
    winners = []

    def rival_first(create, value):
        winners.append(load_or_mint(vault.real))
        create(value)

    vault.once("create_identity", rival_first)
    assert load_or_mint(vault).key.public == winners[0].key.public


def test_nothing_is_minted_after_a_failed_read(vault, tmp_path):
    vault.fail(VaultUnavailable("denied"), "read_identity")
    with pytest.raises(VaultUnavailable):
        load_or_mint(vault)
    assert not list(tmp_path.iterdir())


def test_an_identity_that_the_vault_does_not_show_is_not_used(vault):
    vault.instead["read_identity"] = lambda read: None
    with pytest.raises(VaultUnavailable, match="does not show"):
        load_or_mint(vault)


@pytest.mark.parametrize(
    "change", [{"format": 2}, {"privateKey": "secret-text"}, {"sealingSecret": "c2hvcnQ="}]
)
def test_an_unreadable_identity_is_kept_and_never_quoted(vault, tmp_path, change):
    load_or_mint(vault)
    path = tmp_path / "identity"
    path.write_text(damaged := json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(BadInput, match="unreadable") as refusal:
        load_or_mint(vault)
    assert "secret-text" not in str(refusal.value)
    assert path.read_text() == damaged
