"""What a dishonest vendor, or a dishonest holder of an appliance key, might hand an auditor."""

import base64

import pytest

from keyturn.audit import verify_record
from keyturn.protocol.record import Record
from tests.support import parties
from tests.support.parties import (
    Appliance,
    Customer,
    Output,
    b64,
    break_signature,
    canonical,
    new_id,
    stamp,
)

KEY, APPROVAL = "applianceKey", "commandApproval"
INTEGRITY, RELEASE = "outputIntegrity", "outputApproval"
OTHER_DIGEST = "0" * 64


class Story:
    """One command. Each step is honest unless the test says otherwise."""

    def __init__(self, appliance=None, **fields):
        self.appliance, self.customer = appliance or Appliance(), Customer()
        template = parties.template(variables={"MOUNT": parties.variable()})
        self.request = parties.request(
            self.appliance.id, template, vars={"MOUNT": "/var"}, **fields
        )
        self.output = Output(self.request["cmdId"])
        self.entries = self.appliance.entries[:1]

    def approve(self, *basis, **fields):
        consents = basis or [self.customer.approve(self.request)]
        return self._keep(self.appliance.command_approval(self.request, *consents, **fields))

    def run(self, **fields):
        return self._keep(self.appliance.output_integrity(self.request, self.output, **fields))

    def release(self, *basis, **fields):
        consents = basis or [self.output_decision()]
        entry = self.appliance.output_approval(self.request, self.output, *consents, **fields)
        return self._keep(entry)

    def complete(self):
        return self.approve().run().release()

    def output_decision(self, **fields):
        return self.customer.release(self.request, self.output.release_sha256, **fields)

    def grant(self, **fields):
        return self.customer.grant(self.request, **{"level": "FullyPreApprove"} | fields)

    def verify(self, state="Completed", appliance_key=None, customer_keys=(), **fields):
        record = parties.record(self.request, state, self.entries)
        return verify_record(
            Record.from_value(record | fields),
            appliance_key=appliance_key,
            customer_keys=customer_keys,
            strict=False,
        )

    def _keep(self, entry):
        self.entries.append(entry)
        return self


@pytest.fixture
def story():
    return Story()


def lines(report):
    return {check.name: check.status for check in report.checks}


def assert_fails(report, name, rule, words):
    assert not report.ok
    assert any(
        (check.name, check.rule) == (name, rule) and words in check.reason
        for check in report.failures
    ), [(check.name, check.rule, check.reason) for check in report.checks]
    assert not any(check.name == name and check.status == "ok" for check in report.checks)


def test_a_manual_run_passes_with_the_three_statements_first(story):
    report = story.complete().verify()
    assert report.ok
    assert report.appliance_key == story.appliance.fingerprint
    assert list(lines(report).items())[:5] == [
        (name, "ok") for name in (APPROVAL, INTEGRITY, RELEASE, KEY, "state")
    ]


def test_json_gives_each_signer_and_payload_digest_and_no_output_key(story):
    checks = story.complete().verify().as_json()["checks"]
    for check, entry in zip(checks[:3], story.entries[1:], strict=True):
        assert check["signer"] == story.appliance.fingerprint
        assert check["payloadSha256"] == parties.digest_of(entry["statement"])
        assert [(c["signer"], c["payloadSha256"]) for c in check["consents"]] == [
            (story.customer.fingerprint, parties.digest_of(c)) for c in entry["basis"]
        ]
    assert b64(story.output.key) not in str(checks)


def test_other_commands_may_lie_between_the_entries(story):
    for step in (story.approve, story.run, story.release):
        Story(story.appliance).complete()
        step()
    assert story.verify().ok


def test_a_quorum_may_mix_kinds_and_be_attached_in_any_order(story):
    grant, second = story.grant(constraints={"MOUNT": "/v.*"}), Customer()
    story.approve(second.approve(story.request, approver="second"), grant).run()
    story.release(second.release(story.request, story.output.release_sha256), grant)
    story.entries[1]["basis"].reverse()
    assert story.verify().ok


