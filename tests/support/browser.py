"""Real Chromium. A tab fails its test on a script's error or a request that leaves loopback."""

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.processes import program

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
expect.set_options(timeout=40_000)


@pytest.fixture(scope="module")
def browser(plane):
    """`plane` starts first, since it cannot once Playwright runs a loop in this thread."""
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@pytest.fixture
def tab(browser):
    clipboard = ["clipboard-read", "clipboard-write"]
    # Without a GPU, drawing the page's one animation takes much of a core.
    with browser.new_context(permissions=clipboard, reduced_motion="reduce") as context:
        tab, faults = context.new_page(), []
        tab.on("pageerror", lambda error: faults.append(error))
        tab.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
        tab.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or faults.append(r.url))
        yield tab
        assert not faults
