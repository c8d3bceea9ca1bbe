import asyncio
import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from keyturn.protocol import limits
from keyturn.server import appliances, poll
from keyturn.server.commands import closing_topic
from keyturn.server.connection import HEAD_BYTES
from tests.support.parties import item, new_id
from tests.support.processes import wait_for
from tests.support.server import Install, status, verdict


def drain(site, cursor=0):
    pages = []
    while (reply := site.poll(cursor))["commands"]:
        pages.append([one["cmdId"] for one in reply["commands"]])
        cursor = reply["cursor"]
    return pages, cursor


def test_a_cursor_gets_only_what_changed_since(site):
    first = site.create()
    reply = site.poll()
    assert reply["commands"] == [item(first)]
    assert site.poll(reply["cursor"]) == reply | {"commands": []}
    second = site.create()
    assert site.poll(reply["cursor"])["commands"] == [item(second)]


def test_a_cursor_that_is_ahead_counts_as_0(site):
    assert site.poll(2**53 - 1, wait=600)["cursor"] == 0
    request = site.create()
    site.cancel(site.create())
    assert site.poll(2**53 - 1)["commands"] == [item(request)]


def test_an_unknown_appliance_is_asked_for_its_whole_log(site):
    site.create()
    reply = site.poll(1, applianceId=new_id("appl"), status=status(), unknownField=1)
    assert reply == {"cursor": 0, "next": 0, "last": None, "commands": []}


def test_paging_loses_no_command_even_when_one_grant_changes_them_all(site):
    with ThreadPoolExecutor(4) as pool:
        requests = list(pool.map(lambda _: site.create(), range(105)))
    ids = sorted(request["cmdId"] for request in requests)
    pages, cursor = drain(site)
    assert ([len(page) for page in pages], sorted(pages[0] + pages[1])) == ([100, 5], ids)
    site.consent(requests[0], site.customer.grant(requests[0]))
    pages, _ = drain(site, cursor)
    assert ([len(page) for page in pages], sorted(pages[0] + pages[1])) == ([100, 5], ids)


def test_a_reply_that_would_be_too_large_is_cut_into_pages(site, monkeypatch):
    monkeypatch.setattr(poll, "_ITEMS_BYTES", 30_000)
    ids = [site.create(reason="x" * 10_000)["cmdId"] for _ in range(3)]
    assert drain(site)[0] == [ids[:2], ids[2:]]


def test_a_held_poll_wakes_on_a_change(site):
    with ThreadPoolExecutor() as pool:
        held = pool.submit(site.poll, wait=60)
        wait_for(lambda: site.plane.is_waiting(site.id))
        Install(site.plane).create()
        assert not held.done()
        request = site.create()
        assert held.result(30)["commands"] == [item(request)]
    assert not site.plane.is_waiting(site.id)


def test_the_vendor_can_wait_for_the_end_in_one_call(site):
    request = site.create()
    with ThreadPoolExecutor() as pool:
        held = pool.submit(site.view, request, wait=60)
        wait_for(lambda: site.plane.is_waiting(closing_topic(request["cmdId"])))
        site.upload(site.complete(request))
        view = held.result(30)
    assert (view["state"], view["wantOutput"], view["closed"]) == ("Completed", False, True)


def test_a_poll_that_times_out_shows_entries_that_came_meanwhile(site):
    with ThreadPoolExecutor() as pool:
        # The longer wait is for a machine so slow that the first poll ends before the push.
        for wait in (3, 25):
            request = site.create()
            held = pool.submit(site.poll, site.poll()["cursor"], wait=wait)
            wait_for(lambda: site.plane.is_waiting(site.id))
            site.start(request)
            if site.plane.is_waiting(site.id):
                break
        assert held.result(40)["next"] == len(site.appliance.entries)


def test_a_poll_is_held_for_its_wait(site):
    began = time.monotonic()
    assert site.poll(wait=0.2)["commands"] == []
    assert time.monotonic() - began >= 0.2


@pytest.mark.parametrize("ending", ["rejected", "withheld", "cancelled"])
def test_a_finished_command_is_closed(site, ending):
    request = site.create()
    cursor = site.poll()["cursor"]
    if ending == "rejected":
        site.push([site.appliance.command_approval(request, site.customer.reject(request))])
    elif ending == "withheld":
        site.start(request)
        site.release(request, site.finish(request), "reject")
    else:
        site.cancel(request)
    closed = site.item(request, cursor)
    assert (closed["closed"], closed["wantOutput"], site.item(request)) == (True, False, None)


def test_a_command_expires_and_the_log_still_outranks_that(site):
    request = site.create(approvalSeconds=1)
    assert site.view(request, revision=1, wait=30)["state"] == "Expired"
    assert site.item(request, cursor=1)["closed"]
    site.start(request)
    assert site.record(request)["state"] == "Executing"
    assert site.item(request, cursor=2) == item(request)


def test_a_cancel_reaches_an_agent_that_had_just_started_the_command(site):
    request = site.create()
    assert site.cancel(request)["state"] == site.cancel(request)["state"] == "Cancelled"
    cursor = site.poll()["cursor"]
    site.start(request)
    assert site.item(request, cursor) == item(request, cancel=True)
    site.finish(request, outcome="cancelled")
    assert site.item(request) == item(request, cancel=True)


