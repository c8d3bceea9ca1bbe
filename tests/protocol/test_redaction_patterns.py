"""Which of the customer's patterns a policy may hold for redaction."""

import pytest

from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.patterns import check_redaction_pattern, compile_redaction_pattern


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("CUST-[0-9]{8}", b"CUST-12345678"),
        (r"(?i)\bssn \d+", b"SSN 42"),
        ("^name: .+$", "name: Zoë".encode()),
    ],
)
def test_a_pattern_is_searched_for_on_each_line(pattern, found):
    check_redaction_pattern(pattern)
    text = "\udcff CUST-12345678\nname: Zoë\nSSN 42\n".encode(errors="surrogateescape")
    assert compile_redaction_pattern(pattern).search(text)[0] == found


def test_a_pattern_may_be_as_long_as_the_limit_and_no_longer():
    check_redaction_pattern("a" * limits.REDACT_PATTERN_BYTES)
    with pytest.raises(Malformed, match="too long"):
        check_redaction_pattern("a" * (limits.REDACT_PATTERN_BYTES + 1))


@pytest.mark.parametrize("pattern", ["", "a*", "a|", "^", "$", r"\b", r"\B", r"x|^\b"])
def test_a_pattern_that_can_match_empty_text_is_refused(pattern):
    with pytest.raises(Malformed, match="empty text"):
        check_redaction_pattern(pattern)


@pytest.mark.parametrize("pattern", [r"\pL{20}", "a{0,999}" * 5])
def test_a_costly_pattern_is_refused(pattern):
    with pytest.raises(Malformed, match="too large"):
        check_redaction_pattern(pattern)


@pytest.mark.parametrize("pattern", ["(hunter2", "*hunter2", "(?<=hunter2)a", r"(hunter2)\1"])
def test_a_refusal_does_not_quote_the_pattern(pattern):
    with pytest.raises(Malformed, match="not an RE2 pattern") as refusal:
        check_redaction_pattern(pattern)
    assert "hunter2" not in str(refusal.value)
