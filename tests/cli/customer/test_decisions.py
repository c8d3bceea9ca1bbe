"""approve and reject."""

import base64
import json

import pytest

from tests.support import parties
from tests.support.environment import ASCII_ONLY
from tests.support.parties import Appliance, b64, canonical, new_id, sha256, stamp
from tests.support.processes import keyturn, openssl


def test_approve_shows_all_that_it_signs(desk):
    template = parties.template(
        "df -h\necho last-line\n",
        tier="ReadWrite",
        timeoutSeconds=77,
        dataAccess=["orders"],
        sideEffects=["restarts"],
        variables={"MOUNT": parties.variable("/.*", default="/srv")},
    )
    desk.ask(template, vars={"MOUNT": "/var"}, requestedBy="on-call", reason="disk is full")
    done = desk.keyturn("approve", desk.link, "--reason", "go on", stdin="y\n")
    statement = desk.signed()
    assert (statement["type"], statement["decision"]) == ("commandDecision", "approve")
    assert statement["commandSha256"] == sha256(canonical(desk.request))
    assert (statement["cmdId"], statement["reason"]) == (desk.cmd_id, "go on")
    assert "@" in statement["approver"]
    shown = ["on-call", "disk is full", "ReadWrite", "77 s", "orders", "restarts", "| df -h"]
    shown += ["| echo last-line", 'MOUNT = "/var"', desk.request["expiresAt"], *statement.values()]
    assert [text for text in shown if text not in done.out] == []
    assert "warning" not in done.err


def test_openssl_verifies_a_signature_made_in_an_ascii_locale(desk, tmp_path):
    keyturn("approve", desk.link, "--yes", "--approver", "Opérations", env=ASCII_ONLY)
    assert desk.signed()["approver"] == "Opérations"
    (envelope,) = desk.posted
    (tmp_path / "message").write_bytes(parties.pae(base64.b64decode(envelope["payload"])))
    (tmp_path / "sig").write_bytes(base64.b64decode(envelope["signatures"][0]["sig"]))
    verify = "pkeyutl -verify -rawin -pubin -inkey vault/trust/pins/mine -in message -sigfile sig"
    assert b"Verified Successfully" in openssl(verify, cwd=tmp_path)


def test_the_vendors_text_stays_visible_text(desk):
    trick = "a\x1b[2J\r\u202e\nWhy  fake"
    variables = {"X": {"description": trick, "default": trick, "pattern": None}}
    template = parties.template(trick, name=trick, dataAccess=[trick], variables=variables)
    desk.ask(template, vars={"X": trick}, reason=trick, requestedBy=trick, name=trick)
    for command in ("approve", "grant"):
        out = desk.keyturn(command, desk.link, "--yes").out
        assert not set(out) & set("\x1b\r\u202e")
        assert "a<U+001B>[2J<U+000D><U+202E>" in out
        assert "\nWhy" not in out


@pytest.mark.parametrize("command", ["approve", "grant"])
def test_only_the_script_gets_lines_and_their_count_is_beside_the_question(desk, command):
    variables = {"X": parties.variable(default="x\n")}
    template = parties.template("rm x" + "\n" * 99 + "df\n", variables=variables)
    desk.ask(template | {"description": "\n| decoy"}, vars={"X": "x\n"})
    done = desk.keyturn(command, desk.link, stdin="y\n")
    assert "<U+000A>| decoy" in done.out
    assert '"x<U+000A>"' in done.out
    assert "The script has 100 lines. " in done.err.splitlines()[-1]


@pytest.mark.parametrize("command", ["approve", "reject", "grant"])
@pytest.mark.parametrize(("answer", "status"), [("n\n", 1), ("\n", 1), ("", 2)])
def test_nothing_happens_without_a_yes(desk, command, answer, status):
    assert "nothing was done" in desk.refused(command, desk.link, stdin=answer, status=status)


@pytest.mark.parametrize("command", ["approve", "reject", "grant", "release", "withhold"])
@pytest.mark.parametrize("ids", [{"installId": "other"}, {"applianceId": new_id("appl")}])
def test_a_request_for_someone_else_is_refused(desk, command, ids):
    desk.request |= ids
    assert "KEYTURN_STORE" in desk.refused(command, desk.link, "--yes")


@pytest.mark.parametrize("entries", [[], Appliance().entries])
def test_the_log_is_found_without_a_true_hint_and_past_a_damaged_one(desk, entries):
    (old := desk.store / "log" / ("0" * 64)).mkdir()
    (old / "000000000000.json").write_text("")
    desk.record = {"entries": entries}
    desk.keyturn("approve", f" {desk.link}/?from=mail#top\n", "--yes")
    assert desk.signed()["applianceId"] == desk.appliance.id


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ({"cmdId": new_id("cmd")}, "different commands"),
        ({"request": b64(b"{}")}, "valid request"),
        ({"state": "Cancelled"}, "Cancelled"),
    ],
)
def test_approve_refuses_a_link_that_it_cannot_act_on(desk, record, words):
    desk.record = record
    assert words in desk.refused("approve", desk.link, "--yes")


