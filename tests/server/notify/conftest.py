"""Here `plane` may send to 127.0.0.1, and to no other address that is not public."""

from datetime import timedelta

import pytest

from keyturn.server.db import outbox
from keyturn.server.notify import dispatcher
from tests.support.receiver import receiving
from tests.support.server import ControlPlane
from tests.support.targets import Targets


@pytest.fixture(scope="module")
def plane(database_kind, request, tmp_path_factory):
    url = request.getfixturevalue("postgres").create() if database_kind == "postgresql" else None
    folder = tmp_path_factory.mktemp("server")
    with ControlPlane(folder, database=url, notify_allow="127.0.0.1") as running:
        yield running


@pytest.fixture
def targets(plane, monkeypatch):
    monkeypatch.setattr(outbox, "WAIT_BEFORE_ASKING", timedelta())
    monkeypatch.setattr(dispatcher, "_SURVEY_SECONDS", 0.02)
    targets = Targets(plane)
    yield targets
    for target in targets.all():
        targets.remove(target)


@pytest.fixture
def receiver():
    with receiving() as running:
        yield running