def test_workers_may_disagree_about_the_time(story):
    story.approve().run(loggedAt=stamp(hours=-1), worker=new_id("worker"), outcome="interrupted")
    assert story.verify("AwaitingRelease").ok


def test_a_run_after_the_deadline_is_pointed_out(story):
    assert lines(story.approve(loggedAt=stamp(days=8)).verify("Executing"))["deadline"] == "warn"


@pytest.mark.parametrize(("index", "name"), list(enumerate([KEY, APPROVAL, INTEGRITY, RELEASE])))
def test_A1_each_signature_is_checked(story, index, name):
    break_signature(story.complete().entries[index]["statement"])
    assert_fails(story.verify(), name, "A1", "does not verify")


def test_A1_nothing_passes_without_a_sound_appliance_key(story):
    break_signature(story.complete().entries[0]["statement"])
    report = story.verify()
    assert report.appliance_key is None
    assert "ok" not in lines(report).values()


def test_A1_the_entry_after_a_changed_one_cannot_be_linked(story):
    envelope = story.complete().entries[1]["statement"]
    envelope["payload"] = b64(base64.b64decode(envelope["payload"]).replace(b"agreed", b"forced"))
    report = story.verify()
    assert_fails(report, APPROVAL, "A1", "does not verify")
    assert lines(report)[INTEGRITY] == "skip"


def test_A1_an_entry_signed_by_another_key(story):
    forger = Appliance()
    forger.id, forger.entries = story.appliance.id, story.approve().appliance.entries
    story.appliance = forger
    assert_fails(story.run().verify("AwaitingRelease"), INTEGRITY, "A1", "not by applianceKey's")


@pytest.mark.parametrize("ids", [{"installId": "other"}, {"applianceId": new_id("appl")}])
def test_A1_an_entry_with_other_ids(story, ids):
    report = story.approve().run(**ids).verify("AwaitingRelease")
    assert_fails(report, INTEGRITY, "A1", "another install or appliance")


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        (b"{", "not JSON"),
        (b"[]", "type: must be applianceKey"),
        (b'{"type":[]}', "type: must be applianceKey"),
        (b'{"type":"commandDecision"}', "type: must be applianceKey"),
    ],
)
def test_A1_an_entry_that_is_no_log_statement(story, payload, words):
    story.complete().entries.append(
        story.entries[0] | {"statement": story.appliance.sign_bytes(payload)}
    )
    assert_fails(story.verify(), "entry", "A1", words)


def test_A2_the_record_shows_another_request_than_the_entry(story):
    harmless = story.request | {"vars": {"MOUNT": "/tmp"}}
    report = story.complete().verify(request=b64(canonical(harmless)))
    assert_fails(report, APPROVAL, "A2", "not the one that it was signed for")


def test_A2_the_record_has_another_cmd_id(story):
    report = story.complete().verify(cmdId=new_id("cmd"))
    for name in ("request", APPROVAL, INTEGRITY, RELEASE):
        assert_fails(report, name, "A2", "another command")


def test_A2_the_request_is_unreadable(story):
    report = story.verify("Submitted", request=b64(b"{}"))
    assert_fails(report, "request", "A2", "type")
    assert lines(report)[KEY] == "skip"


def test_A2_the_appliance_is_not_the_one_that_was_asked(story):
    report = story.verify("Submitted", entries=Appliance().entries)
    assert_fails(report, KEY, "A2", "than the request")


def test_A2_the_output_of_another_command(story):
    story.approve()
    story.entries += Story(story.appliance).complete().entries[2:]
    for name in (INTEGRITY, RELEASE):
        assert_fails(story.verify(), name, "A2", "another command")


