"""What can be checked without a build. `make image-test` runs the images themselves."""

import re
import subprocess
from pathlib import Path

import pytest

from tests.support.processes import program

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("linter", "path"), [("hadolint", "Dockerfile"), ("shellcheck", "tests/image/check.sh")]
)
def test_the_linter_finds_nothing(linter, path):
    done = subprocess.run([program(linter), ROOT / path], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_the_build_is_sent_only_the_files_that_it_copies():
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", (ROOT / "Dockerfile").read_text(), re.M)
    copied = " ".join(copies).split()
    patterns = re.findall(r"^[^#\n].*", (ROOT / ".dockerignore").read_text(), re.M)
    assert patterns[0] == "*"
    assert {pattern[1:] for pattern in patterns if pattern.startswith("!")} == set(copied)
    assert [name for name in copied if not (ROOT / name).exists()] == []
