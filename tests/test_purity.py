"""import-linter keeps `time` out of the pure packages, but `datetime` has a clock of its own."""

import ast
from pathlib import Path

import pytest

import keyturn

CLOCKS = {"now", "utcnow", "today"}
BUILTINS = {"open", "print", "input", "__import__"}


def impurities(source):
    for node in ast.walk(ast.parse(source)):
        match node:
            case (
                ast.Call(func=ast.Attribute(attr=name))
                | ast.Attribute(value=ast.Name(id="datetime" | "date"), attr=name)
            ) if name in CLOCKS:
                yield name
            case ast.Name(id=name) if name in BUILTINS:
                yield name


@pytest.mark.parametrize("package", ["protocol", "rules", "redaction", "audit"])
def test_a_pure_package_reads_no_clock_and_opens_no_file(package):
    paths = list((Path(keyturn.__file__).parent / package).rglob("*.py"))
    assert paths
    assert [(path.name, name) for path in paths for name in impurities(path.read_bytes())] == []


@pytest.mark.parametrize("source", ["dt.datetime.now(UTC)", "clock = date.today", "open(path)"])
def test_the_check_sees_what_it_looks_for(source):
    assert list(impurities(source))
