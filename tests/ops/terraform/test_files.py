"""Whole Terraform files: what they become, and what is refused."""

import random
import sys
from contextlib import suppress

import pytest

from keyturn.errors import BadInput
from keyturn.ops import template_files
from keyturn.ops.terraform import SOURCE_BYTES, Untranslatable, translate
from tests.ops.terraform.samples import WHOLE, Translated, add_recorder, source, variable

# A change to these bytes gives every imported template a new version, and ends its grants.
SCRIPT = r"""#!/usr/bin/env bash
# /// keyturn
# name = "report-end"
# description = "Show the last rows \u2014 no more."
# tier = "ReadOnly"
# timeout = "1h"
# dataAccess = ["Reports"]
# sideEffects = []
#
# [variables.REPORT]
# description = "The report's \"path\". [narrowed at import: only ASCII letters, digits and `./:@-_`; no leading dash]"
# pattern = '([A-Za-z0-9./:@_][A-Za-z0-9./:@_-]*)?'
#
# [variables.ROWS]
# description = "[narrowed at import: a whole number with no sign or leading zero]"
# default = "2"
# pattern = '[1-9]|[1-4][0-9]|50'
#
# [variables.ORDER]
# description = ""
# default = "kept"
# pattern = 'kept|reversed'
# ///
VAR_ORDER_upper=$(printf %s "$VAR_ORDER" | LC_ALL=C tr a-z A-Z)
set -eu
echo "$VAR_ORDER_upper"':'
if [[ $VAR_ORDER == reversed ]]; then
  # The heading makes $((VAR_ROWS + 1)).
  tail -n "$VAR_ROWS" "$VAR_REPORT" | sort -r
else
  # The heading makes $((VAR_ROWS + 1)).
  tail -n "$VAR_ROWS" "$VAR_REPORT"
fi
echo "of ${PWD:+some} rows"
"""  # noqa: E501


@pytest.mark.parametrize(
    "data",
    [
        WHOLE.encode(),
        WHOLE.encode("utf-8-sig"),
        WHOLE.replace("\n", "\r\n").encode("utf-16"),
        WHOLE.replace("\n", "\r\n").rstrip().encode(),
        WHOLE.replace("\n", "\r").encode(),
        WHOLE.replace("Shows", "Another comment on").replace(" = ", "=").encode(),
    ],
    ids=range(6),
)
def test_the_same_source_always_gives_the_same_bytes(data):
    assert translate(data, f"{len(data)}.tensor9.tf", "ReadOnly").script == SCRIPT


def test_the_result_is_a_template_file_that_runs(tmp_path):
    translated = Translated(WHOLE, "Admin")
    template = template_files.parse(translated.script, "other")
    assert (template.name, template.tier) == ("report-end", "Admin")
    assert template.description == "Show the last rows \u2014 no more."
    (tmp_path / "report.txt").write_text("a\nb\nc\n")
    values = {"REPORT": "report.txt", "ROWS": "2"}
    assert translated.run(tmp_path, ORDER="kept", **values) == "KEPT:\nb\nc\nof some rows\n"
    assert translated.run(tmp_path, ORDER="reversed", **values) == "REVERSED:\nc\nb\nof some rows\n"


def test_a_description_stays_in_its_string():
    hostile = r"a\"\n# ///\ntier = \"Admin\"\n\u2028\u202e\U0001F600\\"
    translated = Translated(WHOLE.replace(r"Show the last rows \u2014 no more.", hostile))
    assert translated.header["description"] == 'a"\n# ///\ntier = "Admin"\n\u2028\u202e\U0001f600\\'
    assert translated.script.isascii()


@pytest.mark.parametrize(
    ("expression", "printed"),
    [
        (r'"ls \" a\\\\ \t\u00e9\" ${var.X} # ${var.X}"', "< a\\ \t\u00e9><x>"),
        ("\"ls '$${a} %%{b} $$ % ${var.X} // /* ${var.X} */'\"", "<${a} %{b} $$ % x // /* x */>"),
        ("<<-E\n    printf %s '\n      a\\n\n\n     ${var.X}\n    '\n  E", "\n  a\\n\n\n x\n"),
        ("<<-E\n  printf %s '\n${var.X}\n  '\n  E", "\nx\n  "),
        ('var.X != "x" ? "ls a" : "ls b"', "<b>"),
        ('var.X == "a" ? "ls a" : (var.X == "x" ? "ls x" : "ls b")', "<x>"),
        ('var.X == "x" ? "ls \'a\\nb\'\\nls c\\\\\\nd" : "ls e"', "<a\nb><cd>"),
        ('var.X == "x" ? "cat <<A\\nb\\nA\\n# c" : "ls e"', "b\n"),
        ('"ls ${var.X == "x" ? "a b" : ""}${var.X == "y" ? "c" : "d"}"', "<a><bd>"),
        ('"false\\nls $? ${var.X == "a" ? "b" : "c"}"', "<1><c>"),
    ],
)
def test_strings_and_conditionals_mean_what_they_do_in_terraform(expression, printed, tmp_path):
    add_recorder(tmp_path, "ls")
    assert Translated(source("", expression=expression)).run(tmp_path, X="x") == printed


def test_the_region_and_the_account(tmp_path):
    add_recorder(tmp_path, "ls")
    (tmp_path / "aws").write_text('#!/bin/sh\n[ "$2" = get-caller-identity ] && echo 123\n')
    (tmp_path / "aws").chmod(0o755)
    command = "ls ${data.aws_region.a.name} ${data.aws_caller_identity.b.account_id}"
    blocks = 'data "aws_region" "a" {}\ndata "aws_caller_identity" "b" {}\n'
    env = {"AWS_REGION": "eu-west-1"}
    assert Translated(source(command, blocks)).run(tmp_path, env) == "<eu-west-1><123>"
    chosen = Translated(source(command, blocks + variable() + 'provider "aws" { region = var.X }'))
    assert chosen.run(tmp_path, env, X="us-east-2") == "<us-east-2><123>"
    assert not chosen.accepts("--debug")