@pytest.mark.parametrize(
    ("index", "name", "field", "value"),
    [
        (0, KEY, "sealed", b64(b"x")),
        (1, APPROVAL, "request", None),
        (1, APPROVAL, "sealed", b64(b"x")),
        (2, INTEGRITY, "sealed", None),
        (2, INTEGRITY, "sealed", b64(b"x")),
        (3, RELEASE, "request", b64(b"x")),
    ],
)
def test_A2_an_attachment_is_stray_changed_or_gone(story, index, name, field, value):
    story.complete().entries[index][field] = value
    assert_fails(story.verify(), name, "A2", field)


def test_A2_a_consent_is_attached_to_the_output(story):
    story.complete()
    story.entries[2]["basis"] = story.entries[1]["basis"]
    assert_fails(story.verify(), INTEGRITY, "A2", "consents attached")


@pytest.mark.parametrize("place", [{"prev": OTHER_DIGEST}, {"seq": 9}])
def test_A2_prev_and_seq_agree(story, place):
    assert_fails(story.approve().run(**place).verify("AwaitingRelease"), INTEGRITY, "A2", "prev")


def test_A3_an_empty_basis(story):
    consent = story.customer.approve(story.request)
    entry = story.appliance.command_approval(story.request, consent, basis=[])
    story.entries.append(entry | {"basis": []})
    assert_fails(story.verify("Executing"), APPROVAL, "A3", "empty")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s, basis: [], "missing"),
        (lambda s, basis: [Customer().approve(s.request)], "missing"),
        (lambda s, basis: [*basis, Customer().approve(s.request)], "not exactly"),
        (lambda s, basis: basis * 2, "not exactly"),
        (lambda s, basis: [break_signature(basis[0])], "does not verify"),
    ],
)
def test_A3_the_consents_attached_are_those_named(story, change, words):
    entry = story.approve().entries[1]
    entry["basis"] = change(story, entry["basis"])
    assert_fails(story.verify("Executing"), APPROVAL, "A3", words)


@pytest.mark.parametrize(
    ("basis", "words"),
    [
        (lambda s: [s.customer.approve(s.request), s.grant()], "one key twice"),
        (lambda s: [s.grant()] * 2, "one key twice"),
        (lambda s: [s.customer.reject(s.request)], "it says approve"),
        (lambda s: [s.grant(), Customer().reject(s.request)], "it says approve"),
        (lambda s: [s.output_decision()], "does not cover"),
        (lambda s: [s.customer.approve(s.request, cmdId=new_id("cmd"))], "does not cover"),
        (lambda s: [s.customer.approve(s.request, commandSha256=OTHER_DIGEST)], "does not cover"),
        (lambda s: [s.grant(applianceId=new_id("appl"))], "does not cover"),
        (lambda s: [s.grant(templateSha256=OTHER_DIGEST)], "does not cover"),
        (lambda s: [s.grant(constraints={"MOUNT": "/va"})], "constraints"),
        (lambda s: [s.grant(constraints={"OTHER": ".*"})], "constraints"),
        (lambda s: [s.grant(constraints={"MOUNT": "("})], "constraints"),
    ],
)
def test_A3_a_basis_that_does_not_approve_the_command(story, basis, words):
    report = story.approve(*basis(story), decision="approve").verify("Executing")
    assert_fails(report, APPROVAL, "A3", words)


@pytest.mark.parametrize(
    ("basis", "words"),
    [
        (lambda s: [s.customer.reject(s.request), Customer().reject(s.request)], "several"),
        (lambda s: [s.grant()], "it says reject"),
        (lambda s: [s.customer.approve(s.request)], "it says reject"),
    ],
)
def test_A3_a_basis_that_does_not_reject_the_command(story, basis, words):
    report = story.approve(*basis(story), decision="reject").verify("CmdRejected")
    assert_fails(report, APPROVAL, "A3", words)


@pytest.mark.parametrize("field", ["at", "approver", "reason"])
def test_A3_the_first_consent_is_copied(story, field):
    report = story.approve(**{field: stamp(days=-1)}).verify("Executing")
    assert_fails(report, APPROVAL, "A3", field)


