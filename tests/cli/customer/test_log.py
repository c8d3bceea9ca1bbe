"""`keyturn log`: what it prints, what it refuses to print, and how it ends."""

import base64
import json
import os
import re
import signal
import subprocess
from contextlib import ExitStack, closing, contextmanager
from datetime import timedelta
from pathlib import Path

import pytest

from keyturn.customer.log_stream import POLLS_A_SURVEY, EventStream
from keyturn.errors import Refused
from keyturn.store import StoreUnavailable, open_store
from tests.cli.customer.test_prune import save_checkpoint
from tests.support import parties
from tests.support.agent import Rig
from tests.support.kubectl_exec import path_with_exec
from tests.support.parties import Appliance, Customer, Output, item, stamp, statement_of
from tests.support.processes import KEYTURN, keyturn
from tests.support.stepped import Meddled

TRICK = "\x1b[2J\x9b\u202e\n"


def events(done):
    return [json.loads(line) for line in done.out.splitlines()]


def seqs(desk, *flags, status=0):
    done = desk.keyturn("log", "--output", "json", *flags, status=status)
    return [event["seq"] for event in events(done)], done.err


def rows(done):
    """The cells of each row but its time."""
    return [re.split(r"  +", line)[1:] for line in done.out.splitlines() if line[:1].isdigit()]


def reject(desk, count=1, **fields):
    for _ in range(count):
        desk.ask()
        desk.appliance.command_approval(desk.request, desk.customer.reject(desk.request), **fields)
    desk.save_log()


