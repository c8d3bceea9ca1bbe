import pytest

from tests.support.page import NASTY, Reader


@pytest.fixture
def reader(plane, tmp_path):
    return Reader(plane, tmp_path, NASTY)
