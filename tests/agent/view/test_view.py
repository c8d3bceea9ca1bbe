"""What the agent writes in its view, and when. It is stepped by hand, on virtual time."""

import base64
import json
import os

import pytest

from keyturn.agent.observe import metrics
from keyturn.agent.view import writer
from keyturn.agent.view.contents import Contents
from keyturn.protocol import limits
from keyturn.store import StoreUnavailable
from keyturn.vault import VaultUnavailable
from tests.support import parties, views
from tests.support.parties import Customer, item

NONCE = "a" * 32


def refreshed(lab, worker):
    worker.parts.view_writer.refresh()
    return views.read(lab.store)


def settled(lab, worker):
    return refreshed(lab, worker.settle())


def stages(view):
    return {each["cmdId"]: (each["stage"], each["code"]) for each in view["commands"]}


@pytest.fixture
def as_in_s3(monkeypatch):
    monkeypatch.setattr(writer, "_IN_DIRECTORY", writer._IN_S3)


@pytest.fixture
def writes(worker):
    """The size of each view that is written from now on."""
    sizes = []

    def write(real, name, data):
        sizes.extend([len(data)] * name.startswith("view/"))
        return real(name, data)

    worker.store.instead["write"] = write
    return sizes


def test_a_command_is_listed_at_each_stage_until_it_is_released(lab, worker):
    request = lab.request("wait")
    cmd_id = request["cmdId"]
    lab.plane.put(item(request))
    (waiting,) = settled(lab, worker)["commands"]
    assert (waiting["stage"], waiting["code"]) == ("approval", "awaiting-approval")
    assert json.loads(base64.b64decode(waiting["request"])) == request

    lab.plane.put(item(request, lab.customer.approve(request)))
    assert stages(settled(lab, worker)) == {cmd_id: ("running", None)}
    worker.runner.finish()
    worker.let_runs_end()
    assert stages(settled(lab, worker)) == {cmd_id: ("release", "awaiting-release")}
    lab.plane.put(item(request, lab.release(request)))
    assert settled(lab, worker)["commands"] == []


def test_output_stays_listed_as_approved_whatever_the_control_plane_then_says(lab, worker):
    request = lab.submit()
    worker.settle()
    lab.plane.put(item(request | {"name": "something harmless"}))
    assert [each["name"] for each in settled(lab, worker)["commands"]] == ["check"]
    lab.plane.put(item(request, closed=True))
    (found,) = settled(lab, lab.worker())["commands"]
    assert (found["name"], found["stage"], found["approvalSeq"]) == ("check", "release", 1)


def test_a_request_that_can_never_run_here_is_not_listed(lab, worker):
    elsewhere = lab.request() | {"applianceId": parties.new_id("appliance")}
    expired = lab.request() | {"createdAt": parties.stamp(days=-2)}
    expired["expiresAt"] = parties.stamp(days=-1)
    lab.plane.put(item(elsewhere), item(expired), item(lab.request()) | {"request": "e30="})
    view = settled(lab, worker)
    assert (view["commands"], view["omitted"]) == ([], 0)


def test_the_view_says_how_many_keys_have_signed_and_what_each_tier_gets(lab):
    role = "arn:aws:iam::123456789012:role/reader"
    worker = lab.worker(aws_roles=f"ReadOnly={role}").settle()
    lab.write("pins/second", Customer().pem)
    lab.set_policy(quorum={"ReadOnly": 2})
    lab.submit()
    view = settled(lab, worker)
    assert view["commands"][0]["signers"] == [lab.customer.fingerprint]
    assert view["trust"]["policy"]["quorum"]["ReadOnly"] == 2
    assert view["tiers"]["ReadOnly"] == {"allowed": True, "awsRole": role, "serviceAccount": None}
    assert not view["tiers"]["Admin"]["allowed"]


@pytest.mark.parametrize(("count", "size"), [(1000, 10), (60, 200_000)])
def test_a_flood_cannot_make_the_view_outgrow_its_bound(lab, worker, writes, count, size):
    ran = lab.submit()
    worker.settle()
    lab.set_policy(quorum={"ReadOnly": 2})
    half_signed = lab.submit()
    flood = (lab.request("#" * size) | {"requestedBy": "\u202e" * 100} for _ in range(count - 2))
    lab.plane.put(*map(item, flood))
    view = settled(lab, worker)
    assert 0 < max(writes) <= limits.VIEW_BYTES
    assert len(view["commands"]) <= limits.VIEW_COMMANDS + 1
    assert len(view["commands"]) + view["omitted"] == count
    assert {ran["cmdId"], half_signed["cmdId"]} <= stages(view).keys()