@contextmanager
def following(*flags, env=None):
    command = [*KEYTURN, "log", "--follow", *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}

    def take_ctrl_c():  # A shell's background job inherits SIG_IGN.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    env = os.environ | (env or {})
    with subprocess.Popen(command, env=env, preexec_fn=take_ctrl_c, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("kind", ["directory", "s3", "pod"])
def test_it_follows_a_real_agent_with_no_variable_after_connect(tmp_path, request, kind):
    with ExitStack() as stack:
        rig = stack.enter_context(closing(Rig(tmp_path)))
        env, store = {"XDG_CONFIG_HOME": str(tmp_path / "config")}, rig.store.as_uri()
        if kind == "s3":
            seaweed = request.getfixturevalue("seaweed")
            store = f"s3://{seaweed.bucket}/{parties.new_id('log')}?region=eu-west-1"
            env |= seaweed.env
        rig.start(KEYTURN_STORE=store, **env)
        if kind == "pod":
            store = "k8s://ns/keyturn"
            env["PATH"] = path_with_exec(tmp_path, store, rig.store)
        (key := tmp_path / "key.pem").write_bytes(rig.customer.private_pem)
        places = ("--store", store, "--vault", rig.vault, "--key", key)
        keyturn("connect", *places, "--yes", env=env, fork=True)

        follower = stack.enter_context(following("--output", "json", env=env))
        began = json.loads(follower.stdout.readline())
        template = parties.template(
            "echo $VAR_WORD$VAR_WORD; exit 3", variables={"WORD": parties.variable()}
        )
        asked = parties.request(began["applianceId"], template, vars={"WORD": "hush"})
        grant = rig.grant(asked, level="FullyPreApprove")
        rig.plane.put(item(asked, grant))
        approved, ran, released = (json.loads(follower.stdout.readline()) for _ in range(3))
        follower.send_signal(signal.SIGINT)
        assert (*follower.communicate(), follower.returncode) == (b"", b"", 130)

        once = keyturn("log", "--since", "7d", "--output", "json", env=env, fork=True)
        table = keyturn("log", "--profile", parties.INSTALL, env=env, fork=True)
    assert events(once) == [began, approved, ran, released]
    assert began.keys() == approved.keys() == ran.keys() == released.keys()
    assert [event["event"] for event in events(once)] == [
        "applianceKey",
        "commandApproval",
        "outputIntegrity",
        "outputApproval",
    ]
    command = {"cmdId": asked["cmdId"], "name": "check", "template": "probe", "tier": "ReadOnly"}
    consent = {"approver": "Opérations", "signer": rig.customer.fingerprint, "decision": "approve"}
    consent["grantId"] = statement_of(grant)["grantId"]
    assert approved.items() >= (command | consent | {"requestedBy": "support"}).items()
    assert ran.items() >= (command | {"exitCode": 3, "outcome": "exited", "signer": None}).items()
    assert released.items() >= (command | consent).items()
    assert rows(table)[1:] == [
        ["ReadOnly", "check", "probe", "approved under a grant by Opérations"],
        ["ReadOnly", "check", "probe", "exit code 3"],
        ["ReadOnly", "check", "probe", "output released under a grant by Opérations"],
    ]
    assert "hush" not in once.out + table.out
    assert "outputKey" not in once.out


def test_the_table_tells_of_a_quorum_a_withholding_and_a_rejection(desk):
    request, output = desk.request, Output(desk.cmd_id)
    approvals = desk.customer.approve(request, approver="Ann"), Customer().approve(request)
    desk.appliance.command_approval(request, *approvals)
    desk.appliance.output_integrity(request, output, outcome="timedOut")
    withheld = desk.customer.withhold(request, output.release_sha256, approver="Bob")
    desk.appliance.output_approval(request, output, withheld)
    reject(desk)
    done = desk.keyturn("log")
    assert done.out.startswith(f"Log of shop-acme, signed by {desk.appliance.fingerprint}\nWHEN")
    assert [row[-1] for row in rows(done)] == [
        "the log began",
        "approved by Ann and 1 more",
        "timed out",
        "output withheld by Bob",
        "rejected by Opérations",
    ]


def test_others_text_is_inert_and_cannot_pass_for_a_column(desk):
    desk.ask(parties.template(name=TRICK), name="a    probe    rejected", requestedBy=TRICK)
    desk.start(desk.customer.approve(desk.request, approver=TRICK))
    shown = "<U+001B>[2J<U+009B><U+202E><U+000A>"
    table, lines = desk.keyturn("log"), desk.keyturn("log", "--output", "json")
    assert rows(table)[1] == ["ReadOnly", "a probe rejected", shown, f"approved by {shown}"]
    assert re.fullmatch(r"([ -~]+\n){2}", lines.out)
    assert events(lines)[1]["template"] == TRICK


def change_request(desk, entry):
    raw = base64.b64decode(entry["request"])
    return entry | {"request": parties.b64(raw.replace(b"ReadOnly", b"Admin"))}


def signed_again(desk, entry, **fields):
    return entry | {"statement": desk.appliance.sign(statement_of(entry["statement"]) | fields)}


DAMAGE = {
    "signature": lambda _, entry: (
        entry | {"statement": parties.break_signature(entry["statement"])}
    ),
    "request": change_request,
    "consent": lambda desk, entry: entry | {"basis": [Customer().reject(desk.request)]},
    "moved": lambda desk, _: desk.appliance.entries[1],
    "chain": lambda desk, entry: signed_again(desk, entry, prev="0" * 64),
    "approver": lambda desk, entry: signed_again(desk, entry, approver="someone else"),
    "garbage": lambda *_: [],
    "missing": None,
}


@pytest.mark.parametrize("how", DAMAGE)
def test_a_damaged_entry_ends_it_and_is_not_printed(desk, how):
    reject(desk, 3)
    desk.log_file(2).unlink()
    if DAMAGE[how]:
        desk.log_file(2).write_text(json.dumps(DAMAGE[how](desk, desk.appliance.entries[2])))
    for flags in ((), ("--follow",)):
        printed, error = seqs(desk, *flags, status=1)
        assert printed == [0, 1]
        assert re.fullmatch(r"error: log/\w+/000000000002.json in \S+ does not verify: .*\n", error)


def test_a_result_of_a_command_that_was_never_approved_is_refused(desk):
    desk.appliance.output_integrity(desk.request, Output(desk.cmd_id))
    desk.save_log()
    printed, error = seqs(desk, status=1)
    assert printed == [0]
    assert "no commandApproval" in error


def test_since_reads_little_passes_old_damage_and_names_a_command_from_before(desk):
    old = {"loggedAt": stamp(days=-9)}
    desk.appliance.entries.clear()
    desk.appliance.append({"type": "applianceKey"} | old)
    reject(desk, 200, **old)
    desk.ask(name="slow")
    desk.appliance.command_approval(desk.request, desk.customer.approve(desk.request), **old)
    slow = desk.request
    reject(desk, 3, **old)
    desk.appliance.output_integrity(slow, Output(slow["cmdId"]))
    desk.save_log()
    desk.log_file(103).write_text("damaged")

    for since in ("7d", stamp(days=-1), stamp(days=-1)[:10]):
        done = desk.keyturn("log", "--since", since)
        assert rows(done) == [["ReadOnly", "slow", "probe", "exit code 0"]]
    assert seqs(desk, "--since", "10d", status=1)[0] == list(range(103))
    assert "no entry in that time" in desk.keyturn("log", "--since", "9999-01-01").err

    store, reads = Meddled(open_store(desk.store.as_uri())), []
    store.instead["read"] = lambda read, *what: reads.append(what) or read(*what)
    assert len(list(EventStream(store, parties.now() - timedelta(days=7)).catch_up())) == 1
    assert len(reads) < 30


def test_the_checkpoint_leads_a_late_release_to_its_request_and_shows_a_cut_end(desk):
    output, request = desk.run(), desk.request
    reject(desk, 20)
    save_checkpoint(desk)
    consent = desk.customer.release(request, output.release_sha256)
    reject(desk, loggedAt=stamp(days=1))
    desk.appliance.output_approval(request, output, consent, loggedAt=stamp(days=2))
    desk.save_log()
    # A search that went back entry by entry would end here.
    kept = desk.log_file(10).read_bytes()
    desk.log_file(10).unlink()
    done = desk.keyturn("log", "--since", stamp(hours=36))
    assert rows(done) == [["ReadOnly", "check", "probe", "output released by Opérations"]]

    desk.log_file(10).write_bytes(kept)
    for seq in (22, 23, 24):
        desk.log_file(seq).unlink()
    assert seqs(desk, status=1)[0] == list(range(22))


@pytest.mark.parametrize("since", ["", "soon", "-1d", "2026-13-01", "999999999w"])
def test_a_bad_since_says_how_to_write_one(desk, since):
    assert "Write it like 30m" in desk.keyturn("log", f"--since={since}", status=2).err


def test_a_store_with_no_log_is_an_error(desk, tmp_path):
    assert "holds no log" in desk.keyturn("log", "--store", tmp_path / "other", status=2).err


def test_each_log_has_a_heading_and_damage_to_one_hides_no_other(desk):
    reject(desk)
    earlier, damaged = desk.appliance, desk.log_file(1)
    desk.appliance = Appliance()
    reject(desk, loggedAt=stamp(hours=1))
    damaged.write_text("damaged")
    done = desk.keyturn("log", status=1)
    assert f"signed by {earlier.fingerprint}" in done.out
    assert f"signed by {desk.appliance.fingerprint}" in done.out
    assert sorted(row[-1][:8] for row in rows(done)) == ["rejected", "the log ", "the log "]


def test_following_outlasts_an_outage_finds_a_new_log_and_sees_a_rollback(desk):
    store, told, waits = Meddled(open_store(desk.store.as_uri())), [], []

    def wait(seconds):
        waits.append(seconds)
        assert len(waits) < 100 * POLLS_A_SURVEY, "no event came"
        if told:
            store.instead.clear()

    stream = EventStream(store, None).follow(wait, told.append)
    assert next(stream).logged.statement.seq == 0
    reject(desk, 2)
    assert next(stream).logged.statement.seq == 1
    store.fail(StoreUnavailable("it is away."), "read", "names")
    assert next(stream).logged.statement.seq == 2
    assert told == ["warning: it is away. Still trying."]

    last = desk.log_file(2)
    desk.appliance = Appliance()
    desk.save_log()
    assert next(stream).logged.statement.signer == desk.appliance.fingerprint
    last.unlink()
    with pytest.raises(Refused, match=r"000000000002\.json .* it is missing"):
        next(stream)


def test_following_ends_quietly_when_its_reader_has_gone(desk):
    with following("--output", "json") as follower:
        assert json.loads(follower.stdout.readline())["seq"] == 0
        follower.stdout.close()
        assert (follower.stderr.read(), follower.wait()) == (b"", 1)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_line_that_is_lost_ends_it(desk):
    def follow_into(output):
        command = [*KEYTURN, "log", "--follow"]
        return subprocess.run(command, stdout=output, stderr=subprocess.PIPE, timeout=140)

    with Path("/dev/full").open("wb") as full:
        done = follow_into(full)
    assert done.returncode == 2
    assert b"No space left on device. Check where that goes, and go on with --since" in done.stderr
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as closed:
        done = follow_into(closed)
    assert (done.returncode, done.stderr) == (1, b"")
