"""Checking a script's syntax with its own language's parser, without running any of it."""

import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

from keyturn.errors import BadInput
from keyturn.protocol.interpreter import read_interpreter

_BASH_SECONDS = 10
_BASH_SAYS = re.compile(r"^script: (line \d+: .*)", re.MULTILINE)
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_ADVICE = "Mend it, or pass --no-syntax-check if you know that it runs."


class NotChecked(Exception):
    """No check could be made. The message says why."""


def check(script: str) -> list[str]:
    """Check a script in the language that the runner will take it for, and return any warnings.

    Raises BadInput, with the line, for a syntax error. Raises NotChecked.
    """
    interpreter = read_interpreter(script)
    program = interpreter.program.rpartition("/")[2] if interpreter else "bash"
    if program == "bash":
        return check_bash(script)
    if not re.fullmatch(r"python[0-9.]*", program):
        raise NotChecked(f"only bash and Python are checked, and it is run by {program:.40}")
    try:
        check_python(script)
    except BadInput:
        if program not in ("python", "python3", f"python{_PYTHON}"):
            raise NotChecked(
                f"it asks for {program:.40}, and Python {_PYTHON} refuses it"
            ) from None
        raise
    return []


def check_bash(script: str) -> list[str]:
    """Check a script with `bash -n`, and return bash's warnings. Raises as `check` does."""
    # -n does not run the `shopt -s extglob` that would let the later lines parse.
    options = ["-O", "extglob"] if "extglob" in script else []
    done = _bash(script, *options)
    said = [line[:200] for line in _BASH_SAYS.findall(done.stderr)]
    # A fault inside [[ ]] is printed, and yet bash exits with 0.
    errors = [line for line in said if not re.match(r"line \d+: warning: ", line)]
    if errors and _bash_is_old():
        raise NotChecked(f"this machine's bash is older than 4, and says: {errors[0]}")
    if errors:
        raise BadInput(f"{errors[0]}. Bash cannot parse it. {_ADVICE}")
    if done.returncode != 0:
        raise NotChecked(f"bash ended with status {done.returncode}")
    return [f"{line.replace('warning: ', '', 1)}." for line in said]


def check_python(script: str) -> None:
    """Compile a script, and throw the result away. Raises as `check` does."""
    try:
        with warnings.catch_warnings(action="ignore"):
            # As bytes, so that a `coding` comment means what it will mean to the runner.
            compile(script.encode(), "script", "exec", dont_inherit=True)
    except SyntaxError as error:
        raise BadInput(
            f"line {error.lineno or 1}: syntax error: {error.msg:.200}. "
            f"Python {_PYTHON} cannot parse it. {_ADVICE}"
        ) from None
    except (RecursionError, MemoryError):
        raise NotChecked("it is nested too deeply for Python's parser") from None


def _bash(script: str, *options: str) -> "subprocess.CompletedProcess[str]":
    try:
        # Bash gives line numbers only for a file.
        with TemporaryDirectory(prefix="keyturn-syntax-") as folder:
            Path(folder, "script").write_bytes(script.encode())
            return _run_bash("-n", *options, "script", folder=folder)
    except OSError as error:
        raise NotChecked(f"bash could not be run: {error.strerror}") from None


def _bash_is_old() -> bool:
    """Say whether bash is one, like macOS's, that refuses some of what a runner's bash takes."""
    return re.search(r"version [1-3]\.", _run_bash("--version").stdout) is not None


def _run_bash(*arguments: str, folder: str | None = None) -> "subprocess.CompletedProcess[str]":
    bash = shutil.which("bash")
    if bash is None:
        raise NotChecked("there is no bash in the PATH")
    try:
        return subprocess.run(
            [Path(bash).absolute(), "--norc", "--noprofile", *arguments],
            cwd=folder,
            # No BASH_ENV, SHELLOPTS or exported function reaches it.
            env={"LC_ALL": "C"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_BASH_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise NotChecked(f"bash took over {_BASH_SECONDS} s") from None
