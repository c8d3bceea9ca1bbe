import json

import pytest

from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.log import Entry, follow, open_entry
from tests.support import parties
from tests.support.parties import b64, canonical, new_id

CUSTOMER, APPLIANCE = parties.Customer(), parties.Appliance()
REQUEST = parties.request(APPLIANCE.id, parties.template())
OUTPUT = parties.Output(REQUEST["cmdId"])
CONSENT, RELEASE = CUSTOMER.approve(REQUEST), CUSTOMER.release(REQUEST, OUTPUT.release_sha256)
LOG = [
    APPLIANCE.entries[0],
    APPROVAL := APPLIANCE.command_approval(REQUEST, CONSENT),
    INTEGRITY := APPLIANCE.output_integrity(REQUEST, OUTPUT),
    DISCLOSURE := APPLIANCE.output_approval(REQUEST, OUTPUT, RELEASE),
]


def opened(entry):
    return open_entry(Entry.from_value(entry))


def changed(entry, signer=APPLIANCE, **fields):
    own = {"signer": signer.fingerprint, "signerKey": b64(signer.der)}
    return entry | {
        "statement": signer.sign(parties.statement_of(entry["statement"]) | own | fields)
    }


def head_of(entries):
    head = None
    for entry in entries:
        head = follow(head, opened(entry).signed)
    return head


@pytest.mark.parametrize("entry", LOG)
def test_an_entry_is_written_back_as_it_was_read(entry):
    assert json.loads(opened(entry).entry().to_json()) == entry


@pytest.mark.parametrize(
    ("cause", "entry"),
    [
        ("not those that basis names", APPROVAL | {"basis": []}),
        ("not those that basis names", APPROVAL | {"basis": [CONSENT, CONSENT]}),
        ("not those that basis names", APPROVAL | {"basis": [RELEASE]}),
        ("not those that basis names", INTEGRITY | {"basis": [CONSENT]}),
        (
            "does not verify",
            APPROVAL | {"basis": [CONSENT | {"signatures": RELEASE["signatures"]}]},
        ),
        ("commandSha256", APPROVAL | {"request": None}),
        ("commandSha256", APPROVAL | {"request": b64(canonical(REQUEST | {"name": "other"}))}),
        ("another command", changed(APPROVAL, cmdId=new_id("cmd"))),
        ("another command", changed(APPROVAL, applianceId=new_id("appl"))),
        ("another command", changed(APPROVAL, installId="other")),
        ("only a commandApproval", INTEGRITY | {"request": APPROVAL["request"]}),
        ("sealedSha256", INTEGRITY | {"sealed": None}),
        ("sealedSha256", INTEGRITY | {"sealed": b64(b"other")}),
        ("sealedSha256", APPROVAL | {"sealed": INTEGRITY["sealed"]}),
        ("outputKey", changed(DISCLOSURE, outputKey=None)),
        ("outputKey", changed(DISCLOSURE, decision="reject")),
    ],
)
def test_an_entry_carries_exactly_what_its_statement_names(cause, entry):
    with pytest.raises(Malformed, match=cause):
        opened(entry)


def test_the_largest_entry_that_the_protocol_allows_is_within_our_limit():
    request = REQUEST | {"name": "x" * (256 * 1024 - len(canonical(REQUEST | {"name": ""})))}
    room = 16 * 1024 - len(canonical(parties.statement_of(CONSENT) | {"reason": ""}))
    basis = [parties.Customer().approve(request, reason="x" * room) for _ in range(16)]
    entry = opened(APPLIANCE.command_approval(request, *basis)).entry()
    assert len(entry.to_json()) <= limits.ENTRY_BYTES


def test_a_chain_leads_to_its_head():
    head = head_of(LOG)
    assert (head.length, head.digest) == (4, parties.digest_of(DISCLOSURE["statement"]))
    assert (head.appliance_id, head.signer) == (APPLIANCE.id, APPLIANCE.fingerprint)


@pytest.mark.parametrize(
    ("cause", "entries"),
    [
        ("seq is 1 where 0", LOG[1:]),
        ("seq is 2 where 1", [LOG[0], INTEGRITY]),
        ("seq is 1 where 2", [LOG[0], APPROVAL, APPROVAL]),
        ("prev", [changed(LOG[0], prev="0" * 64)]),
        ("prev", [LOG[0], changed(APPROVAL, reason="other"), INTEGRITY]),
        ("another key", [LOG[0], changed(APPROVAL, parties.Signer())]),
        ("another key", [*LOG[:2], changed(INTEGRITY, applianceId=new_id("appl"))]),
        ("another key", [*LOG[:2], changed(INTEGRITY, installId="other")]),
        ("only the first", [changed(APPROVAL, seq=0, prev=None)]),
        ("only the first", [LOG[0], changed(LOG[0], seq=1, prev=head_of(LOG[:1]).digest)]),
    ],
)
def test_a_broken_chain_is_refused(cause, entries):
    with pytest.raises(Malformed, match=cause):
        head_of(entries)
