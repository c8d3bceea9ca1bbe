"""Section 12: the view and the questions."""

from datetime import timedelta

import pytest

from keyturn.protocol import limits, names
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.questions import Question, read_questions, write_questions
from keyturn.protocol.view import View, read_view, write_view
from tests.support import parties, views

APPLIANCE = parties.Appliance()
REQUEST = parties.request(APPLIANCE.id, parties.template())


def view_with(**fields):
    return View.from_value(views.view_of(APPLIANCE, **fields))


def test_a_view_that_another_implementation_signed_is_read():
    value = views.view_of(APPLIANCE, commands=[views.listed(REQUEST)], later="a newer field")
    view = read_view(views.signed(value, APPLIANCE), APPLIANCE.fingerprint)
    assert view.name_of(REQUEST["cmdId"]) == REQUEST["name"]
    assert view.name_of(unlisted := parties.new_id("cmd")) == unlisted


def test_a_written_view_verifies_under_the_appliances_key():
    data = write_view(view_with(), SigningKey.from_pem(APPLIANCE.private_pem))
    assert data.startswith(views.FORMAT)
    APPLIANCE.key.public_key().verify(data[-64:], data[:-64])


def forgeries():
    value, other = views.view_of(APPLIANCE), parties.Appliance()
    sound = views.signed(value, APPLIANCE)
    yield "changed", sound.replace(b'"stopped": false', b'"stopped": true ')
    yield "signed by another key", views.signed(value, other)
    yield "another appliance's", views.signed(views.view_of(other), other)
    yield "another format", sound.replace(b"view 1", b"view 2")
    yield "cut short", sound[:-1]
    yield "empty", b""
    yield "too large", views.signed(value | {"version": "x" * limits.VIEW_BYTES}, APPLIANCE)


@pytest.mark.parametrize("data", [pytest.param(data, id=name) for name, data in forgeries()])
def test_a_view_that_the_appliance_did_not_sign_is_refused(data):
    with pytest.raises(Malformed):
        read_view(data, APPLIANCE.fingerprint)


@pytest.mark.parametrize(("age", "is_alive"), [(0, 1), (70, 1), (71, 0), (-300, 1), (-301, 0)])
def test_an_agent_is_alive_until_it_has_missed_two_signs_of_life(age, is_alive):
    view = view_with()
    assert view.is_alive(view.written_at + timedelta(seconds=age)) == is_alive


def test_an_agent_that_has_stopped_is_not_alive():
    view = view_with(stopped=True)
    assert not view.is_alive(view.written_at)


def test_the_quorum_is_unknown_without_a_readable_policy():
    assert view_with().quorum_for("Admin") == 1
    assert view_with(trust=None).quorum_for("Admin") is None
    assert view_with(trust={"pins": [], "policy": None, "warnings": []}).quorum_for("Admin") is None


def test_questions_are_lines_and_anything_else_is_passed_over():
    cmd_id = parties.new_id("cmd")
    data = f"{'a' * 32}\r\nnonsense\n{'b' * 32} {cmd_id}\n{'c' * 32} other\n".encode() + b"\xff"
    questions = (Question("a" * 32), Question("b" * 32, cmd_id))
    assert read_questions(data) == questions
    assert write_questions(questions) == f"{'a' * 32}\n{'b' * 32} {cmd_id}\n".encode()


def test_only_the_newest_questions_count():
    many = [Question(f"{number:032x}") for number in range(limits.QUESTIONS + 3)]
    assert read_questions("\n".join(each.nonce for each in many).encode()) == tuple(many[3:])
    assert len(write_questions(many).splitlines()) == limits.QUESTIONS


def test_a_view_is_named_by_its_keys_digest():
    assert names.view(f"sha256:{'a' * 64}") == f"view/{'a' * 64}"
