"""One request to several customers."""

import asyncio
import base64
import json
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from keyturn.server.commands import fan_out
from keyturn.server.db import locks
from tests.support.processes import wait_for
from tests.support.server import Install, expect, status


@pytest.fixture
def app():
    return secrets.token_hex(4)


@pytest.fixture
def sites(plane, app, monkeypatch):
    monkeypatch.setattr(fan_out, "_INSTALLS_AT_ONCE", 2)
    return [Install(plane, app, name) for name in "abc"]


def ask(plane, app, customers, status=200, **fields):
    body = {"appName": app, "customerNames": list(customers), "name": "sweep", "command": "df"}
    return plane.post("/fan-outs", body | fields, status)


def offered(site):
    return [json.loads(base64.b64decode(item["request"])) for item in site.poll()["commands"]]


def test_each_install_gets_an_ordinary_command_and_a_link_of_its_own(plane, app, sites):
    asked = ask(plane, app, "cabc", reason="why", vars={"A": "1"})
    assert ([each["customerName"] for each in asked["commands"]], asked["failed"]) == ([*"cab"], [])
    for site, command in zip((sites[2], *sites[:2]), asked["commands"], strict=True):
        (request,) = offered(site)
        assert (request["cmdId"], request["applianceId"]) == (command["cmdId"], site.appliance.id)
        assert (request["name"], request["reason"], request["vars"]) == ("sweep", "why", {"A": "1"})
        linked = expect(plane.http.get(command["link"] + "/command"), 200)
        assert linked["record"]["cmdId"] == command["cmdId"]


def test_a_retry_asks_only_those_who_were_not_asked(plane, app, sites):
    (first,) = ask(plane, app, "b")["commands"]
    sites[1].complete(offered(sites[1])[0])
    again = ask(plane, app, "abc")["commands"]
    assert [each["isNew"] for each in again] == [True, False, True]
    assert again[1]["cmdId"] == first["cmdId"]
    for link in (first["link"], again[1]["link"]):
        expect(plane.http.get(link + "/command"), 200)
    assert len(plane.get("/commands", appName=app)["items"]) == 3


def test_a_run_that_is_long_over_does_not_pass_for_a_new_one(plane, app, sites, monkeypatch):
    ask(plane, app, "ab")
    (request,) = offered(sites[0])
    sites[0].upload(sites[0].complete(request))
    monkeypatch.setattr(fan_out, "_RETRY_WINDOW", timedelta(seconds=-1))
    again = ask(plane, app, "ab")
    assert "Choose another name" in again["failed"][0]["reason"]
    assert [each["customerName"] for each in again["commands"]] == ["b"]


def test_an_outage_midway_loses_no_link_and_says_what_is_not_known(plane, app, sites, monkeypatch):
    lock = locks.lock_free_installs

    def fail_for_the_last(tx, app_name, customers):
        if "c" in customers:
            raise OSError("the disk has gone")
        return lock(tx, app_name, customers)

    monkeypatch.setattr(locks, "lock_free_installs", fail_for_the_last)
    asked = ask(plane, app, "abc")
    assert [each["customerName"] for each in asked["commands"]] == ["a", "b"]
    assert [(each["customerName"], each["mayBeAsked"]) for each in asked["failed"]] == [("c", True)]


def test_the_same_request_twice_at_once_makes_each_command_once(plane, app, sites):
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda _: ask(plane, app, "abc"), range(4)))
    assert all(reply["failed"] == [] for reply in replies)
    assert sum(each["isNew"] for reply in replies for each in reply["commands"]) == 3
    assert [len(offered(site)) for site in sites] == [1, 1, 1]


def test_an_install_that_cannot_take_it_holds_up_no_other(plane, app, sites):
    plane.post("/installs", {"appName": app, "customerName": "unstarted"}, 201)
    sites[0].create(name="sweep", command="something else")
    plane.post(f"/installs/{sites[1].id}/retire")
    cancelled = Install(plane, app, "cancelled")
    cancelled.cancel(cancelled.create(name="sweep", command="df"))
    asked = ask(plane, app, ["a", "b", "no\0body", "unstarted", "cancelled", "c"])
    assert [each["customerName"] for each in asked["commands"]] == ["c"]
    causes = ("already has", "retired", "no install", "not registered", "already has")
    for failure, cause in zip(asked["failed"], causes, strict=True):
        assert cause in failure["reason"]


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"command": None, "template": "missing"}, 404),
        ({"vars": {"A": "\0"}}, 400),
        ({"name": "cmd-" + "0" * 32}, 400),
        ({"customerNames": []}, 400),
        ({"customerNames": ["a"] * 1001}, 400),
    ],
    ids=["template", "value", "name", "no one", "too many"],
)
def test_a_fault_of_the_request_asks_no_one(plane, app, sites, fields, code):
    ask(plane, app, "abc", code, **fields)
    assert plane.get("/commands", appName=app)["items"] == []


def test_a_locked_install_is_asked_last(plane, app, sites, database_kind):
    if database_kind == "sqlite":
        locked = ask(plane, app, "abc")  # One writer at a time: no install can be locked alone.
    else:
        has_lock, may_end = threading.Event(), threading.Event()

        def hold(tx):
            locks.lock_install(tx, sites[0].id)
            has_lock.set()
            may_end.wait(10)

        with ThreadPoolExecutor(2) as pool:
            pool.submit(asyncio.run, plane.database.write(hold))
            has_lock.wait(10)
            asking = pool.submit(ask, plane, app, "abc")
            wait_for(lambda: len(plane.get("/commands", appName=app)["items"]) == 2, "the others")
            may_end.set()
            locked = asking.result()
    assert [each["customerName"] for each in locked["commands"]] == [*"abc"]


def test_each_command_has_its_own_warnings(plane, app, sites):
    sites[0].poll(status=status([sites[0].customer]))
    sites[1].poll(status=status())
    sites[2].fall_silent()
    sound, unpinned, silent = (each["warnings"] for each in ask(plane, app, "abc")["commands"])
    assert (sound, "no pinned key" in unpinned[0], "silent since" in silent[0]) == ([], True, True)
