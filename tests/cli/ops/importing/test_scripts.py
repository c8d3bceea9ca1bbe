"""Importing scripts, folders and Terraform from this machine."""

import os
import subprocess

import pytest

from keyturn.ops.importing import plain_script
from tests.support.server import Install

BLOCK = "# /// keyturn\n# ///\n"
TIER = ("--tier", "ReadWrite")
PLAIN = """#!/bin/bash
# VAR_UNUSED is only in a comment.
VAR_OWN=1
echo "${VAR_FOLDER:?} ${VAR_DEPTH:-2} $VAR_OWN"
"""
TERRAFORM = """
resource "tensor9_command" "this" {
  name        = "load"
  description = "Shows the load."
  data_access = ["Metrics"]
}
resource "null_resource" "load" {
  provisioner "local-exec" {
    command = "uptime"
  }
}
"""


def test_a_plain_script_needs_a_tier_and_is_shown_its_block(vendor, ops, plane):
    path = vendor.write({"sizes.sh": PLAIN}) / "sizes.sh"
    assert "Pass --tier" in vendor.refusal(path)
    assert "Pass --tier" in vendor.refusal(path, "--skip-unsupported")
    said = vendor.run(path, "--tier", "read-write").err
    stored = vendor.stored("sizes")
    assert (stored["body"], stored["tier"]) == (PLAIN, "ReadWrite")

    site = Install(plane, app=vendor.app)
    request = site.create(template="sizes", vars={"FOLDER": "/srv"})
    assert request["vars"] == {"FOLDER": "/srv", "DEPTH": "2"}

    block = "".join(line for line in said.splitlines(keepends=True) if line.startswith("#"))
    path.write_text(block + PLAIN)
    assert "no block" not in vendor.run(path).err
    assert vendor.stored("sizes") == stored | {"body": block + PLAIN}


@pytest.mark.parametrize(
    ("script", "default"),
    [
        ("echo $VAR_A", None),
        ("((VAR_A > 1))", None),
        ('echo "${VAR_A:-a b}" # or $VAR_B', "a b"),
        ('echo ${VAR_A-"x"}', "x"),
        ('VAR_A="${VAR_A:-5}"', "5"),
        ("echo ${VAR_A:-1} ${VAR_A:-2}", ""),
        (": ${VAR_A:=1}; echo $VAR_A", ""),
        ("echo ${VAR_A:-$HOME}", ""),
        ("echo ${VAR_A:+-v}", ""),
        ("echo ${VAR_A-$HOME}", None),
        ("echo ${VAR_A:?} ${VAR_A:-1}", None),
        ("for VAR_B in 1; do read -r VAR_C; echo $VAR_B $VAR_C $MY_VAR_D $VAR_A; done", None),
        ("py VAR_B = os.environ['VAR_A']", None),
        ("py os.environ.get('VAR_A', '10')", "10"),
        ('py os.getenv("VAR_A") or 3', ""),
        ('py print("VAR_A", "x")', None),
    ],
)
def test_a_variable_has_a_default_only_where_the_script_has_one(script, default):
    block = plain_script.block_for(script, "Admin", is_python=script.startswith("py "))
    ending = "" if default is None else f'# default = "{default}"\n'
    assert block == f'# /// keyturn\n# tier = "Admin"\n#\n# [variables.A]\n{ending}# ///\n'


def test_a_block_keeps_its_tier_and_a_misplaced_block_is_not_passed_over(vendor):
    admin = '# /// keyturn\n# tier = "Admin"\n# ///\ntrue\n'
    said = vendor.run(vendor.write({"high.sh": admin, "low.sh": BLOCK}), *TIER).err
    assert [vendor.stored(name)["tier"] for name in ("high", "low")] == ["Admin", "ReadOnly"]
    assert f"keep their block's tier: {vendor.folder}/high.sh, {vendor.folder}/low.sh" in said
    for text in ("set -e\n" + admin, admin.replace("# /// k", "#/// K"), admin.replace("yt", "y")):
        assert "looks like part of a block" in vendor.refusal(
            vendor.write({"high.sh": text}), *TIER
        )


def test_a_script_that_reads_arguments_is_warned_of(vendor):
    own = "say() {\n  echo $1\n}\nup() { echo $2; }\n# It's $1.\nawk '\n{print $1}'\n"
    files = {
        "own.sh": own,
        "given.sh": own + 'echo "it\'s $1"\n',
        "mended.sh": 'set -- "$VAR_A"\necho $1\n',
        "argv.py": "import sys\nprint(sys.argv[1])\n",
    }
    warnings = vendor.report(vendor.write(files), *TIER)["warnings"]
    assert [each.partition(" seems to read")[0] for each in warnings] == [
        f"{vendor.folder}/argv.py: line 2",
        f"{vendor.folder}/given.sh: line 8",
    ]


def test_a_space_that_came_from_a_web_page_is_warned_of(vendor):
    folder = vendor.write({"pasted.sh": "set -e\ndf\u00a0-h\n", "typed.sh": "set -e\ndf -h\n"})
    [warning] = vendor.report(folder, *TIER)["warnings"]
    assert "pasted.sh: line 2 holds a no-break space" in warning


