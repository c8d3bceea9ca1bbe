"""Redaction of a stream: its cuts, its length, the customer's patterns and minted credentials."""

import tracemalloc
from itertools import pairwise
from random import Random

import pytest

from keyturn.redaction import Redactor
from keyturn.redaction.redactor import BLOCK_BYTES, MATCH_BYTES
from tests.support.redaction import CASES, HARMLESS, KEY, masked, noise, redact, unmarked

MINTED = b"minted/" + noise(30).encode()
OPTIONS = {"patterns": ["CUST-[0-9]{8}"], "literals": [MINTED]}
ALL_CASES = [
    *CASES,
    ("pattern-1", "for «CUST-12345678»."),
    ("minted-credential", f"x«{MINTED.decode()}»x"),
]
BETWEEN = b"\n.\n"


def padding(size):
    return b"." * (size - 1) + b"\n"


def cut(data, random):
    """Cut at random, and into single bytes around each block's edge."""
    edges = range(BLOCK_BYTES, len(data), BLOCK_BYTES)
    places = {edge + step for edge in edges for step in range(-20, 20)}
    places |= {0, len(data), *random.choices(range(len(data)), k=random.randrange(200))}
    return [data[start:end] for start, end in pairwise(sorted(places))]


@pytest.mark.parametrize("seed", range(2))
def test_the_result_is_the_same_wherever_blocks_and_reads_end(seed):
    """Every case lies across a block's edge, at a random one of its bytes."""
    random, data, expected = Random(seed), bytearray(), bytearray()
    for block, (name, case) in enumerate(ALL_CASES, start=1):
        start = block * BLOCK_BYTES - random.randrange(1, len(unmarked(case)))
        before = padding(start - len(data))
        data += before + unmarked(case) + BETWEEN
        expected += before + masked(case, name) + BETWEEN
    output, counts = redact(*cut(bytes(data), random), **OPTIONS)
    assert output.split() == expected.split()
    assert len(output) == len(expected)
    assert counts.total() == len(ALL_CASES)
    assert redact(bytes(data), **OPTIONS) == (output, counts)


@pytest.mark.parametrize("seed", range(3))
def test_output_with_nothing_to_mask_stays_identical(seed):
    random = Random(seed)
    parts = [random.randbytes(9000) + b"\n" + text.encode() + b"\n" for text in HARMLESS]
    data = b"".join(random.sample(parts, len(parts))) + b"\xff\r"
    assert len(data) > BLOCK_BYTES + 2 * MATCH_BYTES
    assert redact(*cut(data, random), **OPTIONS) == (data, {})


@pytest.mark.parametrize("seed", range(3))
def test_redacted_output_holds_nothing_more_to_mask(seed):
    random = Random(seed)
    parts = [unmarked(case) for _, case in ALL_CASES] + [text.encode() for text in HARMLESS]
    pairs = [random.choice([b" ", b"\n", b", "]).join(random.sample(parts, 2)) for _ in range(300)]
    output, counts = redact(BETWEEN.join(pairs), **OPTIONS)
    assert counts.total() > 300
    assert redact(output) == (output, {})


def test_an_empty_stream_stays_empty():
    assert redact(b"") == (b"", {})


@pytest.mark.parametrize("size", [MATCH_BYTES, 2 * MATCH_BYTES, 3 * BLOCK_BYTES])
@pytest.mark.parametrize(
    ("name", "case", "unit"),
    [
        ("named-secret", '{"password": "«...»"} end', "a b "),
        ("private-key", f"-----BEGIN {KEY}-----\n«...abc=»\n-----END {KEY}-----", noise(63) + "\n"),
        ("pattern-1", "id «CUST-...»\nend", "0"),
    ],
    ids=["value", "key", "pattern"],
)
def test_a_secret_of_any_length_gets_one_mask(name, case, unit, size):
    before = padding(BLOCK_BYTES - 100)
    data = before + unmarked(case.replace("...", unit * (size // len(unit))))
    output, counts = redact(data, patterns=["CUST-[0-9]+"])
    assert (output.removeprefix(before), counts) == (masked(case, name), {name: 1})


@pytest.mark.parametrize("start", [b"", b"PASSWORD="])
def test_a_long_line_is_not_held(start):
    redactor, chunk = Redactor(builtin=True, **OPTIONS), b"a" * 65536
    redactor.feed(start)
    tracemalloc.start()
    try:
        for _ in range(200):
            redactor.feed(chunk)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 10 * BLOCK_BYTES


def test_a_match_of_several_lines_with_no_end_in_sight_masks_the_rest():
    data = b"start <" + b"line\n" * BLOCK_BYTES + b"> end"
    assert redact(data, patterns=["<[^>]*"])[0] == b"start [REDACTED:pattern-1]"


def test_a_short_literal_masks_nothing():
    output, _ = redact(b"a 1234567 12345678", literals=[b"", b"a", b"1234567", b"12345678"])
    assert output == b"a 1234567 [REDACTED:minted-credential]"


@pytest.mark.parametrize("size", [20, 3 * MATCH_BYTES])
def test_a_literal_may_be_long_and_hold_any_bytes(size):
    literal, before = b"\xff.*\n" + Random(0).randbytes(size), padding(BLOCK_BYTES - 1)
    output, _ = redact(before + literal * 2 + before, literals=[literal])
    assert output == before + b"[REDACTED:minted-credential]" * 2 + before


def test_patterns_are_numbered_and_work_without_the_built_in_rules():
    data = b"PASSWORD=abc\nid 12\n\xffZo\xc3\xab\n"
    assert redact(data, builtin=False, patterns=[r"^id \d+$", "Zo."]) == (
        b"PASSWORD=abc\n[REDACTED:pattern-1]\n\xff[REDACTED:pattern-2]\n",
        {"pattern-1": 1, "pattern-2": 1},
    )


def test_matches_that_overlap_leave_no_part_of_either():
    output, counts = redact(b"<abcdefghijkl>", patterns=["ghijkl"], literals=[b"abcdefgh"])
    assert (output, counts) == (b"<[REDACTED:minted-credential]>", {"minted-credential": 1})


def test_a_pattern_does_not_match_inside_a_mask():
    assert redact(b"[REDACTED:jwt] ABCD", patterns=["[A-Z]{4}"])[0] == (
        b"[REDACTED:jwt] [REDACTED:pattern-1]"
    )
