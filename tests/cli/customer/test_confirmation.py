"""Only a view that the agent signed after a stop was written confirms it."""

import json
import threading
from contextlib import contextmanager, suppress

import pytest

from keyturn.customer import asking
from tests.support import parties, views

CONFIRMED, NOT_CONFIRMED = "Your agent has confirmed", "NOT confirmed"
PAUSED = {"paused": True, "maxTier": "Admin", "quorum": dict.fromkeys(views.TIERS, 1)}


@pytest.fixture(autouse=True)
def short_wait(monkeypatch):
    monkeypatch.setattr(asking, "usual_wait", lambda _: 1)


def paused_view(appliance, **fields):
    return views.view_of(
        appliance, **{"trust": {"pins": [], "policy": PAUSED, "warnings": []}} | fields
    )


@contextmanager
def answering(desk, appliance, signer=None, **fields):
    """Something that reads the vault, and answers each question in this appliance's name."""
    done = threading.Event()

    def answer():
        while not done.wait(0.02):
            with suppress(FileNotFoundError):
                lines = (desk.vault / "trust/questions").read_text().splitlines()
                answers = [{"nonce": line[:32], "knowsSubject": True} for line in lines]
                view = paused_view(appliance, answers=answers, **fields)
                views.save(desk.store, appliance, view, signer)

    (thread := threading.Thread(target=answer)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def pause(desk, *flags):
    done = desk.keyturn("pause", *flags, "--output", "json")
    fields = json.loads(done.out)
    assert json.loads(desk.trust()["policy"])["paused"]
    assert (CONFIRMED in done.err, NOT_CONFIRMED in done.err) == (
        fields["confirmed"],
        not fields["confirmed"],
    )
    assert "questions" not in desk.trust()
    return fields["whyNotConfirmed"]


def test_the_agents_answer_confirms(desk, monkeypatch):
    monkeypatch.setattr(asking, "usual_wait", lambda _: 20)
    views.save(desk.store, desk.appliance, views.view_of(desk.appliance))
    with answering(desk, desk.appliance):
        assert pause(desk) is None


def test_with_no_status_the_answer_comes_without_a_question(desk, monkeypatch):
    monkeypatch.delattr(asking, "ask")
    assert "holds no status" in pause(desk)
    assert "holds no status" in pause(desk, "--store", desk.store.parent / "nowhere")
    assert pause(desk, "--store", "nonsense:")
    assert NOT_CONFIRMED in desk.keyturn("pause", "--confirm", status=1).out
    assert NOT_CONFIRMED in desk.keyturn("revoke", desk.cmd_id, "--confirm", status=1).out
    assert NOT_CONFIRMED in desk.keyturn("key", "unpin", "mine", "--confirm", status=1).out
    assert desk.trust().keys() == {"policy", f"revoked/{desk.cmd_id}"}


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({}, "has not answered"),
        ({"writtenAt": parties.stamp(hours=-1)}, "no sign of life since"),
        ({"writtenAt": parties.stamp(hours=1)}, "clock"),
        ({"stopped": True}, "stopped at"),
    ],
)
def test_a_status_from_before_confirms_nothing_though_it_says_paused(desk, fields, said):
    earlier = [{"nonce": "0" * 32, "knowsSubject": True}]
    views.save(desk.store, desk.appliance, paused_view(desk.appliance, answers=earlier, **fields))
    assert said in pause(desk)


def test_an_answer_that_another_key_signed_confirms_nothing(desk):
    views.save(desk.store, desk.appliance, views.view_of(desk.appliance))
    with answering(desk, desk.appliance, signer=parties.Appliance()):
        assert pause(desk)
        assert "does not verify" in pause(desk)


def test_a_status_of_an_appliance_that_has_no_log_here_confirms_nothing(desk):
    forger = parties.Appliance()
    views.save(desk.store, forger, paused_view(forger))
    with answering(desk, forger):
        assert "belongs to no log" in pause(desk)


def test_after_connect_not_even_a_forger_with_a_log_of_its_own_is_believed(desk, monkeypatch):
    agent, forger = desk.appliance, parties.Appliance()
    views.save(desk.store, agent, views.view_of(agent, writtenAt=parties.stamp(hours=-1)))
    desk.save_profile(applianceKey=agent.fingerprint)
    desk.appliance = forger
    desk.save_log()
    views.save(desk.store, forger, paused_view(forger))
    with answering(desk, forger):
        assert "no sign of life" in pause(desk)
    status = json.loads(desk.keyturn("status", "--output", "json").out)
    assert (status["alive"], "another key" in status["warnings"][1]) == (False, True)


def test_an_answer_that_shows_no_pause_confirms_nothing(desk, monkeypatch):
    monkeypatch.setattr(asking, "usual_wait", lambda _: 2)
    views.save(desk.store, desk.appliance, views.view_of(desk.appliance))
    with answering(desk, desk.appliance, trust=views.view_of(desk.appliance)["trust"]):
        assert pause(desk)


def test_a_command_that_still_runs_is_not_confirmed_though_it_is_not_listed(desk):
    views.save(desk.store, desk.appliance, views.view_of(desk.appliance))
    with answering(desk, desk.appliance, running=[desk.cmd_id]):
        assert CONFIRMED not in desk.keyturn("revoke", desk.cmd_id).out


def test_another_appliance_cannot_confirm_a_rejection(desk):
    desk.record = desk.view()["record"]
    desk.appliance = other = parties.Appliance()
    desk.save_log()
    views.save(desk.store, other, views.view_of(other))
    with answering(desk, other):
        said = desk.keyturn("reject", desk.link, "--yes").out
    assert (NOT_CONFIRMED in said, CONFIRMED in said) == (True, False)


def test_a_second_command_of_the_same_name_cannot_block_a_revocation(desk):
    first = desk.request
    desk.ask()
    commands = [views.listed(first, "running"), views.listed(desk.request)]
    views.save(desk.store, desk.appliance, views.view_of(desk.appliance, commands=commands))
    assert "vendor chooses names" in desk.keyturn("revoke", "check").err
    assert {f"revoked/{first['cmdId']}", f"revoked/{desk.cmd_id}"} <= desk.trust().keys()


def test_the_vendors_word_that_a_command_is_cancelled_is_no_promise(desk):
    request = parties.b64(parties.canonical(desk.request))
    commands = [views.listed(desk.request, request=request, code="cancelled")]
    views.save(desk.store, desk.appliance, views.view_of(desk.appliance, commands=commands))
    said = desk.refused("review", "check", "--wait")
    assert (f"keyturn revoke {desk.cmd_id}" in said, "will not" in said) == (True, False)
