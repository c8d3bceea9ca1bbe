"""Whatever it is given, each parser returns a value or raises Malformed."""

import json

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given, settings
from hypothesis import strategies as st

from keyturn.protocol import wire
from keyturn.protocol.encoding import Malformed, load_json
from keyturn.protocol.envelope import Envelope, open_consent, open_log_statement
from keyturn.protocol.link import LinkView
from keyturn.protocol.log import Entry, open_entry
from keyturn.protocol.output import read_payloads
from keyturn.protocol.pins import read_pin
from keyturn.protocol.policy import read_policy
from keyturn.protocol.record import Record
from keyturn.protocol.request import read_request
from keyturn.rules.offer import read_offer
from tests.support import parties
from tests.support.mutations import damaged, value_or_none, with_each_odd_value
from tests.support.parties import b64, canonical, statement_of

CUSTOMER = parties.Customer(Ed25519PrivateKey.from_private_bytes(bytes(32)))
APPLIANCE = parties.Appliance()
TEMPLATE = parties.template(variables={"A": parties.variable("a+")}, dataAccess=["logs"])
REQUEST = parties.request(APPLIANCE.id, TEMPLATE, vars={"A": "a"})
OUTPUT = parties.Output(REQUEST["cmdId"])
GRANT = CUSTOMER.grant(REQUEST, constraints={"A": "a"})
APPROVAL = APPLIANCE.command_approval(REQUEST, GRANT)
INTEGRITY = APPLIANCE.output_integrity(REQUEST, OUTPUT)
DISCLOSURE = APPLIANCE.output_approval(REQUEST, OUTPUT, GRANT)
RECORD = {
    "format": 1,
    "cmdId": REQUEST["cmdId"],
    "state": "Submitted",
    "request": b64(canonical(REQUEST)),
    "entries": APPLIANCE.entries[:1],
}
VERDICT = {"cmdId": REQUEST["cmdId"], "code": "paused", "consents": ["grant-expired"]}
POLL = {
    "applianceId": APPLIANCE.id,
    "cursor": 0,
    "wait": 5,
    "status": {
        "version": "1",
        "vault": "file:///v",
        "store": "file:///s",
        "pins": [{"name": "a", "fingerprint": CUSTOMER.fingerprint}],
        "grants": [parties.new_id("grant")],
        "verdicts": [VERDICT],
    },
}


def signed_by(signer, opener):
    """A bad statement with a good signature, so that it is the statement that is tested."""
    return lambda payload: opener(Envelope.from_value(signer.sign_bytes(payload)))


read_statement = signed_by(APPLIANCE, open_log_statement)
JSON = {
    "json": (load_json, {"a": [1, "b"]}),
    "envelope": (lambda data: open_consent(Envelope.from_json(data)), GRANT),
    "grant": (signed_by(CUSTOMER, open_consent), statement_of(GRANT)),
    "integrity": (read_statement, statement_of(INTEGRITY["statement"])),
    "release": (read_statement, statement_of(DISCLOSURE["statement"])),
    "request": (read_request, REQUEST),
    "policy": (read_policy, {"paused": False, "maxTier": "Admin", "quorum": {"Admin": 2}}),
    "offer": (lambda data: read_offer(load_json(data)), parties.item(REQUEST, GRANT)),
    "entry": (lambda data: open_entry(Entry.from_json(data)), APPROVAL),
    "record": (lambda data: Record.from_json(data).to_json(), RECORD),
    "poll": (lambda data: wire.Poll.from_json(data).to_json(), POLL),
}
BYTES = {name: (parser, canonical(value)) for name, (parser, value) in JSON.items()} | {
    "payloads": (read_payloads, OUTPUT.joined),
    "PEM pin": (read_pin, CUSTOMER.pem),
    "DER pin": (read_pin, CUSTOMER.der),
}


@pytest.mark.parametrize("kind", JSON)
def test_an_odd_value_in_any_place(kind):
    parser, valid = JSON[kind]
    assert parser(canonical(valid))
    results = [value_or_none(parser, data) for data in with_each_odd_value(valid)]
    assert None in results


@pytest.mark.parametrize("kind", BYTES)
@settings(max_examples=60)
@given(st.data())
def test_damaged_or_arbitrary_bytes(kind, data):
    parser, valid = BYTES[kind]
    assert parser(valid)
    value_or_none(parser, data.draw(damaged(valid)))


def test_unknown_fields_of_unsigned_bodies_are_ignored():
    assert json.loads(wire.Poll.from_value(POLL | {"newer": [1]}).to_json()) == POLL
    view = {"record": RECORD, "verdict": VERDICT}
    assert json.loads(LinkView.from_value(view | {"newer": 1}).to_json()) == view


@pytest.mark.parametrize("wait", [-1, "5", True, float("nan"), float("inf"), 10**400], ids=range(6))
def test_a_polls_wait_is_a_number_of_seconds(wait):
    with pytest.raises(Malformed, match="wait"):
        wire.Poll.from_value(POLL | {"wait": wait})


@pytest.mark.parametrize("format_", [0, 2, True, "1"])
def test_a_record_of_another_format_is_refused(format_):
    with pytest.raises(Malformed, match="format"):
        Record.from_value(RECORD | {"format": format_})


def test_a_time_given_by_our_own_code_is_cut_to_the_second_that_is_signed():
    command, now = read_request(canonical(REQUEST)).command, parties.now()
    remade = type(command)(**dict(command) | {"created_at": now.replace(microsecond=999_999)})
    assert remade.created_at == now
