from contextlib import closing

import pytest

from tests.support.agent import Rig
from tests.support.stepped import Lab


@pytest.fixture
def rig(tmp_path):
    with closing(Rig(tmp_path)) as rig:
        yield rig


@pytest.fixture
def lab(tmp_path):
    with closing(Lab(tmp_path)) as lab:
        yield lab


@pytest.fixture
def worker(lab):
    return lab.worker().settle()
