"""Retries, links, and the end of every pile."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import func, select, update

from keyturn.server.api.instrumentation import REGISTRY
from keyturn.server.db.schema import OutboxRow, Row, TargetRow
from keyturn.server.fleet import access_tokens
from keyturn.server.notify import backlog, dispatcher, message_links
from tests.support.processes import wait_for
from tests.support.receiver import HANG, receiving
from tests.support.server import expect


@pytest.fixture
def no_waits(monkeypatch):
    monkeypatch.setattr(backlog, "delay_after", lambda *_: timedelta())


@pytest.fixture
def long_waits(monkeypatch):
    monkeypatch.setattr(backlog, "delay_after", lambda *_: timedelta(hours=1))


def attempts(result):
    labels = {"channel": "webhook", "result": result}
    return REGISTRY.get_sample_value("keyturn_server_notification_attempts_total", labels) or 0


def links_of(plane, request):
    return asyncio.run(plane.database.read(access_tokens.count_valid, "link", request["cmdId"]))


def test_retries_have_one_id_and_one_link_which_the_database_lacks(
    plane, site, targets, receiver, no_waits
):
    target = targets.add(receiver.url, withLink=True, **site.names)
    before = attempts("failed"), attempts("delivered")
    stored = []

    def answer(call):
        def everything(tx):
            return [tx.execute(select(table)).all() for table in Row.metadata.tables.values()]

        stored.append(repr(asyncio.run(plane.database.read(everything))))
        return [500, 302, 404, 204][len(receiver.calls)]

    receiver.answer = answer
    request = site.create()
    targets.drain()

    assert len(receiver.calls) == 4
    assert len({(call.id, call.body) for call in receiver.calls}) == 1
    link = receiver.calls[0].json["data"]["link"]
    expect(plane.http.get(link + "/command"), 200)
    assert links_of(plane, request) == 2
    assert request["cmdId"] in stored[-1]
    assert link.rpartition("_")[2] not in "".join(stored)
    assert (attempts("failed"), attempts("delivered")) == (before[0] + 3, before[1] + 1)
    view = targets.view(target)
    assert (view["failing"], view["lastFailure"]) == (False, "the target answered 404.")


def test_replicas_that_forget_a_link_do_not_use_up_the_commands_links(
    plane, site, targets, receiver, no_waits, monkeypatch
):
    monkeypatch.setattr(dispatcher, "_REMEMBERED_LINKS", 0)
    targets.add(receiver.url, withLink=True, **site.names)
    receiver.answer = lambda call: 500 if len(receiver.calls) < 5 else 200
    request = site.create()
    targets.drain()
    assert links_of(plane, request) == 1 + message_links.LINKS_PER_MESSAGE
    for link in (site.links[request["cmdId"]], receiver.calls[-1].json["data"]["link"]):
        expect(plane.http.get(link + "/command"), 200)


def test_a_link_that_the_vendor_has_revoked_is_not_sent_again(
    plane, site, targets, receiver, long_waits
):
    target = targets.add(receiver.url, withLink=True, **site.names)
    receiver.answer = lambda call: 200 if receiver.calls else 500
    request = site.create()
    wait_for(lambda: targets.view(target)["failing"])
    plane.post(f"/commands/{request['cmdId']}/link")
    assert targets.test(target)["delivered"]
    first, _test, second = receiver.wait(3)
    expect(plane.http.get(first.json["data"]["link"] + "/command"), 410)
    expect(plane.http.get(second.json["data"]["link"] + "/command"), 200)


def test_a_hanging_target_and_an_indigestible_message_hold_up_nothing_else(
    site, targets, receiver, monkeypatch
):
    def only_messages_wait(_failures, longest_seconds):
        return timedelta(hours=longest_seconds == backlog._LONGEST_RETRY_SECONDS)

    monkeypatch.setattr(backlog, "delay_after", only_messages_wait)
    receiver.answer = lambda call: 400 if call.json["data"]["commandName"] == "bad" else 200
    with receiving() as hanging:
        hanging.answer = lambda call: HANG
        stuck = targets.add(hanging.url)
        target = targets.add(receiver.url)
        site.create(name="bad")
        hanging.wait(1)
        site.create(name="good")
        assert [call.status for call in receiver.wait(2)] == [400, 200]
        wait_for(lambda: targets.view(target)["backlog"] == 1)
        view = targets.view(stuck)
        assert (len(hanging.calls), view["backlog"], view["lastFailure"]) == (1, 2, None)
        wait_for(lambda: REGISTRY.get_sample_value("keyturn_server_notification_backlog") == 3)
        assert targets.remove(stuck)["backlog"] == 2


def test_410_switches_a_target_off_until_a_test_succeeds(site, targets, receiver):
    target = targets.add(receiver.url)
    receiver.answer = lambda call: 410
    site.create()
    wait_for(lambda: not targets.view(target)["active"])
    site.create()
    view = targets.view(target)
    assert (view["backlog"], view["dropped"]) == (0, 1)
    receiver.answer = lambda call: 200
    assert targets.test(target)["delivered"]
    site.create()
    targets.drain()
    assert receiver.types() == ["command.created", "notification.test", "command.created"]


def test_a_dead_target_is_paused_and_its_oldest_messages_are_given_up(
    plane, site, targets, receiver, long_waits, monkeypatch
):
    monkeypatch.setattr(backlog, "MESSAGES_PER_TARGET", 3)
    target = targets.add(receiver.url)
    receiver.answer = lambda call: 503
    site.create(name="over-the-limit")
    wait_for(lambda: targets.view(target)["failing"])
    old = site.create(name="too-old")
    site.create(name="kept")
    assert len(receiver.calls) == 1

    now = datetime.now(UTC)
    rows = asyncio.run(plane.database.read(lambda tx: tx.scalars(select(OutboxRow)).all()))
    (old_id,) = (row.id for row in rows if old["cmdId"].encode() in row.event)
    long_ago = now - timedelta(days=3, minutes=1)
    targets.execute(update(OutboxRow).filter_by(id=old_id).values(created_at=long_ago))
    receiver.answer = lambda call: 200
    site.create(name="kept-too")
    targets.execute(update(TargetRow).values(not_before=now))
    targets.drain()
    names = [call.json["data"]["commandName"] for call in receiver.calls[1:]]
    assert (names, targets.view(target)["dropped"]) == (["kept", "kept-too"], 2)


def test_messages_that_have_lost_their_target_are_removed(
    plane, site, targets, receiver, long_waits
):
    receiver.answer = lambda call: 503
    both = [targets.add(receiver.url) for _ in range(2)]
    site.create()
    wait_for(lambda: all(target["failing"] for target in targets.all()))
    targets.execute(update(OutboxRow).filter_by(target_id=both[0]["id"]).values(target_id="gone"))
    asyncio.run(plane.database.write(backlog.remove_strays))
    count = plane.database.read(lambda tx: tx.scalar(select(func.count(OutboxRow.id))))
    assert (asyncio.run(count), targets.view(both[1])["backlog"]) == (1, 1)


def test_waits_double_up_to_their_limit_and_are_spread():
    for failures, most in [(1, 2), (5, 32), (12, 3600), (10**6, 3600)]:
        waits = {backlog.delay_after(failures, 3600).total_seconds() for _ in range(100)}
        assert 0.75 * most <= min(waits) <= max(waits) <= most
    assert len(waits) > 1
