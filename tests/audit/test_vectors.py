"""Frozen records, made by another implementation. Each gets the result in its name."""

import json
from pathlib import Path

import pytest

from keyturn.audit import verify_bytes

VECTORS = Path(__file__).parent / "vectors"


def verify(data, strict=False, cmd_id=None):
    return verify_bytes(data, cmd_id=cmd_id, appliance_key=None, customer_keys=[], strict=strict)


def vector(name):
    return (VECTORS / f"{name}.json").read_bytes()


@pytest.mark.parametrize("name", ["ok-manual", "ok-pre-approved", "ok-awaiting-release"])
def test_a_good_vector_passes(name):
    report = verify(vector(name), strict=True)
    assert report.ok
    assert {check.status for check in report.checks} == {"ok", "note"}


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("fail-A1-signature", "outputIntegrity"),
        ("fail-A2-other-request", "commandApproval"),
        ("fail-A3-grant-expired", "commandApproval"),
        ("fail-A3-no-basis", "commandApproval"),
        ("fail-A4-wrong-output-key", "outputApproval"),
        ("fail-A5-release-missing", "outputApproval"),
    ],
)
def test_a_bad_vector_fails_its_own_rule_alone(name, line):
    report = verify(vector(name))
    assert not report.ok
    assert {check.rule for check in report.failures} == {name.split("-")[1]}
    assert report.failures[0].name == line


def test_the_legacy_vector_warns_and_fails_when_strict():
    report = verify(vector("legacy-unsigned"))
    assert report.ok
    assert [check.status for check in report.checks if "legacy" in check.reason] == ["warn"]
    assert not verify(vector("legacy-unsigned"), strict=True).ok


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_record_saved_on_windows_reads_the_same(encoding):
    saved = vector("ok-manual").decode().replace("\n", "\r\n").encode(encoding)
    assert verify(saved).as_json() == verify(vector("ok-manual")).as_json()


@pytest.mark.parametrize(
    "data",
    [b"", b"[]", b'{"format": 2}', b"\xff\xfe\xfd", vector("ok-manual")[:-9], b" " * (2**24 + 1)],
    ids=["empty", "list", "format", "binary", "cut", "huge"],
)
def test_what_is_not_a_record_fails(data):
    (failure,) = verify(data).failures
    assert failure.reason.startswith("not an audit record: ")


def test_A2_a_good_record_of_another_command_fails():
    data = vector("ok-manual")
    assert verify(data, cmd_id=json.loads(data)["cmdId"]).ok
    (check,) = verify(data, cmd_id="cmd-" + "0" * 32).checks
    assert (check.status, check.rule) == ("fail", "A2")
