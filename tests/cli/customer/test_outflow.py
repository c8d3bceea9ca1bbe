"""Setting the network list and redaction, and what is shown of them before a signature."""

import json

import pytest

from tests.support import run_notes, views

TOKEN = "gh" + "p_" + "a1B2" * 9
NEW_AGENT = {"policyFields": ["paused", "maxTier", "quorum", "network", "redact"]}


def change(desk, *flags):
    done = desk.keyturn("policy", "set", *flags, "--yes")
    return json.loads(desk.trust()["policy"]), done


def save_note(desk, output, signer=None, **fields):
    note = run_notes.note_of(desk.appliance, desk.request, output, **fields)
    path = desk.store / f"{desk.review_file(output)}.note"
    path.write_bytes(run_notes.signed(note, signer or desk.appliance))


def test_a_list_is_set_tier_by_tier_and_goes_once_every_tier_may_reach_anything(desk):
    stored, done = change(desk, "--network", "readonly=DB:5432, *.example.com:443,db:5432")
    assert stored == {"network": {"ReadOnly": ["db:5432", "*.example.com:443"]}}
    assert "Network for Admin      anywhere  none" in done.out
    stored, _ = change(desk, "--network", "ReadOnly=none", "--network", "Admin=any")
    assert stored == {"network": {"ReadOnly": [], "Admin": "any"}}
    assert change(desk, "--network", "ReadOnly=any", "--network", "ReadWrite=any")[0] == {}


def test_patterns_add_up_and_off_removes_them(desk):
    assert change(desk, "--redact", "on")[0] == {"redact": {"builtin": True, "patterns": []}}
    change(desk, "--redact-pattern", "a{2,}")
    assert change(desk, "--redact-pattern", "b+")[0]["redact"]["patterns"] == ["a{2,}", "b+"]
    shown = json.loads(desk.keyturn("policy", "show", "--output", "json").out)
    assert shown["redact"] == {"builtin": True, "patterns": ["a{2,}", "b+"]}
    assert change(desk, "--redact", "off")[0] == {}


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--network", "db:5432"], "TIER=HOST:PORT"),
        (["--network", "Admin="], "none, any, or"),
        (["--network", "Admin=db"], "port"),
        (["--network", "Admin=https://db:443"], "NAME:PORT"),
        (["--network", "Admin=any,db:1"], "'any' cannot be used"),
        (["--network", "Admin=" + ",".join(f"{'a' * 63}.b{n}:1" for n in range(256))], "bytes"),
        (["--redact-pattern", "(a"], "RE2"),
        (["--redact-pattern", "a*"], "empty text"),
        ([f"--redact-pattern=a{n}" for n in range(17)], "more than 16"),
        (["--redact", "off", "--redact-pattern", "a"], "removes every pattern"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_flag_writes_nothing(desk, flags, said):
    assert said in desk.refused("policy", "set", *flags, "--yes", status=2)


@pytest.mark.parametrize(
    ("view", "said"),
    [
        (None, "an older agent cannot read"),
        ({}, "yours is one"),
        (NEW_AGENT | {"networkProblem": "no seccomp"}, "starts: no seccomp."),
        (NEW_AGENT, "which is wide"),
    ],
)
def test_the_warning_comes_before_the_question(desk, view, said):
    if view is not None:
        views.save(desk.store, desk.appliance, views.view_of(desk.appliance, **view))
    warned = desk.refused("policy", "set", "--network", "Admin=*.com:443", stdin="no\n")
    assert said in warned
    assert ("older agent" in warned) == (not view)


@pytest.mark.parametrize(
    ("network", "said"),
    [
        (None, "anywhere, so it could send"),
        ({"Admin": "any"}, "nowhere"),
        ({"ReadOnly": ["db:1", "*.example.com:443"]}, "only to db:1, *.example.com:443"),
    ],
)
def test_before_an_approval_or_a_grant_the_customer_sees_where_it_can_connect(desk, network, said):
    desk.put("policy", json.dumps({"network": network} if network else {}).encode())
    for verb in ("approve", "grant"):
        shown = desk.keyturn(verb, desk.link, "--yes").out
        (row,) = [line for line in shown.splitlines() if "Can connect" in line]
        assert said in row
        assert ("NOT confirmed" in row) == bool(network)


def test_before_a_release_the_customer_sees_the_connections_and_the_masks(desk):
    connections = {
        "allowed": [{"destination": "db:1", "count": 2}],
        "refused": [{"destination": "\x1b[2Kout.test:443", "count": 1}],
        "omitted": 7,
    }
    masks = {"jwt": 2, "pattern-1": 1}
    save_note(desk, desk.run(), network=["db:1"], connections=connections, masks=masks)
    for arguments in (("review",), ("release", "--yes")):
        done = desk.keyturn(*arguments, desk.link)
        for text in ("db:1 (2 times)", "<U+001B>[2Kout.test:443", "7 more", "3 (2 jwt, 1 pat"):
            assert text in done.out
        assert "not on your network list" in done.err
        assert "may have reached others" in done.err
    assert "out.test" not in json.dumps(desk.signed())


def test_a_lost_record_is_a_warning(desk):
    save_note(desk, desk.run(), network=["db:1"])
    assert "a command can cause it" in desk.keyturn("review", desk.link).err


def test_a_forged_note_gives_no_comfort(desk):
    nothing = {"allowed": [], "refused": [], "omitted": 0}
    save_note(desk, desk.run(), desk.customer, network=[], connections=nothing)
    done = desk.keyturn("review", desk.link)
    assert ("does not verify" in done.err, "Allowed to reach" in done.out) == (True, False)


def test_likely_secrets_are_pointed_out_and_no_byte_is_changed(desk, tmp_path):
    stdout = f"one\ntwo {TOKEN}\n".encode()
    output = desk.run(stdout, b"x" * 2**20 + f" {TOKEN}".encode())
    saving = ("review", "--save", tmp_path / "saved")
    for arguments in (saving, ("review",), ("release", "--yes", "--output", "json")):
        done = desk.keyturn(*arguments, desk.link)
        first, second = [line for line in done.err.splitlines() if "likely secrets" in line]
        assert ("line 2" in first, "the part that is not shown" in second) == (True, True)
    assert sum(json.loads(done.out)["likelySecrets"]["stdout"].values()) == 1
    assert (tmp_path / "saved/stdout").read_bytes() == stdout
    assert desk.signed()["releaseSha256"] == output.release_sha256
