"""Who may call what, and the limit on those who show no good token."""

import re
from dataclasses import replace

import pytest
import structlog.testing
from fastapi.routing import iter_route_contexts

from keyturn.server.api import rate_limit
from keyturn.server.errors import RateLimited
from tests.support.console import Visitor, revoke
from tests.support.server import Install, bearer, expect

CALLERS = ("nobody", "a guess", "its install", "another install", "link", "read-only", "vendor")
ANYONE = dict.fromkeys(CALLERS)
# Each caller's refusal, or None if it is let in.
READERS = dict.fromkeys(CALLERS, 401) | {"read-only": None, "vendor": None}
WRITERS = READERS | {"read-only": 403}
AGENT = dict.fromkeys(CALLERS, 401) | {"its install": None}
LINK = dict.fromkeys(CALLERS, 404) | {"link": None}

ROUTES = {
    "GET /healthz": ANYONE,
    "GET /readyz": ANYONE,
    "GET /openapi.json": ANYONE,
    "GET /support/assets/{name}": ANYONE,
    "GET /support/{token}": LINK,
    "GET /support/{token}/": LINK,
    "POST /support/{token}": LINK,
    "GET /support/{token}/command": LINK,
    "GET /support/{token}/request": LINK,
    "GET /support/{token}/template": LINK,
    "POST /support/{token}/consents": LINK,
    "POST /v1/installs/{installId}/log": AGENT,
    "POST /v1/installs/{installId}/poll": AGENT,
    "PUT /v1/installs/{installId}/blobs/{key}": AGENT,
    "PUT /v1/installs/{installId}/commands/{cmdId}/links": AGENT,
    "POST /v1/installs/{installId}/commands/{cmdId}/consents": ANYONE,
    "GET /v1/apps": READERS,
    "GET /v1/installs": READERS,
    "GET /v1/installs/{installId}": READERS,
    "GET /v1/installs/{installId}/appliances/{applianceId}/log": READERS,
    "GET /v1/templates": READERS,
    "GET /v1/templates/{name}": READERS,
    "GET /v1/commands": READERS,
    "GET /v1/commands/{cmdId}": READERS,
    "GET /v1/commands/{cmdId}/record": READERS,
    "GET /v1/commands/{cmdId}/output": READERS,
    "POST /v1/commands/{cmdId}/want-output": READERS,
    "GET /v1/blobs/{key}": READERS,
    "POST /v1/installs": WRITERS,
    "POST /v1/installs/{installId}/token": WRITERS,
    "POST /v1/installs/{installId}/appliance": WRITERS,
    "POST /v1/templates": WRITERS,
    "POST /v1/commands": WRITERS,
    "POST /v1/fan-outs": WRITERS,
    "POST /v1/installs/{installId}/retire": WRITERS,
    "POST /v1/installs/{installId}/restore": WRITERS,
    "POST /v1/templates/{name}/retire": WRITERS,
    "POST /v1/commands/{cmdId}/cancel": WRITERS,
    "POST /v1/commands/{cmdId}/link": WRITERS,
    "POST /v1/commands/{cmdId}/links": WRITERS,
    "GET /v1/notification-targets": READERS,
    "POST /v1/notification-targets": WRITERS,
    "POST /v1/notification-targets/{targetId}/test": WRITERS,
    "POST /v1/notification-targets/{targetId}/remove": WRITERS,
}

