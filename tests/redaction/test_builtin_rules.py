"""What the built-in rules mask, and what they leave alone."""

import re
from pathlib import Path

import pytest

from keyturn.redaction.finders import RULES
from tests.support.redaction import (
    AWS_ID,
    CASES,
    HARMLESS,
    JWT,
    SECRETS,
    masked,
    noise,
    redact,
    unmarked,
)

NAMES = {rule.name for rule in RULES}


@pytest.mark.parametrize(("name", "case"), CASES, ids=[name for name, _ in CASES])
def test_a_secret_is_masked_and_nothing_beside_it(name, case):
    expected = masked(case, name)
    assert redact(unmarked(case)) == (expected, {name: 1})
    assert redact(expected) == (expected, {})


@pytest.mark.parametrize("text", HARMLESS, ids=range(len(HARMLESS)))
def test_what_is_no_secret_stays(text):
    assert redact(text.encode()) == (text.encode(), {})


@pytest.mark.parametrize("before", ["Bearer%20", "first\\n", "\x1b[1;32m", "id=", "\0"])
def test_a_token_is_found_after_an_escape(before):
    assert redact(f"{before}{JWT}".encode())[0] == f"{before}[REDACTED:jwt]".encode()


def test_a_key_is_known_by_the_id_before_it():
    output, _ = redact(f"{AWS_ID},{noise(40)}\n".encode())
    assert output == b"[REDACTED:aws-access-key-id],[REDACTED:aws-secret-key]\n"


def test_a_secret_that_two_rules_know_gets_one_mask_with_the_more_exact_name():
    assert redact(f"TOKEN={JWT}".encode()) == (b"TOKEN=[REDACTED:jwt]", {"jwt": 1})


def test_each_rule_has_a_case_and_is_in_the_docs():
    page = (Path(__file__).parents[2] / "docs/redaction.md").read_text()
    assert SECRETS.keys() == NAMES
    assert NAMES - set(re.findall("`([a-z-]+)`", page)) == set()
