import secrets

import pytest

from keyturn.store import open_store


@pytest.fixture
def directory_address(tmp_path):
    return (tmp_path / "a store").as_uri()


@pytest.fixture
def s3_address(seaweed, monkeypatch):
    seaweed.use(monkeypatch)
    return f"s3://{seaweed.bucket}/keyturn/{secrets.token_hex(8)}"


@pytest.fixture(params=["directory", "s3"])
def address(request):
    """An empty store of each kind. To add a kind, name it here and give it a `KIND_address`."""
    return request.getfixturevalue(f"{request.param}_address")


@pytest.fixture
def store(address):
    return open_store(address)
