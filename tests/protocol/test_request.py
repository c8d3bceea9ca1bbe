import json

import pytest

from keyturn.protocol import patterns
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.request import Variable, check_value, read_request
from tests.support import parties
from tests.support.parties import canonical, sha256, stamp, template, variable

NOW = parties.now()


def request(*, of=None, **fields):
    times = {"createdAt": stamp(NOW), "expiresAt": stamp(NOW, days=1)}
    return parties.request("appl-" + "0" * 32, template(**of or {}), **times | fields)


def valued(value, pattern=None, name="A"):
    return request(of={"variables": {name: variable(pattern)}}, vars={name: value})


def with_variables(count):
    names = [f"V{number}" for number in range(count)]
    return request(
        of={"variables": dict.fromkeys(names, variable())}, vars=dict.fromkeys(names, "")
    )


def of_size(size):
    return request(reason="x" * (size - len(canonical(request(reason="")))))


AT_THE_LIMIT = {
    "optional repeats": valued("?a", r"(?:\?)" + "a{0,1000}" * 4 + "a{1,97}"),
    "Unicode classes": valued("é", r"(?i)\pL{1,64}"),
    "256 KiB": of_size(256 * 1024),
    "32 KiB value": valued("é" * 16 * 1024, ".*"),
    "64 variables": with_variables(64),
    "1 second": request(of={"timeoutSeconds": 1}),
    "a day": request(of={"timeoutSeconds": 86_400}),
    "30 days": request(expiresAt=stamp(NOW, days=30)),
    "long name": valued("", name="A" + "_9" * 31 + "Z"),
    "long install": request(installId="a" + "-" * 38 + "9"),
    "short install": request(installId="0"),
    "a character, not a byte": valued("é", "."),
    "the longer alternative": valued("ab", "a|ab"),
}
BROKEN = [
    ("larger than 262,144", of_size(256 * 1024 + 1)),
    ("A: .* at most 32,768", valued("é" * 16 * 1024 + "x")),
    ("A: .* no NUL", valued("a\0")),
    ("at most 64", with_variables(65)),
    ("timeoutSeconds", request(of={"timeoutSeconds": 0})),
    ("timeoutSeconds", request(of={"timeoutSeconds": 86_401})),
    ("timeoutSeconds", request(of={"timeoutSeconds": "60"})),
    ("over 30 days", request(expiresAt=stamp(NOW, days=30, seconds=1))),
    ("tier", request(of={"tier": "Root"})),
    ("kind", request(of={"kind": "python"})),
    ("template.env", request(of={"env": {}})),
    ("type", request(type="commandDecision")),
    ("no value for the variable A", request(of={"variables": {"A": variable(default="x")}})),
    ("no variable A", request(vars={"A": "x"})),
    ("vars.A", valued(1)),
    *(("vars", valued("", name=name)) for name in ("a", "_A", "9", "A\n", "A=", "", "A" * 65)),
    *(("installId", request(installId=i)) for i in ("", "A", "-a", "a-", "a\n", "a" * 41)),
    *(("does not match", valued(value, "a|b")) for value in ("ab", "a\n", "\nb", "A", "")),
    ("does not match", valued("a", "")),
    *(("A: not an RE2", valued("aa", pattern)) for pattern in ("(", r"(a)\1", "(?=a)aa")),
    *(
        ("4,096 optional repeats", valued("a", pattern))
        for pattern in ("a{0,1000}" * 4 + "a{1,98}", "a?" * 4097, "(a" * 4097 + "|)" * 4097)
    ),
    *(("Unicode classes", valued("a", slow * 22_000)) for slow in (r"\pL{0}", "(?i:z)")),
    ("too large for a value", valued("a" * 32_000, r"(?:\pL{10})*")),
]


@pytest.mark.parametrize("case", AT_THE_LIMIT)
def test_D1_a_request_at_the_limit_is_read(case):
    fields = AT_THE_LIMIT[case]
    read = read_request(canonical(fields))
    assert read.sha256 == sha256(canonical(fields))
    assert read.template_sha256 == sha256(canonical(fields["template"]))
    assert read.command.canonical() == read.raw == canonical(fields)


@pytest.mark.parametrize(("cause", "fields"), BROKEN)
def test_D1_a_request_that_breaks_section_2_is_refused(cause, fields, capfd):
    with pytest.raises(Malformed, match=cause):
        read_request(canonical(fields))
    assert capfd.readouterr().err == ""


def test_D1_a_request_has_one_encoding():
    raw = canonical(request(reason="é"))
    for other in (raw + b"\n", json.dumps(json.loads(raw)).encode(), raw.decode().encode("utf-16")):
        with pytest.raises(Malformed, match="not canonical"):
            read_request(other)


def test_a_pattern_that_would_stall_a_backtracking_engine_is_answered():
    assert not patterns.matches("(a+)+b", "a" * 30_000)


def test_a_literal_matches_its_value_alone():
    value = "".join(map(chr, range(1, 128))) + "é"
    assert patterns.matches(patterns.literal(value), value)
    assert not patterns.matches(patterns.literal("a.c"), "abc")


def test_bytes_from_a_command_line_that_are_not_utf8_are_refused():
    with pytest.raises(Malformed, match="A: not UTF-8"):
        check_value("A", "\udce9", Variable.from_value(variable()))
    with pytest.raises(Malformed, match="not UTF-8"):
        patterns.check("\udce9")