# The console's callers show a cookie. SIGN_IN is a redirect to the sign-in page.
SIGN_IN = "/sign-in"
STRANGERS = ("nobody", "a guess", "an install token", "a link", "a vendor token", "revoked")
OPEN = dict.fromkeys((*STRANGERS, "read-only", "session"))
SESSIONS = OPEN | dict.fromkeys(STRANGERS, SIGN_IN)
WRITING_SESSIONS = SESSIONS | {"read-only": 403}
CONSOLE_ROUTES = {
    "GET /assets/{name}": OPEN,
    "GET /sign-in": OPEN,
    # With a session's form token, and not the sign-in page's.
    "POST /sign-in": dict.fromkeys(OPEN, 403),
    "POST /sign-out": SESSIONS,
    "GET /": SESSIONS,
    "GET /installs/{installId}": SESSIONS,
    "GET /templates": SESSIONS,
    "GET /ask": SESSIONS,
    "GET /by-name": SESSIONS,
    "GET /commands": SESSIONS,
    "GET /commands/{cmdId}": SESSIONS,
    "GET /commands/{cmdId}/record": SESSIONS,
    "GET /commands/{cmdId}/output": SESSIONS,
    "GET /commands/{cmdId}/output/{stream}": SESSIONS,
    "POST /commands/{cmdId}/want-output": SESSIONS,
    "POST /ask": WRITING_SESSIONS,
    "POST /commands/{cmdId}/cancel": WRITING_SESSIONS,
    "POST /commands/{cmdId}/links": WRITING_SESSIONS,
}


@pytest.fixture(autouse=True)
def clock(plane):
    """Each test has a fresh limit, on a clock that only the test moves."""
    now, state = [0.0], plane.app.state
    state.services = replace(state.services, rate_limiter=rate_limit.RateLimiter(lambda: now[0]))
    return now


@pytest.fixture(scope="module")
def scene(plane):
    site = Install(plane, app="scene")
    plane.import_template("scene", "page.css")
    output = site.complete(site.create())
    site.upload(output)
    others = {"another install": Install(plane).token, "read-only": plane.issue(read_only=True)}
    return site, next(iter(output.blobs)), others


def test_the_table_has_every_route(plane):
    routes = iter_route_contexts(plane.app.routes)
    served = {f"{m} {route.path_format}" for route in routes for m in route.methods}
    assert served == {*ROUTES, *CONSOLE_ROUTES}


@pytest.mark.parametrize("route", ROUTES)
def test_a_route_lets_in_only_its_own_callers(plane, scene, route):
    site, blob, others = scene
    if route.endswith("/retire"):
        site = Install(plane)
        plane.import_template("spare", "page.css")
    request = site.create()
    link = site.links[request["cmdId"]].rpartition("/")[2]
    tokens = {"nobody": None, "a guess": "ktv_" + "0" * 48, "link": link} | others
    tokens |= {"its install": site.token, "vendor": plane.token}
    fields = {"installId": site.id, "applianceId": site.appliance.id, "cmdId": request["cmdId"]}
    if "{targetId}" in route:
        # Without KEYTURN_NOTIFY_ALLOW, the guard refuses this name once it is resolved.
        target = {"url": f"http://localhost:{plane.port}", "appName": "no such app"}
        fields["targetId"] = plane.post("/notification-targets", target, 201)["id"]
    method, path = route.split()

    def call(caller):
        token = tokens[caller]
        app = "spare" if route.endswith("/retire") else "scene"
        url = path.format(token=token, key=blob, name="page.css", **fields) + f"?appName={app}"
        headers = bearer(token) if token else {}
        return plane.http.request(method, url, headers=headers, content=b"{").status_code

    before = site.view(request)
    refused = {caller: status for caller, status in ROUTES[route].items() if status}
    assert {caller: call(caller) for caller in refused} == refused
    assert site.view(request) == before
    expect(plane.http.get(f"/support/{link}/command"), 200)
    for caller in set(CALLERS) - set(refused):
        assert call(caller) in (200, 204, 307, 400, 409), caller


