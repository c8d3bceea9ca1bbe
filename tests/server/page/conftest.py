import pytest

from tests.support.browser import browser, tab  # noqa: F401
from tests.support.page import NASTY, Reader


@pytest.fixture
def reader(plane, tmp_path):
    return Reader(plane, tmp_path, NASTY)


@pytest.fixture(scope="module")
def database_kind():
    """These tests are about HTML and snippets, so one database is enough."""
    return "sqlite"
