import json

import pytest

from keyturn.server.notify import targets as limits
from tests.support.receiver import receiving
from tests.support.server import ControlPlane, Install
from tests.support.targets import Targets


@pytest.fixture(scope="module")
def database_kind():
    return "sqlite"


def test_a_target_is_added_tested_listed_and_removed(ops, targets, receiver):
    added = json.loads(ops("notify", "add", "-", "--output", "json", stdin=receiver.url + "\n").out)
    assert added["secret"].startswith("whsec_")
    assert "untried" in ops("notify", "list").out
    assert "answered 200" in ops("notify", "test", added["id"]).out
    receiver.answer = lambda call: 500
    assert "answered 500" in ops("notify", "test", added["id"], status=1).err
    trial = ops("notify", "test", added["id"], "--output", "json", status=1)
    assert json.loads(trial.out)["delivered"] is False

    table, listed = ops("notify", "list").out, ops("notify", "list", "--output", "json").out
    assert all(part in table for part in (f"http://{receiver.address}/***", "failing", "500"))
    assert [target["id"] for target in json.loads(listed)["targets"]] == [added["id"]]
    assert "sesame" not in table + listed
    assert "whsec_" not in table + listed
    ops("notify", "remove", added["id"])
    assert "no target with that id" in ops("notify", "test", added["id"], status=2).err
    assert "no targets" in ops("notify", "list").err


def test_bad_input_adds_nothing_and_quotes_no_token(ops, plane, targets, receiver):
    for app in ("one", "two"):
        Install(plane, app, "twice")
    for arguments, words in [
        ([receiver.url, "--with-link"], "needs --customer-name"),
        ([receiver.url, "--customer-name", "nobody"], "nobody has no install"),
        ([receiver.url, "--customer-name", "twice"], "Name one with --app-name"),
        ([receiver.url, "--event", "released"], "command.released"),
        ([receiver.url + "\r\nX: y"], "not a URL"),
        ([receiver.url + "a" * 2000], "at most 2000"),
        (["sesame"], "not a URL"),
        ([f"http://me:sesame@{receiver.address}"], "no password"),
    ]:
        said = ops("notify", "add", *arguments, status=2).err
        assert words in said
        assert "sesame" not in said
    assert "not a target's id" in ops("notify", "remove", "../installs", status=2).err
    assert targets.all() == []


@pytest.mark.parametrize("limit", ["TARGETS", "TARGETS_OF_AN_INSTALL", "TARGETS_OF_THE_VENDOR"])
def test_targets_have_limits(ops, site, targets, receiver, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    flags = [] if limit == "TARGETS_OF_THE_VENDOR" else site.flags
    assert "whsec_" in ops("notify", "add", receiver.url, *flags).out
    assert "the limit" in ops("notify", "add", receiver.url, *flags, status=1).err
    assert len(targets.all()) == 1


def test_without_the_setting_nothing_reaches_loopback(tmp_path):
    with ControlPlane(tmp_path) as plane, receiving() as receiver:
        targets = Targets(plane)
        assert "KEYTURN_NOTIFY_ALLOW" in targets.add(receiver.url, 409)["detail"]
        by_name = targets.add(f"http://localhost:{receiver.server_port}")
        assert "KEYTURN_NOTIFY_ALLOW" in targets.test(by_name)["detail"]
        assert receiver.connections == 0