def test_warnings():
    command = "aws eks update-kubeconfig --name ${var.name} 2>/tmp/errors\ntctl list"
    text = source(command, variable("name")).replace('"sample"', '"a"\nside_effects = ["b"]')
    warnings = Translated(text, "ReadOnly").warnings
    expected = ["ReadOnly", "is named NAME", "narrowed", "tctl", "an AWS role", "/tmp"]
    assert len(warnings) == len(expected)
    assert all(word in warning for word, warning in zip(expected, warnings, strict=True))
    assert Translated(source("df -h")).warnings == []


def changed(old, new):
    assert old in WHOLE
    return WHOLE.replace(old, new, 1)


MANY_CHOICES = " ".join(f'${{var.V{n} == "a" ? "b" : "c"}}' for n in range(5))
REFUSED = {
    'line 11: resource "aws_instance" "a"': source("ls", 'resource "aws_instance" "a" {}'),
    'line 11: data "external" "a"': source("ls", 'data "external" "a" {}'),
    'line 11: output "a"': source("ls", 'output "a" { value = 1 }'),
    "line 11: locals": source("ls", "locals {}"),
    'line 11: `profile` in provider "aws"': source("ls", 'provider "aws" { profile = "a" }'),
    "line 11: .* is a second null_resource": source("ls", 'resource "null_resource" "b" {}'),
    'line 1: the file has no resource "tensor9_command"': "",
    "line 1: this is not HCL": '{"resource": {}}',
    "line 43: `count`": changed("triggers = {", "count = 2\ntriggers = {"),
    "line 47: `when`": changed("command = <<", "when = destroy\ncommand = <<"),
    "line 47: the interpreter": changed("command = <<", 'interpreter = ["perl"]\ncommand = <<'),
    "needs exactly one provisioner": changed("local-exec", "remote-exec"),
    "line 19: `sensitive`": changed("default = 2", "sensitive = true"),
    "line 18: the type `bool`": changed("= number", "= bool"),
    "line 19: the default `2.5`": changed("default = 2", "default = 2.5"),
    "line 20: `default` is set twice": changed("default = 2", "default = 2\ndefault = 3"),
    'variable "rows" is there twice': WHOLE + variable("rows"),
    "line 17: .* would accept no value": changed("<= 50", "<= 0"),
    "line 36: a name is up to 64": changed("report-end", "ad-hoc"),
    "line 4: the expression `file": source('ls ${file("a")}'),
    "line 4: the expression `var.Y`": source("ls ${var.Y}"),
    "line 4: the expression `var.X - 1`": source("ls ${var.X - 1}", variable(kind="number")),
    "the expression `var.X . 99999`": source("ls ${var.X * 99999}", variable(kind="number")),
    "line 4: the expression `%{ if": source("ls %{ if true }a%{ endif }"),
    "line 4: the expression `..~ var.X": source("ls ${~ var.X}"),
    "line 4: the condition `var.X == 1`": source('ls ${var.X == 1 ? "a" : "b"}'),
    "line 4: the expression `var.X ==": source('ls ${var.X == "a" ? 1 : var.X == "b" ? 2 : 3}'),
    "line 3: the command is bash that cannot be parsed": source("ls 'a"),
    "line 3: the command is bash with a line that begins": source("ls a\n\\eval §"),
    "a line that begins with a backslash": source("cat <<'A'\n\\\n§\nA"),
    "line 3: the command is empty": source("# a"),
    "line 3: the command holds 'VAR_'": source("eval $VAR_X"),
    r"line 3: the command holds '\\r'": source("", expression=r'"ls\r"'),
    "line 4: it holds a NUL": source("ls \0"),
    "line 19: this is not valid HCL": changed("default = 2", "default = = 2"),
    "is over 65,536 bytes": "#" * (SOURCE_BYTES + 1),
    "at most 16,384 bytes": source("ls " + "a" * 2**14),
    "128 interpolations": source("ls" + " §" * 129),
    "at most 64 variables": source("ls", "".join(variable(f"V{n}") for n in range(65))),
    "over 16 commands": source(f"ls {MANY_CHOICES}", "".join(variable(f"V{n}") for n in range(5))),
    "syntax is over 100 levels": source("", expression="(" * 2000 + "1" + ")" * 2000),
    "bash that is over 100 levels": source("ls " + "$(ls " * 200 + ")" * 200),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_the_file_the_line_and_the_construct(cause):
    with pytest.raises(Untranslatable, match=f"^sample.tensor9.tf: .*{cause}"):
        Translated(REFUSED[cause])


def test_another_encoding_is_refused():
    with pytest.raises(Untranslatable, match="line 2: this is not UTF-8"):
        translate(b"\n# \xe9\n", "a.tf", "ReadOnly")


def test_a_damaged_file_is_refused_or_gives_a_valid_template():
    chance = random.Random(3)
    read = 0
    for _ in range(200):
        at = chance.randrange(len(WHOLE))
        text = WHOLE[:at] + chance.choice(["", *"\"'${}()\\\n#\u00e9"]) + WHOLE[at + 1 :]
        with suppress(Untranslatable):
            read += template_files.parse(Translated(text).script, "a").tier == "ReadWrite"
    assert 20 < read < 180


def test_without_the_extra_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "tree_sitter_hcl", None)
    with pytest.raises(BadInput, match=r"keyturn\[terraform\]") as raised:
        Translated(WHOLE)
    assert not isinstance(raised.value, Untranslatable)