@pytest.mark.parametrize(("second", "ok"), [("00", False), ("01", True)])
def test_A3_a_grant_is_judged_as_of_logged_at(story, second, ok):
    grant = story.grant(expiresAt=f"2020-01-01T00:00:{second}Z")
    assert story.approve(grant, loggedAt="2020-01-01T00:00:00Z").verify("Executing").ok is ok


def test_A3_a_grant_expires_between_the_run_and_the_release(story):
    grant = story.grant()
    report = story.approve(grant).run().release(grant, loggedAt=stamp(days=91)).verify()
    assert_fails(report, RELEASE, "A3", "expired")
    assert lines(report)[APPROVAL] == "ok"


def test_A3_a_commands_only_grant_releases_nothing(story):
    grant = story.grant(level="CommandsOnly")
    assert_fails(story.approve(grant).run().release(grant).verify(), RELEASE, "A3", "CommandsOnly")


@pytest.mark.parametrize(
    ("consent", "words"),
    [
        (lambda s: s.grant(), "not in the command's own basis"),
        (lambda s: s.customer.approve(s.request), "does not cover"),
        (lambda s: s.output_decision(releaseSha256=OTHER_DIGEST), "does not cover"),
        (lambda s: s.output_decision(cmdId=new_id("cmd")), "does not cover"),
        (lambda s: s.output_decision(installId="other"), "does not cover"),
        (lambda s: s.output_decision(applianceId=new_id("appl")), "does not cover"),
    ],
)
def test_A3_a_basis_that_does_not_release_the_output(story, consent, words):
    assert_fails(story.approve().run().release(consent(story)).verify(), RELEASE, "A3", words)


def test_A3_a_release_by_a_grant_that_should_not_have_run_it_does_not_pass(story):
    grant = story.grant(constraints={"MOUNT": "/tmp"})
    assert lines(story.approve(grant).run().release(grant).verify())[RELEASE] == "skip"


@pytest.mark.parametrize(
    ("integrity", "release", "words"),
    [
        ({}, {"outputKey": b64(bytes(32))}, "does not open"),
        ({}, {"outputKey": None}, "no outputKey"),
        ({"outputSha256": OTHER_DIGEST}, {}, "outputSha256"),
        ({"exitCode": 1}, {}, "releaseSha256"),
    ],
)
def test_A4_the_key_opens_what_was_signed_for(story, integrity, release, words):
    assert_fails(story.approve().run(**integrity).release(**release).verify(), RELEASE, "A4", words)


def test_A4_a_withheld_output_keeps_its_key(story):
    withheld = story.output_decision(decision="reject")
    story.approve().run().release(withheld, outputKey=b64(story.output.key))
    assert_fails(story.verify("OutputRejected"), RELEASE, "A4", "yet discloses")


@pytest.mark.parametrize(
    ("old", "new", "ok"),
    [
        (b"key=output/", b"key=a/prefix/output/", True),
        (b"key=output/cmd-", b"key=output/cmd-0", False),
        (b"/stdout,", b"/stderr,", False),
    ],
)
def test_A4_the_blobs_are_this_commands(story, old, new, ok):
    story.output.seal(story.output.joined.replace(old, new))
    report = story.complete().verify()
    assert [check.rule for check in report.failures] == ([] if ok else ["A4"])


STORIES = {
    "CmdRejected": lambda s: s.approve(s.customer.reject(s.request)),
    "Executing": lambda s: s.approve(),
    "AwaitingRelease": lambda s: s.approve().run(),
    "Completed": lambda s: s.complete(),
    "OutputRejected": lambda s: s.approve().run().release(s.output_decision(decision="reject")),
}
UNSIGNED = ["Submitted", "Cancelled", "Expired", "CmdRejected"]


@pytest.mark.parametrize("truth", STORIES)
def test_A5_signed_entries_pass_in_their_own_state_alone(story, truth):
    STORIES[truth](story)
    for state in {*STORIES, *UNSIGNED}:
        report = story.verify(state)
        assert {check.rule for check in report.failures} == (set() if state == truth else {"A5"})
        assert report.ok == (state == truth)


