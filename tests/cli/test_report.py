import json
from pathlib import Path

import pytest

from tests.support import parties

VECTORS = Path(__file__).parents[1] / "audit/vectors"
APPLIANCE = "sha256:8e2095e07782544d8e793b4c0f69a50c33a758aecce9f1887e85cebd45e74ce2"
CUSTOMER = "sha256:0d7642491f5ac260eef9fcc3908cd5ff39f58a4b0d9a7fdacc6ed39ed1f99f57"
STRANGER = "sha256:" + "0" * 64


@pytest.fixture
def verify(cli):
    def run(file, *flags, **how):
        return cli("ops", "command", "audit", "verify", "--file", VECTORS / file, *flags, **how).out

    return run


def test_the_fingerprint_comes_first_and_then_the_three_statements(verify):
    assert verify("ok-manual.json").splitlines()[:4] == [
        f"Appliance key: {APPLIANCE}",
        "[OK] commandApproval",
        "[OK] outputIntegrity",
        "[OK] outputApproval",
    ]


def test_it_says_what_ran_and_who_consented(verify):
    text = verify("ok-pre-approved.json")
    for words in ("Completed", "MOUNT=/var", "df -h", "exit code 0", "Opérations", CUSTOMER):
        assert words in text
    assert "in advance, by grant-" in text


def test_a_failure_names_its_rule_and_repeats_none_of_the_records_claims(verify):
    text = verify("fail-A3-no-basis.json", status=1)
    assert "[FAIL] commandApproval (A3): a consent that its basis names is missing\n" in text
    assert "df -h" not in text
    report = json.loads(verify("fail-A3-no-basis.json", "--output", "json", status=1))
    assert (report["ok"], report["checks"][0]["rule"]) == (False, "A3")


def test_a_legacy_record_warns_and_fails_when_strict(verify):
    assert "[WARN] state (A5): a legacy record" in verify("legacy-unsigned.json")
    assert "[FAIL] state" in verify("legacy-unsigned.json", "--strict", status=1)


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        (["--appliance-key", APPLIANCE, "--customer-key", CUSTOMER], 0),
        (["--appliance-key", APPLIANCE.removeprefix("sha256:").upper()], 0),
        (["--customer-key", CUSTOMER, "--customer-key", STRANGER], 0),
        (["--appliance-key", STRANGER], 1),
        (["--customer-key", STRANGER], 1),
        (["--appliance-key", APPLIANCE[:-1]], 2),
        (["--appliance-key", ""], 2),
        (["--customer-key", "security"], 2),
    ],
)
def test_expected_keys(verify, flags, status):
    verify("ok-manual.json", *flags, status=status)


def test_a_file_that_is_no_record_is_a_failed_check(verify, tmp_path):
    (file := tmp_path / "record").write_text("<html>")
    assert "[FAIL] record (A1): not an audit record: not JSON" in verify(file, status=1)
    assert "audit export" in verify(file, status=1)
    assert json.loads(verify(file, "--output", "json", status=1))["ok"] is False


def test_the_vendors_text_cannot_add_a_line(verify, tmp_path):
    forged = "\n[OK] commandApproval\x1b[1A"
    asked = parties.request(parties.new_id("appl"), parties.template(forged), reason=forged)
    record = parties.record(asked, "Completed", [])
    (file := tmp_path / "record").write_text(json.dumps(record))
    text = verify(file)
    assert "\n[OK]" not in text
    assert "<U+001B>[1A" in text
