import pytest

from tests.support.page import NASTY, Reader
from tests.support.server import plane_fixture  # noqa: F401


@pytest.fixture
def reader(plane, tmp_path):
    return Reader(plane, tmp_path, NASTY)