def test_a_request_that_is_not_canonical_is_not_signed(desk):
    desk.record = {"request": b64(json.dumps(desk.request).encode())}
    assert "not canonical" in desk.refused("approve", desk.link, "--yes")


@pytest.mark.parametrize("pasted", ["<{}>", "{}.", " <{}>. "])
def test_a_link_works_as_a_mail_shows_it(desk, pasted):
    assert "did not say yes" in desk.refused("approve", pasted.format(desk.link), stdin="n\n")


def test_a_link_that_is_wrong_or_down(desk):
    assert "not a link" in desk.refused("approve", desk.cmd_id, status=2)
    assert "lapsed" in desk.refused("approve", desk.link + "x", status=2)
    desk.reply = b"<html>"
    assert "not JSON" in desk.refused("approve", desk.link)
    desk.get_status = 503
    message = desk.refused("reject", desk.link, status=2)
    assert "keyturn revoke" in message
    assert "token" not in message


@pytest.mark.parametrize("command", ["approve", "reject"])
def test_signing_is_refused_when_expired_or_already_decided_in_the_own_log(desk, command):
    desk.start()
    assert "already approved" in desk.refused(command, desk.link, "--yes")
    desk.ask(createdAt=stamp(days=-2), expiresAt=stamp(days=-1))
    assert "expired" in desk.refused(command, desk.link, "--yes")


def test_a_revoked_command_is_not_approved(desk):
    desk.keyturn("revoke", desk.cmd_id)
    assert "revocation list" in desk.refused("approve", desk.link, "--yes")


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("pins/mine", parties.Customer().pem, "not pinned"),
        ("policy", b'{"paused": true}', "paused"),
        ("policy", b'{"maxTier": "ReadOnly"}', "nothing above ReadOnly"),
        ("policy", b'{"quorum": {"Admin": 2}}', "2 keys"),
        ("policy", b"{", "unreadable"),
    ],
    ids=["pin", "pause", "tier", "quorum", "policy"],
)
def test_it_warns_of_what_stands_in_the_way_before_it_asks(desk, name, value, words):
    desk.ask(parties.template(tier="Admin"))
    desk.put(name, value)
    assert words in desk.keyturn("approve", desk.link, stdin="yes\n").err.split("[y/N]")[0]


@pytest.mark.parametrize(
    ("flag", "text", "words"),
    [
        ("--reason", "caf\udce9", "--reason is not UTF-8"),
        ("--approver", "\ud800", "--approver is not UTF-8"),
        ("--reason", "x" * 16_384, "limit is 16,384"),
    ],
    ids=["latin-1", "surrogate", "long"],
)
def test_text_that_cannot_be_signed(desk, flag, text, words):
    assert words in desk.refused("approve", desk.link, "--yes", flag, text, status=2)


@pytest.mark.parametrize("claimed", ["Submitted", "Cancelled", "CmdRejected"])
def test_reject_revokes_before_it_sends_whatever_the_vendor_claims(desk, claimed):
    desk.record = {"state": claimed}
    desk.keyturn("reject", desk.link, "--yes")
    assert desk.signed()["decision"] == "reject"
    assert f"revoked/{desk.cmd_id}" in desk.trust_when_posted


@pytest.mark.parametrize(("answer", "status"), [(409, 1), (503, 2)])
def test_a_rejection_holds_when_the_vendor_does_not_take_it(desk, answer, status):
    desk.post_status = answer
    assert "holds all the same" in desk.keyturn("reject", desk.link, "--yes", status=status).err
    assert f"revoked/{desk.cmd_id}" in desk.trust()


def test_a_rejection_is_sent_even_if_the_vault_cannot_be_written(desk):
    desk.put("revoked", b"a file where the folder should be")
    assert "only if the vendor" in desk.keyturn("reject", desk.link, "--yes", status=2).err
    assert desk.signed()["decision"] == "reject"
    desk.post_status = 503
    assert "NOT in force" in desk.keyturn("reject", desk.link, "--yes", status=2).err


def test_entries_from_before_the_request_are_not_read(desk):
    for _ in range(2):
        desk.ask()
        consent = desk.customer.approve(desk.request)
        desk.appliance.command_approval(desk.request, consent, loggedAt=stamp(hours=-1))
    desk.save_log()
    desk.log_file(1).unlink()
    desk.ask()
    desk.keyturn("approve", desk.link, "--yes")
    assert desk.signed()["cmdId"] == desk.cmd_id
