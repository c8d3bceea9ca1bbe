from pathlib import Path

from keyturn.audit import require_name, verify_bytes

RECORD = (Path(__file__).parent / "vectors/ok-manual.json").read_bytes()


def verify(data):
    return verify_bytes(data, cmd_id=None, appliance_key=None, customer_keys=(), strict=True)


def test_a_record_answers_to_its_signed_name_and_to_the_id_that_a_restore_may_name_it_by():
    report = verify(RECORD)
    command = report.request.command
    assert require_name(report, command.name).ok
    assert require_name(report, command.cmd_id).ok
    assert [(c.name, c.rule) for c in require_name(report, "other").failures] == [("name", "A2")]


def test_what_is_no_record_fails_for_that_alone():
    assert [check.name for check in require_name(verify(b"{}"), "other").failures] == ["record"]
