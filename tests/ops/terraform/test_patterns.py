"""A validation becomes a pattern that is never wider."""

import json
import random
from itertools import product

import pytest
import re2

from keyturn.ops.terraform import Untranslatable, regex, regex_syntax
from tests.ops.terraform.samples import Translated, matching, source, variable

TEXTS = ["".join(letters) for n in range(4) for letters in product("a-./\n\u00e9", repeat=n)]
ATOMS = ["a", "-", r"\.", "/", ".", "[a-z.-]", "[^/]", r"\w", r"\S", r"[\-.\n]", "[]a]", "[+-/]"]


def random_pattern(chance, depth=0):
    def atom():
        is_group = depth < 2 and chance.random() < 0.25
        text = f"({random_pattern(chance, depth + 1)})" if is_group else chance.choice(ATOMS)
        return text + chance.choice(["", "", "", "*", "+", "?", "{2}", "{0,2}", "{1,}", "+?"])

    def alternative():
        inside = "".join(atom() for _ in range(chance.randint(0, 3)))
        return inside if depth else chance.choice("^^ ").strip() + inside + chance.choice(["$", ""])

    return "|".join(alternative() for _ in range(chance.randint(1, 2)))


def matches(tree):
    compiled = re2.compile(regex_syntax.write(tree).encode())
    return {text for text in TEXTS if compiled.fullmatch(text.encode())}


def test_a_regex_keeps_its_meaning_and_each_narrowing_removes_what_it_says():
    chance = random.Random(1)
    for _ in range(60):
        pattern = random_pattern(chance)
        compiled = re2.compile(pattern.encode())
        found = {text for text in TEXTS if compiled.search(text.encode())}
        tree = regex_syntax.read(pattern)
        assert matches(tree) == found, pattern
        assert matches(regex.only(tree, frozenset("a."))) == {t for t in found if set(t) <= {*"a."}}
        no_dash = regex.not_beginning_with(tree, frozenset("-"))
        assert matches(no_dash) == {text for text in found if not text.startswith("-")}, pattern
        single = regex.single_dots(tree)
        kept = matches(single)
        assert {text for text in found if "." not in text} <= kept <= found, pattern
        assert regex.can_hold(single, "..") or not any(".." in text for text in kept), pattern


def test_a_range_of_numbers_is_exact():
    chance = random.Random(2)
    for _ in range(100):
        least, most = sorted(chance.randrange(10 ** chance.randint(1, 8)) for _ in range(2))
        compiled = re2.compile(regex_syntax.write(regex.whole_numbers(least, most)))
        steps = [sign * 10**power for power in range(8) for sign in (-1, 0, 1)]
        for number in {end + step for end in (least, most) for step in steps}:
            assert bool(compiled.fullmatch(str(number))) == (least <= number <= most)


def translated(condition, kind="string"):
    return Translated(source('cat --name="§"', variable("X", condition, kind=kind)))


@pytest.mark.parametrize(
    ("condition", "good", "bad"),
    [
        (matching("b+"), ["abc", "\nb"], ["a"]),
        (matching("^a|b$"), ["ax", "xb"], ["xa", "b\n"]),
        (f'var.X == "" || {matching("^[a-z]+$")}', ["", "a"], ["A"]),
        ('contains(["a.b", "it\'s"], var.X)', ["a.b", "it's"], ["axb", ""]),
        ('startswith(var.X, "/srv/")', ["/srv/a.b/.c"], ["/srv", "/srv/../a", "/srv/a/.."]),
        ('startswith(var.X, "/srv/a.")', ["/srv/a.b"], ["/srv/a../b", "/srv/a.b/../../c"]),
        (matching("^/home/[^/]+/logs/"), ["/home/a/logs/b"], ["/home/../logs/b"]),
        (f'startswith(var.X, "a") && {matching("^[a-c]*$")}', ["ab"], ["ad", "ba"]),
        (f"{matching('^[0-9]+$')} && tonumber(var.X) > 0", ["1", "20"], ["0", "00", "1e1"]),
        ('var.X == "a" || var.X == "b" && var.X == "c"', ["a"], ["b", "c"]),
    ],
)
def test_the_validations_of_a_string(condition, good, bad):
    template = translated(condition)
    assert [value for value in good + bad if template.accepts(value)] == good


@pytest.mark.parametrize(
    ("condition", "good", "bad"),
    [
        (None, ["0", "9" * 15], ["", "-1", "1.5", "01", "1e3", "9" * 16, "1\n"]),
        ("var.X > 2 && var.X < 12", ["3", "11"], ["2", "12"]),
        ("var.X == 0 || (var.X >= 5 && var.X <= 6)", ["0", "5", "6"], ["1", "7"]),
        ("contains([80, 443], var.X)", ["80", "443"], ["8"]),
    ],
)
def test_the_validations_of_a_number(condition, good, bad):
    template = translated(condition, "number")
    assert [value for value in good + bad if template.accepts(value)] == good
    assert "X is narrowed: a whole number" in template.warnings[0]


def test_every_validation_block_counts():
    second = 'validation {\ncondition = contains(["ab", "b"], var.X)\n}\n}\n'
    blocks = variable("X", matching("^a")).removesuffix("}\n") + second
    assert Translated(source("ls §", blocks)).header["variables"]["X"]["pattern"] == "ab"


def test_only_json_passes_for_jsondecode():
    template = translated("can(jsondecode(var.X))")
    good = '{"a": "b\\"..", "c": -1.5, "d": null}'
    assert all(map(template.accepts, [good, "{}", "[1, true]"]))
    cut = [good[:index] + good[index + 1 :] for index in range(len(good))]
    accepted = [value for value in [*cut, "[1,]", "[01]", '["\n"]'] if template.accepts(value)]
    assert 0 < len(accepted) < len(cut)
    assert all(isinstance(json.loads(value), dict) for value in accepted)


@pytest.mark.parametrize(
    "condition",
    [
        *map(matching, ["(?i)a", r"\pL", r"a\b", "[[:alpha:]]", "(^a)", "a$b", "a**", "(a", "[a"]),
        *map(matching, ["a{2,1}", "[z-a]", "a{1001}", "\u00e9", "a" * 1025, "(" * 12 + ")" * 12]),
        f"{matching('^a')} && {matching('b$')}",
        f"!{matching('a')}",
        matching("a", "OTHER"),
        *("length(var.X) < 5", 'var.X != "a"', "var.X > 1", "var.X == 1", "true", "can(var.X)"),
        'contains(["a"], lower(var.X))',
    ],
)
def test_a_validation_that_is_not_understood_is_refused(condition):
    with pytest.raises(Untranslatable, match=r"line 14: the .*validation `"):
        translated(condition)
