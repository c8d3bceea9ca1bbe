"""Which events are raised, and who gets them."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import event, update
from standardwebhooks import Webhook, WebhookVerificationError

from keyturn.errors import Refused
from keyturn.server.commands import lifecycle
from keyturn.server.db.schema import ApplianceRow, CommandRow
from keyturn.server.fleet.appliances import SILENCE
from keyturn.server.notify import silence
from tests.support.parties import Appliance, Output
from tests.support.receiver import receiving
from tests.support.server import Install, expect

LIFE = ["command.created", "command.approved", "command.awaiting_release", "command.released"]


def test_a_whole_life_in_one_push_is_told_once_in_signed_messages(site, targets, receiver):
    target = targets.add(receiver.url)
    request = site.create(name="look")
    output, appliance = Output(request["cmdId"], stdout=b"private"), site.appliance
    appliance.command_approval(request, site.customer.approve(request))
    appliance.output_integrity(request, output)
    appliance.output_approval(
        request, output, site.customer.release(request, output.release_sha256)
    )
    site.push()
    site.push()
    site.upload(output)
    targets.drain()

    assert receiver.types() == LIFE
    assert len({call.id for call in receiver.calls}) == len(LIFE)
    for call in receiver.calls:
        body = Webhook(target["secret"]).verify(call.body, call.headers)
        assert set(body) == {"type", "timestamp", "data"}
        assert body["data"] == site.names | {
            "installId": site.id,
            "cmdId": request["cmdId"],
            "commandName": "look",
            "templateName": request["template"]["name"],
            "tier": request["template"]["tier"],
            "requestedBy": "on-call",
        }
    with pytest.raises(WebhookVerificationError):
        Webhook(targets.add(receiver.url)["secret"]).verify(call.body, call.headers)


def test_each_other_ending_is_told_once(plane, site, targets, receiver):
    targets.add(receiver.url, events=["command.rejected", "command.withheld", "command.expired"])
    declined, withheld, expired, cancelled = (site.create() for _ in range(4))
    asyncio.run(plane.database.write(lifecycle.decline, declined["cmdId"]))
    rejection = site.customer.reject(declined)
    site.push([site.appliance.command_approval(declined, rejection, decision="reject")])
    site.start(withheld)
    site.release(withheld, site.finish(withheld), "reject")
    site.cancel(cancelled)
    overdue = update(CommandRow).filter_by(cmd_id=expired["cmdId"])
    targets.execute(overdue.values(expires_at=CommandRow.created_at))
    receiver.wait(3)
    targets.drain()
    assert [(call.json["type"], call.json["data"]["cmdId"]) for call in receiver.calls] == [
        ("command.rejected", declined["cmdId"]),
        ("command.withheld", withheld["cmdId"]),
        ("command.expired", expired["cmdId"]),
    ]


def test_a_transaction_that_fails_tells_nothing(plane, site, targets, receiver):
    request = site.create()
    targets.add(receiver.url)

    def decline_and_fail(tx):
        lifecycle.decline(tx, request["cmdId"])
        raise Refused("no")

    with pytest.raises(Refused):
        asyncio.run(plane.database.write(decline_and_fail))
    targets.drain()
    assert receiver.calls == []


def test_a_fan_out_is_one_write_and_a_contact_hears_only_of_their_own(plane, targets, receiver):
    sites = [Install(plane, "fleet") for _ in range(3)]
    namesake = Install(plane, "other", sites[0].names["customerName"])
    customers = [site.names["customerName"] for site in sites]
    statements = []

    @event.listens_for(plane.database._backend.write_engine, "before_cursor_execute")
    def note(_connection, _cursor, statement, *_):
        if statement.startswith(("SELECT targets.id \n", "INSERT INTO outbox")):
            statements.append(statement.split()[0])

    def ask(name):
        asked = {"appName": "fleet", "customerNames": customers, "name": name, "command": "id"}
        plane.post("/fan-outs", asked)

    ask("unheard")
    assert statements == ["SELECT"]
    with receiving() as contact:
        targets.add(receiver.url, appName="fleet")
        targets.add(contact.url, withLink=True, **sites[0].names)
        ask("heard")
        assert statements == ["SELECT", "SELECT", "INSERT"]
        ask("heard")
        namesake.create()
        targets.drain()
    told = [call.json["data"] for call in receiver.calls]
    assert sorted(data["installId"] for data in told) == sorted(site.id for site in sites)
    assert not any("link" in data for data in told)
    (data,) = (call.json["data"] for call in contact.calls)
    assert data["installId"] == sites[0].id
    assert data["cmdId"] in str(expect(plane.http.get(data["link"] + "/command"), 200))


def test_a_new_key_is_told_and_the_first_or_the_same_one_is_not(plane, targets, receiver):
    targets.add(receiver.url, events=["install.key_changed"])
    site = Install(plane)
    site.push(appliance=Appliance(site.id, site.appliance.key))
    new = Appliance(site.id)
    site.push(appliance=new)
    site.push(appliance=new)
    targets.drain()
    (data,) = (call.json["data"] for call in receiver.calls)
    assert data["fingerprint"] == new.fingerprint
    assert data["previousFingerprint"] == site.appliance.fingerprint


def test_a_silence_is_told_once_and_not_blamed_on_an_agent_that_could_not_be_heard(
    plane, targets, receiver, monkeypatch
):
    # So that a few checks span the silence.
    monkeypatch.setattr(silence, "CHECK_SECONDS", 100)
    silent, retired, _alive = (Install(plane, "quiet") for _ in range(3))
    targets.add(receiver.url, appName="quiet")
    silent.fall_silent()
    retired.fall_silent()
    plane.post(f"/installs/{retired.id}/retire")
    now = [0]
    watch = silence.SilenceWatch(plane.database, lambda: now[0])

    def told_after(seconds):
        now[0] += seconds
        asyncio.run(watch.check())
        targets.drain()
        return [call.json["data"]["installId"] for call in receiver.calls]

    assert told_after(SILENCE.total_seconds() - 1) == []
    assert told_after(3600) == []  # The server stood still for that hour.
    assert told_after(SILENCE.total_seconds() + 1) == [silent.id]
    assert told_after(10) == [silent.id]
    heard_again = datetime.now(UTC) - timedelta(minutes=5)
    targets.execute(
        update(ApplianceRow).filter_by(install_id=silent.id).values(polled_at=heard_again)
    )
    assert told_after(10) == [silent.id] * 2
    first, second = receiver.calls
    assert first.id != second.id
    assert second.json["data"]["silentSince"] == plane.get(f"/installs/{silent.id}")["silentSince"]
