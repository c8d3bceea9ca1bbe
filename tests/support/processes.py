"""Running the real `keyturn` command, and waiting for what it does."""

import itertools
import os
import random
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path

import pytest

from tests.support import forked

KEYTURN = [sys.executable, "-m", "keyturn"]
# The benchmarks and the long checks use this file too. They get new processes and an even poll.
_UNDER_PYTEST = "PYTEST_VERSION" in os.environ
_READ_AS_PYTHON_STARTS = ("PYTHON", "LANG", "LC_", "LD_", "TZ")


def keyturn(*arguments, env=None, stdin=b"", status=0, fork=False):
    """Run one command to its end, and check its exit status unless `status` is None."""
    arguments, env = [*map(str, arguments)], os.environ | (env or {})
    if fork and forked.is_available():
        done = forked.run(arguments, env, stdin)
    else:
        command = [*KEYTURN, *arguments]
        done = subprocess.run(command, input=stdin, capture_output=True, env=env, timeout=140)
    return checked(done, status)


def checked(done, status):
    """Add a finished command's output as text, and check that it ended as it should."""
    done.out, done.err = done.stdout.decode(errors="replace"), done.stderr.decode(errors="replace")
    assert "Traceback" not in done.err, done.err
    assert status in (None, done.returncode), f"exit {done.returncode}\n{done.out}\n{done.err}"
    return done


def wait_for(condition, what="the condition", seconds=40):
    """Return the first true value. The limit only ends a test that has already failed."""
    start = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - start
        assert waited < seconds, f"gave up waiting for {what}"
        # Asking takes CPU from the process that is waited for, so a long wait asks less often.
        time.sleep(min(0.02 + waited / 5, 0.25) if _UNDER_PYTEST else 0.02)
    return value


def program(name):
    """A system program's path. Without it the test is skipped, which CI does not allow."""
    beside_python = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    path = shutil.which(name, path=beside_python) or pytest.skip(f"needs {name} on the PATH")
    if name == "aws" and not _obeys_endpoint_variables(path):
        pytest.skip("needs aws 1.29 or 2.13: an older one ignores AWS_ENDPOINT_URL, and calls AWS")
    if name == "openssl" and not re.match(r"OpenSSL [3-9]", _says(path, "version")):
        pytest.skip("needs OpenSSL 3")
    return path


def openssl(words, *more, cwd=None, stdin=b""):
    """What it prints. `words` is split at spaces, and `more` is for paths."""
    command = [program("openssl"), *words.split(), *more]
    return subprocess.check_output(command, cwd=cwd, input=stdin, timeout=60)


@cache
def _says(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def _obeys_endpoint_variables(aws):
    said = _says(aws, "--version")
    major, minor = map(int, re.findall(r"\d+", f"{said} 0 0")[:2])
    return minor >= {1: 29, 2: 13}.get(major, 0) and major > 0


def _own_ports():
    """Below those that the kernel hands out, in a stretch that no other pytest worker uses."""
    first = 10_000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw20")[2:]) % 22)
    return (first + count % 1000 for count in itertools.count(random.randrange(1000)))


_PORTS = _own_ports()


def free_port():
    """A port that stays free until a server that is slow to start binds it."""
    for port in itertools.islice(_PORTS, 1000):
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no port is free")


class Daemon:
    """A long-running `keyturn` command, with its output in a file.

    With `fork` it is forked (see `forked`), unless a launcher or `env` calls for a new Python.
    """

    def __init__(self, *arguments, log_path, env=None, launcher=(), fork=False):
        self._log_path = log_path
        arguments = [*map(str, arguments)]
        needs_new_python = launcher or any(n.startswith(_READ_AS_PYTHON_STARTS) for n in env or {})
        env = os.environ | (env or {})
        if fork and _UNDER_PYTEST and forked.is_available() and not needs_new_python:
            self.process = forked.Process(arguments, env, os.devnull, log_path, log_path)
            return
        with log_path.open("ab") as log:
            self.process = subprocess.Popen(
                [*launcher, *KEYTURN, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=env,
            )

    def log(self):
        return self._log_path.read_text(errors="replace")

    def peak_memory(self):
        """In bytes. Linux only."""
        assert isinstance(self.process, subprocess.Popen), "start it with fork=False"
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s+(\d+) kB", status)[1]) * 1024

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(40)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()


class Server(Daemon):
    """The real control plane. Asking for its `port` or `url` waits until it listens."""

    def __init__(self, log_path, env=None, port=0, launcher=(), fork=True):
        command = ("server", "run", "--listen", f"127.0.0.1:{port}")
        super().__init__(*command, log_path=log_path, env=env, launcher=launcher, fork=fork)

    @cached_property
    def port(self):
        return int(wait_for(lambda: re.search(r'"port": (\d+)', self.log()), "the server")[1])

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"
