"""Small Tensor9 templates, and reading and running what they translate to."""

import json
import subprocess
import tomllib

from keyturn.ops.terraform import translate
from keyturn.protocol import patterns
from tests.support.processes import program

WHOLE = r"""# Shows the end of a report.
terraform {
  required_providers {
    null = { source = "hashicorp/null" }
  }
}

provider "tensor9" {
  mode = "ops"
}

variable "REPORT" {
  type        = string
  description = "The report's \"path\"."
}

variable "ROWS" {
  type    = number
  default = 2
  validation {
    condition     = var.ROWS >= 1 && var.ROWS <= 50
    error_message = "From 1 to 50."
  }
}

variable "ORDER" {
  type    = string
  default = "kept"
  validation {
    condition     = contains(["kept", "reversed"], var.ORDER)
    error_message = "Not an order."
  }
}

resource "tensor9_command" "this" {
  name        = "report-end"
  display     = "End of a report"
  description = "Show the last rows \u2014 no more."
  data_access = ["Reports"]
}

resource "null_resource" "show" {
  triggers = {
    report = var.REPORT
  }
  provisioner "local-exec" {
    command = <<-EOT
      set -eu
      echo '${upper(var.ORDER)}:'
      # The heading makes ${var.ROWS + 1}.
      tail -n ${var.ROWS} '${var.REPORT}'${var.ORDER == "reversed" ? " | sort -r" : ""}
      echo "of $${PWD:+some} rows"
    EOT
  }
}
"""


def quoted(text):
    return json.dumps(text, ensure_ascii=False)


def variable(name="X", condition=None, *, kind="string", default=None):
    lines = [f'variable "{name}" {{', f"type = {kind}"]
    if default is not None:
        lines.append(f"default = {quoted(default)}")
    if condition:
        lines += ["validation {", f"condition = {condition}", "}"]
    return "\n".join([*lines, "}", ""])


def matching(pattern, name="X"):
    return f"can(regex({quoted(pattern)}, var.{name}))"


def source(command, blocks=None, *, expression=None):
    """A template whose command starts on line 4. In `command`, § is `${var.X}`."""
    heredoc = f"<<EOT\n{command.replace('§', '${var.X}')}\nEOT"
    return (
        'resource "null_resource" "run" {\nprovisioner "local-exec" {\n'
        f"command = {expression or heredoc}\n}}\n}}\n"
        'resource "tensor9_command" "this" {\nname = "sample"\n}\n'
        f"{variable() if blocks is None else blocks}"
    )


class Translated:
    def __init__(self, text, tier="ReadWrite"):
        translation = translate(text.encode(), "sample.tensor9.tf", tier)
        self.script, self.warnings = translation.script, translation.warnings
        block, self.bash = self.script.split("# /// keyturn\n")[1].split("# ///\n", 1)
        self.header = tomllib.loads("\n".join(line[2:] for line in block.split("\n")))

    def accepts(self, value, name="X"):
        pattern = self.header["variables"][name].get("pattern")
        return pattern is None or patterns.matches(pattern, value)

    def run(self, folder, env=None, **values):
        """What it prints, in a folder of the test's own."""
        assert all(self.accepts(value, name) for name, value in values.items())
        variables = {f"VAR_{name}": value for name, value in values.items()}
        env = {"PATH": f"{folder}:/usr/bin:/bin", "LANG": "C.UTF-8"} | (env or {}) | variables
        command = [program("bash"), "-c", self.script]
        done = subprocess.run(command, env=env, cwd=folder, capture_output=True, timeout=60)
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout.decode()


def add_recorder(folder, *names):
    """Put programs in a folder that only print their arguments, each in angle brackets."""
    for name in names:
        (folder / name).write_text('#!/bin/sh\nfor a; do printf "<%s>" "$a"; done\n')
        (folder / name).chmod(0o755)
