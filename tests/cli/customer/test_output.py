"""review, release and withhold."""

import json

import pytest

from keyturn.customer.review import SHOWN_BYTES
from tests.support import parties
from tests.support.parties import Output, break_signature

DAMAGE = {
    "changed": lambda path: path.write_bytes(path.read_bytes()[:-1] + b"?"),
    "longer": lambda path: path.write_bytes(path.read_bytes() + b"?"),
    "gone": lambda path: path.unlink(),
}


def damage(desk, output, which, how):
    stdout, stderr = output.blobs
    names = {"stdout": stdout, "stderr": stderr, "payloads": desk.review_file(output)}
    DAMAGE[how](desk.store / names[which])


def test_review_makes_every_byte_visible_and_needs_no_key(desk):
    desk.run(b"one\n\xff\x00\xc3\x1b[2K\rtwo", "défaut\u202e\n".encode(), exit_code=3)
    desk.key.unlink()
    out = desk.keyturn("review", desk.link).out
    assert "  | one\n  | \\xff<U+0000>\\xc3<U+001B>[2K<U+000D>two\n" in out
    assert "  | défaut<U+202E>\n" in out
    assert "exit code 3" in out
    assert desk.posted == []


def test_review_saves_the_exact_bytes_and_overwrites_nothing(desk, tmp_path):
    desk.run(b"\xff\x00\xc3", b"")
    folder = tmp_path / "new"

    def saved():
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    desk.keyturn("review", desk.link, "--save", folder)
    assert saved() == {"stdout": b"\xff\x00\xc3", "stderr": b""}
    (folder / "stdout").unlink()
    (folder / "stderr").write_bytes(b"my notes")
    assert "exists" in desk.refused("review", desk.link, "--save", folder, status=2)
    assert saved() == {"stderr": b"my notes"}


def test_release_signs_the_digest_of_what_it_showed(desk):
    output = desk.run(b"the answer\n", exit_code=7)
    assert "| the answer" in desk.keyturn("release", desk.link, stdin="y\n").out
    statement = desk.signed()
    assert (statement["type"], statement["decision"]) == ("outputDecision", "approve")
    assert statement["releaseSha256"] == output.release_sha256
    assert list(desk.trust()) == ["pins/mine"]


def test_release_takes_the_request_and_the_first_result_from_the_own_log(desk):
    output, request = desk.run(b"secret\n"), desk.request
    desk.appliance.output_integrity(request, Output(desk.cmd_id, b"late\n"))
    desk.ask()
    desk.run(b"another command's\n")
    desk.ask(parties.template("echo harmless\n"), cmdId=request["cmdId"])
    out = desk.keyturn("release", desk.link, "--yes").out
    assert "| echo hi" in out
    assert "| secret" in out
    assert "harmless" not in out
    assert desk.signed()["releaseSha256"] == output.release_sha256


def test_large_output_is_shown_in_part_and_hashed_whole(desk):
    output = desk.run(b"x" * (2 * SHOWN_BYTES) + b"tail")
    done = desk.keyturn("release", desk.link, stdin="n\n", status=1)
    assert f"NOT SHOWN: the last {SHOWN_BYTES + 4:,} bytes of stdout" in done.out
    assert "NOT shown" in done.err.split("[y/N]")[0]
    assert "xtail" not in done.out
    damage(desk, output, "stdout", "changed")
    assert "does not match" in desk.refused("release", desk.link, "--yes")


@pytest.mark.parametrize("how", DAMAGE)
@pytest.mark.parametrize("which", ["stdout", "stderr", "payloads"])
def test_damaged_output_is_neither_shown_saved_nor_released_and_can_be_withheld(
    desk, tmp_path, which, how
):
    damage(desk, desk.run(b"the answer\n", b"noise\n"), which, how)
    desk.refused("release", desk.link, "--yes")
    assert desk.keyturn("review", desk.link, status=1).out == ""
    desk.refused("review", desk.link, "--save", tmp_path / "saved")
    assert list(tmp_path.glob("saved/*")) == []
    desk.keyturn("withhold", desk.link, "--yes")
    assert f"revoked/{desk.cmd_id}" in desk.trust()
    assert len(desk.posted) == (which != "payloads")


def test_withhold_revokes_before_it_sends(desk):
    output = desk.run()
    desk.refused("withhold", desk.link, stdin="n\n")
    desk.keyturn("withhold", desk.link, "--yes")
    statement = desk.signed()
    assert (statement["decision"], statement["releaseSha256"]) == ("reject", output.release_sha256)
    assert f"revoked/{desk.cmd_id}" in desk.trust_when_posted


@pytest.mark.parametrize("command", ["release", "withhold"])
def test_there_is_nothing_to_decide_whatever_the_link_says(desk, command):
    desk.record = {"state": "AwaitingRelease"}
    assert "has not started" in desk.refused(command, desk.link, "--yes")
    desk.start()
    assert "still running" in desk.refused(command, desk.link, "--yes")
    desk.ask()
    desk.start(desk.customer.reject(desk.request))
    assert "was rejected" in desk.refused(command, desk.link, "--yes")
    desk.ask()
    output = desk.run()
    consent = desk.customer.release(desk.request, output.release_sha256)
    desk.appliance.output_approval(desk.request, output, consent)
    desk.save_log()
    assert "already released" in desk.refused(command, desk.link, "--yes")


def forged(desk):
    entry = desk.appliance.entries[2]
    break_signature(entry["statement"])
    return entry


def foreign(desk):
    other = parties.Appliance()
    other.append({"type": "applianceKey"})
    return other.output_integrity(desk.request, Output(desk.cmd_id))


@pytest.mark.parametrize("entry", [forged, foreign, lambda desk: desk.appliance.entries[1]])
def test_an_entry_that_does_not_verify_is_named(desk, entry):
    desk.run()
    desk.log_file(2).write_text(json.dumps(entry(desk)))
    assert "000000000002.json" in desk.refused("release", desk.link, "--yes")