def test_endless_changes_are_rate_limited_and_hold_no_answer_back(lab, as_in_s3, worker, writes):
    toggled = lab.request()
    lab.plane.put(item(lab.request("#" * 100_000)))
    lab.write("questions", f"{'b' * 32} {toggled['cmdId']}".encode())
    for number in range(80):
        lab.plane.put(item(toggled, closed=number % 2 == 0))
        lab.clock.advance(0.25)
        settled(lab, worker)
    assert sum(writes) <= (60 + 20 + 6) * 64 * limits.KIB
    lab.write("questions", NONCE.encode())
    for _ in range(2):
        view = settled(lab, worker)
    assert [each["nonce"] for each in view["answers"]] == [NONCE]


def test_an_idle_agent_writes_once_in_six_intervals(lab, worker, writes):
    for _ in range(60):
        worker.cycle()
        refreshed(lab, worker)
        lab.clock.advance(5)
    assert len(writes) == 10


def test_a_question_is_answered_only_after_a_whole_cycle_that_began_later(lab, worker):
    known, unknown = lab.request(), parties.new_id("cmd")
    lab.plane.put(item(known), item(known) | {"cmdId": unknown})
    worker.settle()
    lab.write("questions", f"{NONCE} {known['cmdId']}\n{'b' * 32} {unknown}\n".encode())
    worker.cycle()
    assert refreshed(lab, worker)["answers"] == []
    assert refreshed(lab, worker)["answers"] == []
    worker.cycle()
    assert refreshed(lab, worker)["answers"] == [
        {"nonce": NONCE, "knowsSubject": True},
        {"nonce": "b" * 32, "knowsSubject": False},
    ]


def test_an_agent_that_cannot_read_its_vault_answers_nothing(lab, worker):
    lab.write("questions", NONCE.encode())
    worker.cycle()
    refreshed(lab, worker)
    worker.vault.fail(VaultUnavailable("it is away."), "read_trust_if_short", "read_entries")
    with pytest.raises(VaultUnavailable):
        worker.cycle()
    view = refreshed(lab, worker)
    assert (view["answers"], view["trust"]) == ([], None)


def test_an_unused_grants_terms_outlast_its_command_and_a_restart(lab, worker):
    request = lab.request()
    lab.set_policy(paused=True)
    grant = lab.grant(request)
    lab.plane.put(item(request, grant, lab.customer.grant(request)))
    settled(lab, worker)
    lab.plane.put(item(request, closed=True))
    assert settled(lab, lab.worker())["grants"] == [{"envelope": grant, "tier": "ReadOnly"}]


def test_the_agent_works_on_when_the_view_cannot_be_written(lab, worker):
    def write(real, name, data):
        if name.startswith("view/"):
            raise StoreUnavailable("access is denied.")
        return real(name, data)

    worker.store.instead["write"] = write
    request = lab.submit()
    assert settled(lab, worker) is None
    assert lab.statement("outputIntegrity", request)
    assert metrics.VIEW_FAILING.collect()[0].samples[0].value == 1
    del worker.store.instead["write"]
    lab.clock.advance(30)
    assert settled(lab, worker)
    assert metrics.VIEW_FAILING.collect()[0].samples[0].value == 0


def test_no_name_in_the_vault_and_no_bug_of_the_views_fails_the_agent(lab, worker, monkeypatch):
    lab.write(os.fsdecode(b"pins/caf\xe9"), Customer().pem)
    assert "caf<U+DCE9>" in settled(lab, worker)["trust"]["warnings"][0]
    monkeypatch.setattr(Contents, "make", None)
    refreshed(lab, worker)
    assert metrics.VIEW_FAILING.collect()[0].samples[0].value == 1


def test_no_decision_rests_on_the_view(lab, worker):
    request = lab.request()
    lab.plane.put(item(request))
    view = settled(lab, worker)
    view["commands"][0] |= {"stage": "running", "signers": [lab.customer.fingerprint]}
    (path,) = lab.store.glob("view/*")
    path.write_bytes(views.signed(view, Customer()))
    assert stages(settled(lab, lab.worker()))[request["cmdId"]][0] == "approval"
    assert lab.runs() == 0


def test_a_stopping_agent_says_so_unless_its_successor_has_written(lab, worker):
    settled(lab, worker)
    successor = lab.worker()
    settled(lab, successor)
    worker.parts.view_writer.note_stopped()
    assert not views.read(lab.store)["stopped"]
    successor.parts.view_writer.note_stopped()
    assert settled(lab, successor)["stopped"]
