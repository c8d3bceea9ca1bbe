import base64
import json

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from securesystemslib import dsse
from securesystemslib.signer import SSlibKey

from keyturn.protocol.encoding import Malformed
from keyturn.protocol.envelope import Envelope, open_consent, open_log_statement, sign
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.statements import CommandDecision
from tests.support import parties
from tests.support.parties import b64, canonical, pae, statement_of
from tests.support.processes import openssl

CUSTOMER = parties.Customer(Ed25519PrivateKey.from_private_bytes(bytes(range(32))))
KEY = SigningKey.from_pem(CUSTOMER.private_pem)
REQUEST = parties.request(parties.new_id("appl"), parties.template())
GOOD = CUSTOMER.approve(REQUEST)

# If these must change, every signature that anyone holds has been broken.
FROZEN_PAYLOAD = (
    '{"applianceId":"appl-00000000000000000000000000000001","approver":"Opérations",'
    '"at":"2026-01-31T09:30:00Z","cmdId":"cmd-00000000000000000000000000000002",'
    '"commandSha256":"e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",'
    '"decision":"approve","installId":"shop-acme","reason":"a \\"b\\"\\n",'
    '"signer":"sha256:a050837d85070582ccf7394b0988847cc312cb88259b894899f6f239cf1791a5",'
    '"signerKey":"MCowBQYDK2VwAyEAA6EHv/POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg=",'
    '"type":"commandDecision"}'
).encode()
FROZEN_SIGNATURE = (
    "8uU3CtD7sBU/8frJ8Lp5m857Hio2VxhoG6usqSLGAdobyA2KNc2ott/ubRvyrc2reV95E72YuVphLXWV8eL1DA=="
)


def opened(envelope):
    return open_consent(Envelope.from_value(envelope))


def ours():
    fields = dict(reversed(json.loads(FROZEN_PAYLOAD).items()))
    return json.loads(sign(CommandDecision.from_value(fields), KEY).envelope.to_json())


def test_a_fixed_key_and_statement_give_frozen_bytes():
    assert ours() == {
        "payloadType": "application/vnd.keyturn.v1+json",
        "payload": b64(FROZEN_PAYLOAD),
        "signatures": [{"keyid": CUSTOMER.fingerprint, "sig": FROZEN_SIGNATURE}],
    }


def test_C1_a_consent_signed_by_openssl_is_accepted(tmp_path):
    openssl("genpkey -algorithm ed25519 -out key.pem", cwd=tmp_path)
    der = openssl("pkey -in key.pem -pubout -outform DER", cwd=tmp_path)
    signer = "sha256:" + parties.sha256(der)
    payload = canonical(statement_of(GOOD) | {"signer": signer, "signerKey": b64(der)})
    (tmp_path / "message").write_bytes(pae(payload))
    signature = openssl("pkeyutl -sign -rawin -inkey key.pem -in message", cwd=tmp_path)
    signatures = [{"keyid": signer, "sig": b64(signature)}]

    signed = opened(GOOD | {"payload": b64(payload), "signatures": signatures})

    assert (signed.statement.signer, signed.digest) == (signer, parties.sha256(payload))


def test_our_signature_verifies_under_openssl(tmp_path):
    envelope = ours()
    (tmp_path / "key.pem").write_bytes(KEY.public.pem)
    (tmp_path / "message").write_bytes(pae(base64.b64decode(envelope["payload"])))
    (tmp_path / "sig").write_bytes(base64.b64decode(envelope["signatures"][0]["sig"]))
    command = "pkeyutl -verify -rawin -pubin -inkey key.pem -in message -sigfile sig"
    assert b"Verified Successfully" in openssl(command, cwd=tmp_path)


def test_our_envelope_verifies_under_securesystemslib():
    key = SSlibKey.from_crypto(CUSTOMER.key.public_key(), keyid=CUSTOMER.fingerprint)
    assert list(dsse.Envelope.from_dict(ours()).verify([key], 1)) == [CUSTOMER.fingerprint]