def test_a_running_command_can_be_cancelled_and_one_that_has_ended_cannot(site):
    running, done = site.create(), site.create()
    site.start(running)
    site.start(done)
    site.release(done, site.finish(done), "reject")
    cursor = site.poll()["cursor"]
    assert site.cancel(running)["state"] == "Executing"
    assert "OutputRejected" in site.cancel(done, 409)["detail"]
    assert site.poll(cursor)["commands"] == [item(running, cancel=True)]


@pytest.mark.parametrize("opener", ["consent", "the same consent", "want-output"])
def test_a_cancel_closes_a_command_that_awaits_release_until_someone_acts(site, opener):
    request = site.create()
    site.start(request)
    output = site.finish(request)
    release = site.customer.release(request, output.release_sha256)
    if opener == "the same consent":
        site.consent(request, release)
    assert site.cancel(request)["state"] == site.cancel(request)["state"] == "AwaitingRelease"
    assert (site.item(request), site.item(request, cursor=1)["closed"]) == (None, True)
    if opener == "want-output":
        site.plane.post(f"/commands/{request['cmdId']}/want-output")
        assert site.item(request) == item(request)
    else:
        site.consent(request, release)
        assert site.item(request) == item(request, release)


def test_a_head_without_end_is_cut_off(plane):
    with socket.create_connection(("127.0.0.1", plane.port), timeout=30) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\nLong: ".ljust(HEAD_BYTES + 1, b"x"))
        assert connection.recv(1000).startswith(b"HTTP/1.1 400 ")


def test_open_commands_are_limited(site, monkeypatch):
    monkeypatch.setattr(limits, "OPEN_COMMANDS", 2)
    first, _ = site.create(), site.create()
    refusal = site.plane.post("/commands", site.names | {"command": "true"}, 409)
    assert "2 open commands" in refusal["detail"]
    site.cancel(first)
    site.create()
    assert len(site.poll()["commands"]) == 2


def test_the_status_is_kept_and_verdicts_reach_the_vendor_and_the_link(site):
    request, foreign = site.create(), Install(site.plane).create()
    cursor, grant_id = site.poll()["cursor"], new_id("grant")
    said = verdict(request, "awaiting-approval", "key-not-pinned")
    reported = status([site.customer], [grant_id], [said, verdict(foreign, "paused")])
    reported["quorum"] = {"Admin": 2}
    assert site.poll(cursor, status=reported)["commands"] == []

    install = site.plane.get(f"/installs/{site.id}")
    assert install["status"] | {"verdicts": reported["verdicts"]} == reported
    assert install["lastPollAt"] >= request["createdAt"]
    assert site.view(request)["verdict"] == said
    assert site.plane.http.get(site.links[request["cmdId"]] + "/command").json() == {
        "record": site.record(request),
        "verdict": said,
    }
    assert site.view(foreign)["verdict"] is None
    site.poll(status=status())
    assert site.view(request)["verdict"] is None


def test_the_time_of_the_last_poll_keeps_up(site):
    def backdate(tx):
        appliance = appliances.find(tx, site.id, site.appliance.id)
        tx.update(appliance, polled_at=tx.now - timedelta(hours=1))

    site.poll()
    first = site.plane.get(f"/installs/{site.id}")["lastPollAt"]
    asyncio.run(site.plane.database.write(backdate))
    site.poll()
    wait_for(lambda: site.plane.get(f"/installs/{site.id}")["lastPollAt"] >= first)


def test_a_verdict_that_the_log_has_overtaken_is_dropped(site):
    request = site.create()
    waiting = status(verdicts=[verdict(request, "awaiting-approval")])
    site.poll(status=waiting)
    site.start(request)
    site.poll(status=waiting)
    assert site.view(request)["verdict"] is None


@pytest.mark.parametrize("bad", [{}, "text", status() | {"pins": [1]}])
def test_a_bad_status_keeps_no_work_from_the_agent(site, bad):
    request = site.create()
    assert site.poll(status=bad)["commands"] == [item(request)]
    assert site.plane.get(f"/installs/{site.id}")["status"] is None


def test_a_release_pasted_after_a_cancel_wakes_the_agent(site):
    request = site.create()
    site.start(request)
    release = site.customer.release(request, site.finish(request).release_sha256)
    site.cancel(request)
    with ThreadPoolExecutor() as pool:
        held = pool.submit(site.poll, site.poll()["cursor"], wait=60)
        wait_for(lambda: site.plane.is_waiting(site.id))
        form = {"step": "release", "paste": json.dumps(release)}
        assert site.plane.http.post(site.links[request["cmdId"]], data=form).status_code == 303
        assert held.result(30)["commands"] == [item(request, release)]


def test_a_token_that_is_revoked_during_a_poll_gets_no_later_command(site):
    body = {"applianceId": site.appliance.id, "cursor": 0, "wait": 60}
    site.poll()
    with ThreadPoolExecutor() as pool:
        held = pool.submit(site.call, "POST", "/poll", 401, json=body)
        wait_for(lambda: site.plane.is_waiting(site.id))
        site.plane.post(f"/installs/{site.id}/token", {"overlapSeconds": 0})
        site.create()
        assert "revoked" in held.result(30)["detail"]