@pytest.mark.parametrize("route", CONSOLE_ROUTES)
def test_a_route_of_the_console_lets_in_only_its_own_callers(plane, scene, route):
    site, _, others = scene
    request = site.create()
    if "output" in route:
        site.upload(site.complete(request))
    link = site.links[request["cmdId"]].rpartition("/")[2]
    ended = plane.issue()
    visitors = {
        "nobody": Visitor(plane, ""),
        "a guess": Visitor(plane, "kts_" + "0" * 48),
        "an install token": Visitor(plane, site.token),
        "a link": Visitor(plane, link),
        "a vendor token": Visitor(plane, plane.token),
        "revoked": Visitor.signed_in(plane, ended),
        "read-only": Visitor.signed_in(plane, others["read-only"]),
        "session": Visitor.signed_in(plane),
    }
    revoke(plane, ended)
    method, path = route.split()
    path = path.format(
        installId=site.id, cmdId=request["cmdId"], stream="stdout", name="console.css"
    )
    path += f"?app=scene&template=page.css&name={request['name']}"
    form = visitors["session"].ask_form("scene", "page.css") | {"who": "all"}

    def call(visitor, **changes):
        reply = visitor.get(path) if method == "GET" else visitor.post(path, form | changes)
        to_sign_in = reply.headers.get("location", "").startswith(SIGN_IN)
        # Signing out leads there too, and takes the cookie away.
        return SIGN_IN if to_sign_in and "set-cookie" not in reply.headers else reply.status_code

    before = plane.get("/commands", appName="scene")
    refused = {caller: answer for caller, answer in CONSOLE_ROUTES[route].items() if answer}
    assert {caller: call(visitors[caller]) for caller in refused} == refused
    if method == "POST":
        for forged in ("", "é", visitors["read-only"].csrf):
            assert call(visitors["session"], csrf=forged) == 403
    assert plane.get("/commands", appName="scene") == before
    for caller in OPEN.keys() - refused:
        assert call(visitors[caller]) in (200, 303), caller


def test_a_session_opens_no_route_of_the_api(plane):
    visitor = Visitor.signed_in(plane)
    headers = visitor.headers | bearer(visitor.session)
    for route, callers in ROUTES.items():
        if callers["nobody"]:
            method, path = route.split()
            path = re.sub(r"{\w+}", visitor.session, path)
            reply = plane.http.request(method, path, headers=headers)
            assert reply.status_code == callers["nobody"], route


def test_strangers_are_limited_and_lock_out_no_one_at_their_address(site, clock, monkeypatch):
    monkeypatch.setattr(rate_limit, "BURST", 2)
    plane, link = site.plane, site.links[site.create()["cmdId"]]
    get = plane.http.get
    assert [get("/v1/installs").status_code for _ in range(3)] == [401, 401, 429]
    strange = ["/openapi.json", "/nothing", "/support/a", "/support/a/", "/support/a/command"]
    with structlog.testing.capture_logs() as lines:
        for path in [*strange, "/support/assets/a", "/v1/commands"]:
            reply = get(path, headers=bearer("ktv_guess"))
            assert (reply.status_code, reply.headers["retry-after"]) == (429, "1"), path
    assert lines == []

    for path in (link, f"{link}/command", "/support/assets/page.css", "/healthz", "/readyz"):
        expect(get(path), 200)
    assert site.item(site.create())
    clock[0] += 1
    expect(get("/v1/installs"), 401)


def test_an_ended_token_has_an_allowance_of_its_own(site, monkeypatch):
    monkeypatch.setattr(rate_limit, "BURST", 1)
    site.plane.post(f"/installs/{site.id}/token", {"overlapSeconds": 0})
    assert [site.plane.http.get("/nothing").status_code for _ in range(2)] == [404, 429]
    site.push(status=401)
    site.push(status=429)


def test_behind_a_proxy_the_caller_is_the_address_that_the_proxy_added(plane, monkeypatch):
    monkeypatch.setattr(rate_limit, "BURST", 1)
    for forwarded, answer in [
        ("192.0.2.1", 401),
        ("192.0.2.2", 401),
        ("192.0.2.3, 192.0.2.1", 429),
        ("::ffff:192.0.2.2", 429),
        ("2001:db8::1", 401),
        ("2001:db8::2", 429),
        ("words", 401),
        ("other words", 429),
    ]:
        reply = plane.http.get("/v1/installs", headers={"X-Forwarded-For": forwarded})
        assert reply.status_code == answer, forwarded


def test_the_limit_forgets_the_silent_and_remembers_the_busy(monkeypatch):
    monkeypatch.setattr(rate_limit, "BURST", 1)
    monkeypatch.setattr(rate_limit, "CLIENTS", 3)
    limit = rate_limit.RateLimiter(lambda: 0)
    limit.count_call("busy")
    for client in "abcdef":
        limit.count_call(client)
        with pytest.raises(RateLimited):
            limit.count_call("busy")
    limit.count_call("a")
