"""A consent that comes with no link, and is let in by its pinned key."""

from dataclasses import replace

import pytest

from keyturn.server.api import rate_limit
from keyturn.server.commands import consent_intake
from tests.support.parties import Appliance, Customer, break_signature, new_id, stamp
from tests.support.server import Install, expect, status


@pytest.fixture(autouse=True)
def clock(plane):
    """Each test has a fresh limit, on a clock that only the test moves."""
    now, state = [0.0], plane.app.state
    state.services = replace(state.services, rate_limiter=rate_limit.RateLimiter(lambda: now[0]))
    return now


@pytest.fixture
def site(site):
    site.poll(status=status([site.customer]))
    return site


@pytest.fixture
def writes(plane, monkeypatch):
    """The write transactions that this route has begun."""
    begun, write = [], plane.database.write

    def noted(work, *arguments, **options):
        if getattr(work, "__module__", None) == consent_intake.__name__:
            begun.append(work)
        return write(work, *arguments, **options)

    monkeypatch.setattr(plane.database, "write", noted)
    return begun


def send(site, request, envelope, **ids):
    path = "/v1/installs/{installId}/commands/{cmdId}/consents".format_map(request | ids)
    return site.plane.http.post(path, json=envelope)


def test_a_pinned_keys_decisions_and_grant_reach_the_agent(site):
    request, customer = site.create(), site.customer
    sent = [customer.approve(request), customer.release(request, "0" * 64), customer.grant(request)]
    for envelope in sent:
        cursor = site.poll()["cursor"]
        expect(send(site, request, envelope), 204)
        assert envelope in site.item(request, cursor)["consents"]


def test_a_stranger_gets_one_answer_whatever_exists_and_begins_no_write(site, writes):
    request, neighbour, silent = site.create(), Install(site.plane), Install(site.plane)
    neighbour.poll(status=status([neighbour.customer]))
    unreported = silent.create()
    good = site.customer.approve(request)
    replies = [
        send(site, request, Customer().approve(request)),
        send(site, request, Customer().approve(request, commandSha256="0" * 64)),
        send(site, request, neighbour.customer.approve(request)),
        send(site, request, neighbour.customer.approve(request), installId=neighbour.id),
        send(site, unreported, silent.customer.approve(unreported)),
        *(send(site, request, good, installId=other) for other in (neighbour.id, "none", "%00")),
        *(send(site, request, good, cmdId=other) for other in (new_id("cmd"), "%00%ff", "x" * 999)),
    ]
    assert {(reply.status_code, reply.text) for reply in replies} == {(403, replies[0].text)}
    unsound = [
        send(site, request, break_signature(site.customer.approve(request)), cmdId=cmd_id)
        for cmd_id in (request["cmdId"], new_id("cmd"))
    ]
    assert {(reply.status_code, reply.text) for reply in unsound} == {(400, unsound[0].text)}
    assert writes == site.item(request)["consents"] == silent.item(unreported)["consents"] == []


def test_only_the_last_report_of_the_commands_own_appliance_counts(site):
    request, earlier, successors_key = site.create(), site.appliance, Customer()
    site.appliance = Appliance(site.id)
    site.push()
    site.poll(status=status([successors_key]))
    expect(send(site, request, successors_key.approve(request)), 403)
    expect(send(site, request, approval := site.customer.approve(request)), 204)
    site.appliance = earlier
    site.poll(status=status([]))
    expect(send(site, request, site.customer.reject(request)), 403)
    assert site.item(request)["consents"] == [approval]


def test_the_links_checks_apply_and_a_refusal_begins_no_write(site, writes, monkeypatch):
    request, other, customer = site.create(), site.create(), site.customer
    expect(send(site, request, customer.approve(other)), 400)
    expect(send(site, request, customer.grant(request, expiresAt=stamp(seconds=-1))), 400)
    expect(send(site, request, {"padding": "x" * 2**16}), 413)
    site.start(request)
    assert "too late" in expect(send(site, request, customer.reject(request)), 409)["detail"]
    monkeypatch.setattr(consent_intake, "PINNED_CONSENTS", 0)
    expect(send(site, other, customer.approve(other)), 409)
    assert writes == site.item(request)["consents"] == site.item(other)["consents"] == []


def test_a_replay_writes_nothing_opens_nothing_and_is_limited(site, writes, monkeypatch):
    monkeypatch.setattr(rate_limit, "BURST", 2)
    request = site.create()
    expect(send(site, request, approval := site.customer.approve(request)), 204)
    site.start(request)
    output = site.finish(request)
    closed = site.cancel(request)
    assert [send(site, request, approval).status_code for _ in range(3)] == [204, 204, 429]
    assert (len(writes), site.view(request)) == (1, closed)

    monkeypatch.setattr(rate_limit, "BURST", 3)
    expect(send(site, request, site.customer.release(request, output.release_sha256)), 204)
    assert (closed["closed"], site.view(request)["closed"]) == (True, False)


def test_over_the_limit_nothing_is_verified_and_the_link_still_works(site, monkeypatch):
    monkeypatch.setattr(rate_limit, "BURST", 2)
    request = site.create()
    expect(site.plane.http.get("/v1/installs"), 401)
    expect(send(site, request, Customer().approve(request)), 403)
    reply = send(site, request, break_signature(site.customer.approve(request)))
    assert (reply.status_code, reply.headers["retry-after"]) == (429, "1")
    site.consent(request, site.customer.approve(request))


def test_a_customer_who_retries_each_second_until_the_pin_is_reported_gets_in(
    site, clock, monkeypatch
):
    monkeypatch.setattr(rate_limit, "BURST", 1)
    request, new_key = site.create(), Customer()
    approval = new_key.approve(request)
    for _ in range(15):
        expect(send(site, request, approval), 403)
        clock[0] += 1
    site.poll(status=status([new_key]))
    for envelope in (approval, new_key.grant(request), new_key.grant(request)):
        expect(send(site, request, envelope), 204)


def test_the_openapi_document_has_the_route_and_asks_for_no_token(plane):
    paths = expect(plane.http.get("/openapi.json"), 200)["paths"]
    route = paths["/v1/installs/{installId}/commands/{cmdId}/consents"]["post"]
    assert "security" not in route
    assert route["requestBody"] == paths["/support/{token}/consents"]["post"]["requestBody"]
