import pytest

from tests.support.server import ControlPlane, Site


@pytest.fixture(scope="session")
def plane(tmp_path_factory):
    with ControlPlane(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def site(plane):
    return Site(plane)
