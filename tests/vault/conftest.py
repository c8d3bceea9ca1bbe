import secrets

import pytest

from keyturn.vault import open_vault


@pytest.fixture
def directory_address(tmp_path):
    return (tmp_path / "a vault").as_uri()


@pytest.fixture
def ssm_address(moto, monkeypatch):
    moto.use(monkeypatch)
    return f"ssm:///keyturn/{secrets.token_hex(8)}"


@pytest.fixture(params=["directory", "ssm", "k8s"])
def address(request):
    """An empty vault of each kind. To add a kind, name it here and give it a `KIND_address`."""
    return request.getfixturevalue(f"{request.param}_address")


@pytest.fixture
def vault(address):
    return open_vault(address)
