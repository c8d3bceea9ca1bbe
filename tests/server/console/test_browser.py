"""The console in real Chromium, below a path of its own."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.console import configure
from tests.support.page import NASTY, NASTY_SHOWN
from tests.support.parties import Output, template, variable
from tests.support.server import Install, status

PREFIX = "/ops/keyturn"
CUSTOMER = "</script><b>\"Acme\" & 'Sons'"


@pytest.fixture(scope="module")
def database_kind():
    """These tests are about HTML and its script, so one database is enough."""
    return "sqlite"


@pytest.fixture
def site(plane, app):
    site = Install(plane, app, CUSTOMER)
    site.poll(status=status([site.customer]))
    Install(plane, app)
    probe = template(f"echo {NASTY}\n", variables={"PORT": variable("[0-9]+", "80")})
    plane.post("/templates", {"appName": app, "templates": [probe]})
    return site


@pytest.fixture
def console(plane, monkeypatch):
    """The console's address, as behind a proxy that passes on only what is below PREFIX."""
    inner = plane.app.middleware_stack
    strays = []

    async def proxy(scope, receive, send):
        if dict(scope["headers"])[b"user-agent"].startswith(b"Mozilla"):
            strays.extend([] if scope["path"].startswith(f"{PREFIX}/") else [scope["path"]])
        await inner(scope | {"path": scope["path"].removeprefix(PREFIX)}, receive, send)

    monkeypatch.setattr(plane.app, "middleware_stack", proxy)
    configure(plane, monkeypatch, public_url=plane.url + PREFIX)
    yield plane.url + PREFIX
    assert not strays


def sign_in_and_ask(tab, console, site):
    """Go from the sign-in page to a new command, and return its link and request."""
    tab.goto(f"{console}/?app={site.names['appName']}")
    tab.fill("#token", site.plane.token)
    tab.press("#token", "Enter")
    tab.get_by_role("link", name=CUSTOMER).click()
    tab.get_by_role("link", name="Ask this customer").click()
    tab.get_by_role("link", name="probe").click()
    tab.fill("#reason", NASTY)
    tab.click("#send")
    expect(tab.locator("h1")).to_have_text("Asked 1 customer")
    link = tab.inner_text(f"#link-{site.id}")
    return link, site.plane.http.get(f"{link}/request").json()


def test_from_signing_in_to_reading_output(tab, console, site):
    link, request = sign_in_and_ask(tab, console, site)
    assert (request["reason"], request["vars"]) == (NASTY, {"PORT": "80"})
    tab.get_by_role("button", name="Copy the link").click()
    expect(tab.get_by_role("button", name="Copy the link")).to_have_text("Copied")
    assert tab.evaluate("navigator.clipboard.readText()") == link
    assert tab.evaluate("document.cookie") == ""

    tab.click("#follow")
    expect(tab.locator("#wait")).to_contain_text("Waits on the customer")
    expect(tab.locator(".eyebrow")).to_contain_text(CUSTOMER)
    expect(tab.locator("#reason")).to_have_text(NASTY_SHOWN)
    site.start(request)
    expect(tab.locator("#wait")).to_contain_text("The command is running.")
    output = site.finish(request, Output(request["cmdId"], f"\n{NASTY}\n".encode()))
    site.release(request, output)
    site.upload(output)
    assert tab.text_content("#stdout") == f"\n{NASTY_SHOWN}\n"
    expect(tab.locator(".signatures .past")).to_have_count(3)
    expect(tab.locator("main b, main script")).to_have_count(0)

    tab.get_by_role("button", name="Sign out").click()
    tab.goto(f"{console}/commands")
    expect(tab.locator("h1")).to_have_text("Sign in")


def test_it_works_without_javascript(browser, console, site):
    with browser.new_context(java_script_enabled=False) as context:
        tab = context.new_page()
        _, request = sign_in_and_ask(tab, console, site)
        tab.click("#follow")
        site.upload(site.complete(request))
        tab.get_by_role("link", name="Refresh").click()
        tab.get_by_role("link", name="Read the output").click()
        expect(tab.locator("#stdout")).to_have_text(re.compile("^hi\n$"))