@pytest.mark.parametrize("kept", [0, 1])
@pytest.mark.parametrize("state", UNSIGNED)
def test_A5_a_state_without_entries_passes_and_says_that_nothing_is_signed(story, state, kept):
    report = story.verify(state, entries=story.entries[:kept])
    assert report.ok
    assert any("nothing about this command is signed" in (c.reason or "") for c in report.checks)


@pytest.mark.parametrize(("index", "name"), list(enumerate([KEY, APPROVAL, INTEGRITY, RELEASE])))
def test_A5_an_entry_is_left_out(story, index, name):
    del story.complete().entries[index]
    assert_fails(story.verify(), name, "A5", "missing")


def test_A5_a_record_with_only_its_key_is_not_legacy(story):
    assert_fails(story.verify(), APPROVAL, "A5", "missing")


def test_A5_a_second_result(story):
    report = story.approve().run().run(exitCode=1).verify("AwaitingRelease")
    assert_fails(report, INTEGRITY, "A5", "more than one")


def test_A5_it_ran_before_it_was_approved(story):
    story.run().approve()
    assert_fails(story.verify("AwaitingRelease"), APPROVAL, "A5", "out of order")
    story.entries[1:] = reversed(story.entries[1:])
    assert_fails(story.verify("AwaitingRelease"), INTEGRITY, "A5", "seq is not after")


@pytest.mark.parametrize("place", [{"seq": 0}, {"prev": None}])
def test_A5_only_the_key_begins_a_log(story, place):
    assert_fails(story.approve(**place).verify("Executing"), APPROVAL, "A5", "seq 0")


@pytest.mark.parametrize("place", [{"seq": 0}, {"prev": None}, {}])
def test_A5_the_key_begins_the_log(story, place):
    late = story.appliance.append({"type": KEY} | place)
    assert_fails(story.verify("Submitted", entries=[late]), KEY, "A5", "seq 0")


def test_A6_without_fingerprints_the_report_says_where_the_keys_came_from(story):
    notes = [c.reason for c in story.complete().verify().checks if c.rule == "A6"]
    assert ["taken from the record" in note for note in notes] == [True, True]


def test_A6_the_expected_keys_pass(story):
    report = story.complete().verify(
        appliance_key=story.appliance.fingerprint,
        customer_keys=[Customer().fingerprint, story.customer.fingerprint],
    )
    assert set(lines(report).values()) == {"ok"}


def test_A6_a_whole_forged_log_fails_on_every_line(story):
    report = story.complete().verify(appliance_key=Appliance().fingerprint)
    for name in (KEY, APPROVAL, INTEGRITY, RELEASE, "expectedAppliance"):
        assert_fails(report, name, "A6", "sha256:")


def test_A6_every_consent_is_by_an_expected_key(story):
    stranger = Customer()
    story.approve(story.customer.approve(story.request), stranger.approve(story.request))
    report = story.verify("Executing", customer_keys=[story.customer.fingerprint])
    for name in (APPROVAL, "expectedCustomers"):
        assert_fails(report, name, "A6", stranger.fingerprint)


def test_A6_keys_are_not_confirmed_by_a_broken_entry(story):
    break_signature(story.complete().entries[3]["statement"])
    report = story.verify(customer_keys=[story.customer.fingerprint])
    assert lines(report)["expectedCustomers"] == "skip"


def test_A6_stripping_the_entries_does_not_get_past_expected_keys(story):
    keys = {"appliance_key": story.appliance.fingerprint}
    assert_fails(story.verify(entries=[], **keys), "expectedAppliance", "A6", "to compare")
    keys = {"customer_keys": [story.customer.fingerprint]}
    assert_fails(story.verify(entries=[], **keys), "expectedCustomers", "A6", "to compare")
    assert story.verify("Submitted", **keys).ok
