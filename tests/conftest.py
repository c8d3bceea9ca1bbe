import gc

import pytest
from hypothesis import HealthCheck, settings

from tests.support.environment import seal_environment

pytest_plugins = [
    "tests.support.aws",
    "tests.support.desk",
    "tests.support.in_process",
    "tests.support.kms",
    "tests.support.kube",
    "tests.support.server",
    "tests.support.ssh_agent",
]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

# These begin first, so that no worker is left alone with a long file at the end.
SLOW_FIRST = (
    "tests/demo/",
    "tests/releases/",
    "tests/server/page/test_browser.py",
    "tests/story/",
    "tests/simulation/",
    "tests/agent/",
    "tests/server/",
)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(path) for path in SLOW_FIRST])


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the test files import lasts to the end, so the garbage collector can pass it over."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.collect()
        gc.freeze()
        gc.enable()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"no test may skip here: {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def sealed_environment(tmp_path_factory):
    seal_environment(tmp_path_factory.mktemp("home"))
