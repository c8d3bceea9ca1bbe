"""What holds for every route: its token, its limit, and the form of its errors."""

import copy
import json
import re
import socket
import sqlite3
from contextlib import closing

import pytest
from opentelemetry import trace

from keyturn.errors import Unavailable
from keyturn.server.api import readiness
from tests.support.parties import template, variable
from tests.support.processes import wait_for
from tests.support.server import ControlPlane, bearer, expect, status, verdict

ODD_VALUES = [None, True, -1, 10**30, 1.5, "", "\0", "\ud800", "x" * 300, [], {"\ud800": 1}]


@pytest.fixture(scope="module")
def document(plane):
    return expect(plane.http.get("/openapi.json"), 200)


def test_the_openapi_document_is_whole_and_no_route_deletes(document):
    referred = set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(document)))
    assert {"NewCommand", "Poll", "PollReply"} <= referred <= set(document["components"]["schemas"])
    assert {method for one in document["paths"].values() for method in one} == {
        "get",
        "post",
        "put",
    }


def test_no_token_is_stored(site):
    request = site.create()
    stored = b"".join(path.read_bytes() for path in site.plane.directory.glob("server.db*"))
    assert request["cmdId"].encode() in stored
    for token in (site.plane.token, site.token, site.links[request["cmdId"]]):
        assert token[-48:].encode() not in stored


@pytest.mark.parametrize(("known", "answer"), [(False, b" 401 "), (True, b" 413 ")])
def test_a_body_is_refused_before_any_of_it_is_sent(site, known, answer):
    head = (
        f"POST /v1/installs/{site.id}/log HTTP/1.1\r\nHost: a\r\nContent-Length: {2**25 + 1}\r\n"
        f"Authorization: Bearer {site.token if known else 'unknown'}\r\n\r\n"
    )
    with socket.create_connection(("127.0.0.1", site.plane.port), timeout=30) as connection:
        connection.sendall(head.encode())
        assert answer in connection.recv(100)


def test_a_body_of_no_stated_length_is_limited_too(site):
    link = site.links[site.create()["cmdId"]]
    expect(site.plane.http.post(f"{link}/consents", content=iter([b" " * 40_000] * 2)), 413)


def variations(value):
    """The value with each of its parts in turn replaced by something odd."""
    yield from ODD_VALUES
    if not isinstance(value, dict | list):
        return
    for key in value if isinstance(value, dict) else range(len(value)):
        for odd in variations(value[key]):
            changed = copy.copy(value)
            changed[key] = odd
            yield changed


def test_no_odd_body_is_a_server_error(site):
    request, plane = site.create(), site.plane
    polled = {"applianceId": site.appliance.id, "cursor": 0, "wait": 0}
    reported = status([site.customer], verdicts=[verdict(request, "paused")])
    command = {"command": "a", "name": "a", "reason": "", "vars": {"A": ""}, "approvalSeconds": 99}
    templates = [template(variables={"A": variable("a", "a")})]
    for path, token, body in [
        ("/installs", plane.token, site.names),
        ("/commands", plane.token, site.names | command),
        ("/templates", plane.token, {"appName": "odd", "templates": templates}),
        (f"/installs/{site.id}/poll", site.token, polled | {"status": reported}),
    ]:
        for odd in variations(body):
            reply = plane.http.post("/v1" + path, content=json.dumps(odd), headers=bearer(token))
            assert reply.status_code < 500, odd
            assert reply.is_success or reply.json()["detail"].endswith("."), odd
    assert plane.get(f"/installs/{site.id}")["installId"] == site.id


@pytest.mark.parametrize("body", [b"", b"\xff", b"[" * 100_000, b"1" * 5000, b'{"a":1,"a":2}'])
def test_a_body_that_is_not_json_is_400(site, body):
    assert site.call("POST", "/log", 400, content=body)["detail"].startswith("bad body: ")


@pytest.mark.parametrize(
    ("path", "answer"),
    [
        ("/v1/installs/%00", 404),
        ("/v1/installs?appName=%00%ed%a0%80", 200),
        ("/v1/templates", 400),
        ("/v1/commands/%ff", 404),
        ("/v1/commands/a?wait=nan", 400),
        ("/v1/commands?after=" + "9" * 30, 400),
        ("/v1/commands?after=" + "9" * 18, 200),
        ("/v1/installs?after=%00", 200),
        ("/metrics", 404),
        ("/v1/blobs/%2e%2e/server.db", 404),
        ("/support/%00/command", 404),
        ("/docs", 404),
    ],
)
def test_an_odd_address_is_answered_in_json(plane, path, answer):
    reply = expect(plane.http.get(path, headers=bearer(plane.token)), answer)
    assert answer == 200 or isinstance(reply["detail"], str)


def test_a_link_says_what_to_run_and_is_neither_cached_nor_referred(site):
    link = site.links[site.create()["cmdId"]]
    page = site.plane.http.get(link)
    assert f"keyturn approve --wait {link}<" in page.text
    assert page.headers["content-type"].startswith("text/html")
    assert page.headers["cache-control"] == "no-store"
    assert page.headers["referrer-policy"] == "no-referrer"


def test_no_link_reaches_a_tracer_that_was_put_into_the_process(site, monkeypatch):
    spans = []

    class Collector(trace.TracerProvider, trace.NoOpTracer):
        def get_tracer(self, *_, **__):
            return self

        def start_span(self, *arguments, **options):
            spans.append(options)
            return super().start_span(*arguments, **options)

    link = site.links[site.create()["cmdId"]]
    monkeypatch.setattr(trace, "get_tracer_provider", Collector)
    expect(site.plane.http.get(f"{link}/command"), 200)
    assert spans == []


@pytest.mark.parametrize("broken", ["read", "write"])
def test_without_its_database_it_is_alive_and_not_ready(plane, monkeypatch, broken):
    async def fail(*_):
        raise Unavailable("no route to db.internal")

    expect(plane.http.get("/readyz"), 200)
    monkeypatch.setattr(plane.database, broken, fail)
    assert "db.internal" not in expect(plane.http.get("/readyz"), 503)["detail"]
    expect(plane.http.get("/healthz"), 200)


def test_a_locked_sqlite_file_is_not_ready(tmp_path, monkeypatch):
    monkeypatch.setattr(readiness, "_PATIENCE_SECONDS", 0.3)
    with ControlPlane(tmp_path) as plane, closing(sqlite3.connect(tmp_path / "server.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        expect(plane.http.get("/readyz"), 503)
        logged = (tmp_path / "server.db-wal").stat().st_size
        other.rollback()
        wait_for(lambda: plane.http.get("/readyz").is_success)
        assert (tmp_path / "server.db-wal").stat().st_size > logged
