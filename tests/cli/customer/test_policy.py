"""`keyturn policy`."""

import io
import json

import pytest

from tests.support import parties


def stored(desk):
    return json.loads(desk.trust()["policy"])


@pytest.mark.parametrize(
    ("before", "flags", "after"),
    [
        ({}, ["ReadOnly=2"], {"ReadOnly": 2, "ReadWrite": 2, "Admin": 2}),
        ({"Admin": 3}, ["readwrite = 2"], {"ReadWrite": 2, "Admin": 3}),
        ({"ReadWrite": 2, "Admin": 2}, ["ReadWrite=1"], {"ReadWrite": 1, "Admin": 2}),
        ({}, ["Admin=3", "ReadOnly=2"], {"ReadOnly": 2, "ReadWrite": 2, "Admin": 3}),
    ],
)
def test_raising_a_quorum_raises_those_above_and_keeps_the_rest(desk, before, flags, after):
    desk.put("policy", json.dumps({"paused": True, "quorum": before}).encode())
    desk.keyturn("policy", "set", *(f"--quorum={flag}" for flag in flags), "--yes")
    assert stored(desk) == {"paused": True, "quorum": after}


def test_a_stored_policy_keeps_its_meaning_and_is_warned_of(desk):
    desk.put("policy", b'{"quorum": {"ReadOnly": 2}}')
    desk.keyturn("policy", "set", "--max-tier", "ReadWrite", "--yes")
    assert stored(desk) == {"quorum": {"ReadOnly": 2}, "maxTier": "ReadWrite"}
    shown = json.loads(desk.keyturn("policy", "show", "--output", "json").out)
    assert shown["quorum"] == {"ReadOnly": 2, "ReadWrite": 1, "Admin": 1}
    desk.ask(parties.template(tier="ReadWrite"))
    said = desk.keyturn("approve", desk.link, "--yes").err
    assert len(shown["warnings"]) == 2
    assert all(warning in said for warning in shown["warnings"])


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], "nothing to set"),
        (["--quorum", "Admin"], "TIER=N"),
        (["--quorum", "Root=2"], "not a tier"),
        (["--quorum", "Admin=0"], "from 1 to 16"),
        (["--quorum", "Admin=17"], "from 1 to 16"),
        (["--quorum", "Admin=2", "--quorum", "admin=3"], "twice"),
        (["--max-tier", "\x1b"], "not a tier"),
    ],
)
def test_a_bad_flag_writes_nothing(desk, flags, said):
    assert said in desk.refused("policy", "set", *flags, "--yes", status=2)


def test_nothing_is_written_without_a_yes_or_over_an_unreadable_policy(desk):
    change = ("policy", "set", "--quorum", "Admin=2")
    desk.refused(*change, stdin="no\n")
    desk.refused(*change, status=2)
    desk.put("policy", b'{"later": true}')
    assert "unreadable" in desk.refused(*change, "--yes")


def test_a_pause_that_comes_while_the_question_stands_is_kept(desk):
    class PausesFirst(io.StringIO):
        def readline(self, *_):
            desk.put("policy", b'{"paused": true}')
            return "y\n"

    desk.keyturn("policy", "set", "--quorum", "Admin=2", stdin=PausesFirst(), status=1)
    assert stored(desk) == {"paused": True}
