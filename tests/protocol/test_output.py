from dataclasses import replace

import pytest

from keyturn.protocol.encoding import Malformed
from keyturn.protocol.log import Entry, open_entry
from keyturn.protocol.output import (
    BlobMismatch,
    open_released,
    output_key,
    read_payloads,
    seal,
    unseal,
)
from tests.support import parties
from tests.support.parties import b64, sha256

CMD_ID = parties.new_id("cmd")
OUTPUT = parties.Output(CMD_ID, b"out", b"error", exit_code=-1)
PAYLOADS = read_payloads(OUTPUT.joined)


def test_the_output_key_is_frozen():
    # As `openssl kdf -keylen 32 -kdfopt digest:SHA256 ... HKDF` gives it.
    key = output_key(bytes(range(32)), "appl-" + "1" * 32, "cmd-" + "2" * 32, "3" * 64)
    assert key.hex() == "3feea5260b93065c6069127a5cf75f092375f8b38fb40b59904e8c63e9758938"


def test_payloads_give_the_blobs_and_both_digests():
    described = {blob.key: (blob.size, blob.sha256) for blob in PAYLOADS.blobs().values()}
    assert described == {key: (len(data), sha256(data)) for key, data in OUTPUT.blobs.items()}
    assert PAYLOADS.stderr.url == f"http://127.0.0.1/v1/blobs/{PAYLOADS.stderr.key}"
    assert PAYLOADS.output_sha256() == OUTPUT.sha256
    assert PAYLOADS.release_sha256(-1) == OUTPUT.release_sha256


def test_a_key_with_a_buckets_prefix_is_read_whole():
    stdout = read_payloads(OUTPUT.joined.replace(b"key=", b"key=our team, eu/")).stdout
    assert (stdout.key, stdout.name) == ("our team, eu/" + PAYLOADS.stdout.key, PAYLOADS.stdout.key)


@pytest.mark.parametrize(
    "joined",
    [
        b"",
        PAYLOADS.stdout.payload(),
        OUTPUT.joined + PAYLOADS.stdout.payload(),
        OUTPUT.joined + b"\n",
        OUTPUT.joined + b"\xff",
        OUTPUT.joined.replace(b"size=3", b"size=03"),
        OUTPUT.joined.replace(b"\n", b"\r\n"),
    ],
    ids=range(7),
)
def test_anything_but_two_payloads_is_refused(joined):
    with pytest.raises(Malformed, match="not a pair"):
        read_payloads(joined)


def test_a_blob_passes_only_the_bytes_signed_for():
    assert list(PAYLOADS.stdout.checked([b"o", b"ut"])) == [b"o", b"ut"]
    for chunks in ([], [b"ou"], [b"OUT"]):
        with pytest.raises(BlobMismatch, match="does not match"):
            list(PAYLOADS.stdout.checked(chunks))
    with pytest.raises(BlobMismatch, match="longer"):
        next(PAYLOADS.stdout.checked([b"out!"]))
    with pytest.raises(BlobMismatch):
        list(replace(PAYLOADS.stdout, size=4).checked([b"out"]))


def test_the_seal_is_the_one_that_another_implementation_makes():
    assert seal(PAYLOADS, OUTPUT.key, CMD_ID, OUTPUT.sealed[:12]) == OUTPUT.sealed
    assert unseal(OUTPUT.sealed, OUTPUT.key, CMD_ID) == PAYLOADS


@pytest.mark.parametrize(
    "wrong",
    [
        {"key": bytes(32)},
        {"key": OUTPUT.key[:16]},
        {"cmd_id": parties.new_id("cmd")},
        {"sealed": OUTPUT.sealed[:-1]},
        {"sealed": b""},
    ],
)
def test_the_seal_opens_only_whole_with_its_key_and_command(wrong):
    with pytest.raises(Malformed, match="outputKey"):
        unseal(**{"sealed": OUTPUT.sealed, "key": OUTPUT.key, "cmd_id": CMD_ID} | wrong)


def released(integrity, release):
    appliance = parties.Appliance()
    request = parties.request(appliance.id, parties.template(), cmdId=CMD_ID)
    consent = parties.Customer().release(request, OUTPUT.release_sha256)
    entries = [
        appliance.output_integrity(request, OUTPUT, **integrity),
        appliance.output_approval(request, OUTPUT, consent, **release),
    ]
    return open_released(
        OUTPUT.sealed, *(open_entry(Entry.from_value(e)).statement for e in entries)
    )


def test_a_release_discloses_the_payloads():
    assert released({}, {}) == PAYLOADS


@pytest.mark.parametrize(
    ("integrity", "release", "cause"),
    [
        ({"outputSha256": "0" * 64}, {}, "outputSha256"),
        ({"exitCode": 0}, {}, "releaseSha256"),
        ({}, {"releaseSha256": OUTPUT.sha256}, "releaseSha256"),
        ({}, {"outputKey": b64(bytes(32))}, "does not open"),
        ({}, {"decision": "reject", "outputKey": None}, "no outputKey"),
    ],
)
def test_a_release_must_match_both_statements(integrity, release, cause):
    with pytest.raises(Malformed, match=cause):
        released(integrity, release)