def bad_envelopes():
    other, signature = parties.Customer(), GOOD["signatures"][0]
    payload = canonical(statement_of(GOOD))

    def signed_as(**fields):
        return GOOD | {"signatures": [signature | fields]}

    return {
        "payloadType": GOOD | {"payloadType": "application/json"},
        "payload: not base64": GOOD | {"payload": None},
        "at least 1": GOOD | {"signatures": []},
        "at most 1": GOOD | {"signatures": [signature, signature]},
        "does not verify": signed_as(sig=b64(other.key.sign(pae(payload)))),
        "signature does not": signed_as(sig=b64(CUSTOMER.key.sign(payload))),
        "the signature": signed_as(sig=""),
        "keyid are not all": signed_as(keyid=other.fingerprint),
        "not all one key": CUSTOMER.approve(REQUEST, signer=other.fingerprint),
        "signerKey and keyid": other.sign_bytes(payload),
        "not an Ed25519": CUSTOMER.approve(REQUEST, signerKey=b64(CUSTOMER.der + b"\0")),
        "not canonical": CUSTOMER.sign_bytes(json.dumps(statement_of(GOOD)).encode()),
        "canonical JSON": CUSTOMER.sign_bytes(b"\xef\xbb\xbf" + payload),
        "note: not a known field": CUSTOMER.approve(REQUEST, note="x"),
        "cmd_id: not a known field": CUSTOMER.approve(REQUEST, cmd_id=REQUEST["cmdId"]),
        "decision: ": CUSTOMER.approve(REQUEST, decision="Approve"),
        "at: not a time": CUSTOMER.approve(REQUEST, at=1),
        "maxRuns: ": CUSTOMER.grant(REQUEST, maxRuns=3.0),
        "valid integer": CUSTOMER.grant(REQUEST, maxRuns=True),
        "type: must be": parties.Appliance().entries[0]["statement"],
    }


@pytest.mark.parametrize(("cause", "envelope"), bad_envelopes().items())
def test_C1_a_bad_consent_is_refused_with_its_cause(cause, envelope):
    opened(GOOD)  # What is remembered of the good one must not vouch for its neighbours.
    with pytest.raises(Malformed, match=cause):
        opened(envelope)


@pytest.mark.parametrize(
    "consent", [GOOD, CUSTOMER.release(REQUEST, "0" * 64), CUSTOMER.grant(REQUEST)]
)
def test_C1_every_field_must_be_present(consent):
    fields = statement_of(consent)
    assert opened(consent).statement.canonical() == canonical(fields)
    for name in fields:
        rest = {other: value for other, value in fields.items() if other != name}
        with pytest.raises(Malformed, match=f"^{name}: "):
            opened(CUSTOMER.sign_bytes(canonical(rest)))


def test_C1_a_consent_is_at_most_16_KiB():
    room = 16 * 1024 - len(canonical(statement_of(GOOD) | {"reason": ""}))
    assert len(opened(CUSTOMER.approve(REQUEST, reason="x" * room)).envelope.payload) == 16 * 1024
    with pytest.raises(Malformed, match="larger than 16,384"):
        opened(CUSTOMER.approve(REQUEST, reason="x" * (room + 1)))


def test_C1_the_signature_that_a_small_order_key_gives_everyone_is_refused():
    neutral = b"\x01" + bytes(31)
    der = CUSTOMER.der[:-32] + neutral
    signer = "sha256:" + parties.sha256(der)
    envelope = CUSTOMER.approve(REQUEST, signer=signer, signerKey=b64(der))
    with pytest.raises(Malformed, match="unsound"):
        opened(envelope | {"signatures": [{"keyid": signer, "sig": b64(neutral + bytes(32))}]})


def test_a_consent_is_not_a_log_statement():
    with pytest.raises(Malformed, match="type: must be applianceKey"):
        open_log_statement(Envelope.from_value(GOOD))
