import re
import subprocess
from pathlib import Path

import pytest

from keyturn.errors import BadInput
from keyturn.ops.importing.batch import Options, read_batch
from tests.support import parties

SCRIPT = """\
#!/usr/bin/env bash
# A note.

# /// keyturn
# description = "Café"
# tier = "ReadWrite"
# timeout = "2m"
# dataAccess = ["logs"]
# sideEffects = ["none"]
#
# [variables.LINES]
# description = "How many."
# default = "10"
# pattern = '\\d+'
# ///
echo "${VAR_LINES:-10}"
"""


def read_all(paths):
    return read_batch(paths, Options()).templates


def read(path):
    (template,) = read_all([path])
    return template


def with_block(*lines):
    return "".join(f"# {line}\n" for line in ("/// keyturn", *lines, "///")) + "true\n"


def saved(folder, data, name="tail.sh"):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return folder / name


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_the_whole_file_is_the_body_however_it_was_saved(tmp_path, encoding, ending):
    path = saved(tmp_path, SCRIPT.replace("\n", ending).encode(encoding))
    assert read(path).model_dump() == parties.template(
        SCRIPT,
        name="tail",
        description="Café",
        tier="ReadWrite",
        timeoutSeconds=120,
        dataAccess=["logs"],
        sideEffects=["none"],
        variables={"LINES": {"description": "How many.", "default": "10", "pattern": r"\d+"}},
    )


def test_a_tier_and_a_timeout_as_people_write_them(tmp_path):
    template = read(saved(tmp_path, with_block('tier = "read-write"', 'timeout = "90 min"')))
    assert (template.tier, template.timeout_seconds) == ("ReadWrite", 5400)


def test_every_key_is_optional(tmp_path):
    bare = read(saved(tmp_path, with_block()))
    assert (bare.name, bare.tier, bare.timeout_seconds) == ("tail", "ReadOnly", 300)
    named = read(saved(tmp_path, with_block('name = "other"', "timeout = 7"), "any name"))
    assert (named.name, named.timeout_seconds) == ("other", 7)


def test_the_example_in_the_docs_imports_and_runs_by_itself(tmp_path):
    page = (Path(__file__).parents[2] / "docs/templates.md").read_text()
    path = saved(tmp_path, re.search(r"```bash\n(#!.*?)```", page, re.DOTALL)[1])
    assert list(read(path).variables) == ["FOLDER", "DEPTH"]
    done = subprocess.run(["bash", path], env={"VAR_FOLDER": tmp_path}, capture_output=True)
    assert (done.returncode, done.stdout.split()[-1]) == (0, bytes(tmp_path))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "it is empty"),
        ("true\n" + with_block(), "no line '# /// keyturn'"),
        ("# /// keyturn\ntrue\n# ///\n", "has no end"),
        ("#!/bin/bash\n" + with_block("", "tier = Admin"), "not TOML: Invalid value (at line 4"),
        (with_block('teir = "Admin"'), "teir: not a known field"),
        (with_block("data_access = []"), "data_access: not a known field"),
        (with_block('variables.A.patern = "a"'), "variables.A.patern: not a known field"),
        (with_block('tier = "root"'), "tier: Input should be 'ReadOnly'"),
        (with_block('timeout = "2d"'), "timeout must be from 1s to 1d"),
        (with_block("timeout = 0x" + "f" * 5000), "timeout must be from 1s to 1d"),
        (with_block("timeout" + ".a" * 2000 + " = 1"), "timeout must be from 1s to 1d"),
        (with_block("timeout = true"), "timeout must be from 1s to 1d"),
        (with_block('name = "ad-hoc"'), "a template's name"),
        (with_block("[variables.lines]"), "variables.lines"),
        (with_block("variables.A.default = 1"), "variables.A.default: Input should be a valid str"),
        (with_block("variables.A.pattern = '(?=a)'"), "the pattern of A is not an RE2 pattern"),
        (with_block("variables.A = {pattern = 'a', default = 'ab'}"), "the default of A"),
        (with_block(*(f"[variables.A{n}]" for n in range(65))), "at most 64"),
        (with_block() + "\0", "NUL"),
        (with_block() + "#" * 260_000, "Shorten it"),
        (SCRIPT.encode("cp1252"), "line 5 is not UTF-8"),
    ],
    ids=lambda value: f"{value!s:.30}",
)
def test_a_fault_names_the_file_and_the_cause(tmp_path, data, cause):
    with pytest.raises(BadInput) as caught:
        read(path := saved(tmp_path, data))
    assert str(caught.value).startswith(f"{path}: ")
    assert cause in str(caught.value)


def test_a_folder_gives_its_scripts_or_names_every_faulty_one(tmp_path):
    with pytest.raises(BadInput, match=r"holds no \.sh"):
        read_all([tmp_path])
    for name in ("b.bash", "a.sh", "README.md", "._a.sh"):
        saved(tmp_path, with_block(), name)
    assert [one.name for one in read_all([tmp_path, tmp_path / "a.sh"])] == ["a", "b"]
    saved(tmp_path, with_block(), "b.sh")
    saved(tmp_path, "true", "c.sh")
    with pytest.raises(BadInput, match=r"b\.bash is also named b.*c\.sh: .*Nothing was imported"):
        read_all([tmp_path])