def test_python_is_run_by_python_with_or_without_its_first_line(vendor):
    code = "import os\nprint(os.environ['VAR_WORD'])\n"
    files = {
        "bare.py": code,
        "block.py": BLOCK + code,
        "line.py": "#!/usr/bin/env python3\n" + code,
    }
    vendor.run(vendor.write(files), *TIER)
    for name in ("bare", "block", "line"):
        (program := vendor.folder / name).write_text(vendor.stored(name)["body"])
        program.chmod(0o700)
        assert subprocess.check_output(program, env=os.environ | {"VAR_WORD": "hi"}) == b"hi\n"
    assert vendor.stored("line")["body"] == files["line.py"]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.sh", BLOCK + "if true; then\n  true\ndone\n", "line 5: syntax error"),
        ("a.sh", "#!/bin/sh -e\n[[ a b ]]\n", "line 2: conditional binary operator"),
        ("a.sh", "true\nls @(a|b)\n", "line 2: syntax error"),
        ("a.py", "import os\nprint(\n", "line 2: syntax error"),
        ("a", "#!/usr/bin/python3\n\nreturn\n", "line 3: syntax error"),
        ("a.md", "Read me\n", "it has no block and no #! line"),
        ("a.sh", "version https://git-lfs.github.com/spec/v1\n", "it is a pointer"),
    ],
)
def test_what_cannot_run_is_refused_with_its_file_and_line(vendor, name, text, cause):
    folder = vendor.write({name: text, "good.sh": BLOCK})
    assert f"{folder / name}: {cause}" in vendor.refusal(folder / "good.sh", folder / name, *TIER)


def test_the_syntax_check_runs_nothing_and_says_when_it_was_not_made(vendor, monkeypatch):
    touch = f": > {vendor.folder}/ran\n"
    files = {
        "glob.sh": f"set +n\n{touch}echo $({touch})\nshopt -s extglob\nls @(a|b)\n",
        "open.py": f"open('{vendor.folder}/ran', 'w')\n",
        "perl.sh": "#!/usr/bin/perl\nprint(1);\n",
        "two.py": "#!/usr/bin/python2\nprint 1\n",
    }
    folder = vendor.write(files | {"profile": touch})
    monkeypatch.setenv("BASH_ENV", str(folder / "profile"))
    perl, two = vendor.report(folder, *TIER)["warnings"]
    assert "perl.sh: its syntax was not checked" in perl
    assert "two.py: its syntax was not checked" in two
    assert not (folder / "ran").exists()

    archive = vendor.write({"archive.sh": "exit\n)(\n"}) / "archive.sh"
    assert "--no-syntax-check" in vendor.refusal(archive, *TIER)
    vendor.run(archive, *TIER, "--no-syntax-check")
    monkeypatch.setenv("PATH", str(folder))
    assert "not checked: there is no bash" in vendor.run(archive, *TIER).err


def test_a_folder_of_shell_templates_gives_what_it_always_gave(vendor):
    beside = {"README.md": "Hi", "helper.py": "print(", "old.py": b"\xff", "a.py": BLOCK + "f()"}
    beside |= {"x.tensor9.tf": "{", "lib/common.sh": "(", "drafts/a.sh": BLOCK + "false"}
    folder = vendor.write({"a.sh": BLOCK + "true"} | beside)
    os.mkfifo(folder / "pipe.py")
    said = vendor.run(folder).err
    assert (vendor.versions(), vendor.stored("a")["body"]) == ({"a": 1}, BLOCK + "true")
    assert "helper.py: left out" in said
    assert "subfolders are left out" in said
    (folder / "a.py").unlink()
    vendor.run(folder, "--recursive", "--skip-unsupported")
    assert vendor.versions() == {"a": 1, "drafts-a": 1}


def test_bash_in_a_file_named_py_keeps_its_bytes(vendor):
    said = vendor.run(vendor.write({"odd.py": BLOCK + "df -h\n"}) / "odd.py").err
    assert ("bash will run it" in said, vendor.stored("odd")["body"]) == (True, BLOCK + "df -h\n")


def test_without_bash_the_language_of_a_file_named_py_is_not_guessed(vendor, monkeypatch):
    folder = vendor.write({"old.py": BLOCK + "echo hi\n"})
    monkeypatch.setenv("PATH", str(folder))
    assert "Begin it with #!" in vendor.refusal(folder / "old.py", "--no-syntax-check")
    assert vendor.versions() == {}


def test_a_library_imports_under_names_that_no_new_file_changes(vendor):
    bucket = TERRAFORM + 'resource "aws_s3_bucket" "logs" {}\n'
    files = {"src/linux/load.tensor9.tf": TERRAFORM, "src/aws/bucket.tensor9.tf": bucket}
    files |= {"src/my tools/up.sh": "true", "src/my tools/_lib.sh": "(", ".github/ci.sh": "("}
    folder = vendor.write(files)
    (folder / "src/loop").symlink_to(folder)
    assert "Pass --tier" in vendor.refusal(folder)
    assert "aws_s3_bucket" in vendor.refusal(folder, *TIER)
    assert "cannot read" in vendor.refusal(folder, folder / "typo", *TIER, "--skip-unsupported")

    (skipped,) = vendor.report(folder, *TIER, "--skip-unsupported")["skipped"]
    assert skipped["file"] == str(folder / "src/aws/bucket.tensor9.tf")
    assert "aws_s3_bucket" in skipped["reason"]
    assert '# name = "linux-load"' in vendor.stored("linux-load")["body"]
    vendor.write({"src/darwin/load.tensor9.tf": TERRAFORM})
    assert "skipped" in vendor.run(folder / "src", *TIER, "--skip-unsupported").err
    assert vendor.versions() == {"darwin-load": 1, "linux-load": 1, "my-tools-up": 1}


def test_one_import_stays_within_the_servers_limit(vendor):
    folder = vendor.write({f"s{number}.py": "pass" for number in range(101)})
    assert "at most 100 templates" in vendor.refusal(folder, *TIER, "--skip-unsupported")
