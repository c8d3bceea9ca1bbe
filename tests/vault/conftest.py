import pytest

from keyturn.vault import open_vault


@pytest.fixture
def directory_address(tmp_path):
    return (tmp_path / "a vault").as_uri()


@pytest.fixture(params=["directory"])
def address(request):
    """An empty vault of each kind. To add a kind, name it here and give it a `KIND_address`."""
    return request.getfixturevalue(f"{request.param}_address")


@pytest.fixture
def vault(address):
    return open_vault(address)
