import secrets

import pytest

from tests.support.browser import browser, tab  # noqa: F401
from tests.support.console import Visitor


@pytest.fixture
def visitor(plane):
    return Visitor.signed_in(plane)


@pytest.fixture
def app():
    """The name of an app that no other test has."""
    return f"app{secrets.token_hex(4)}"
