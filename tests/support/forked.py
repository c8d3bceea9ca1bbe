"""The `keyturn` command in a process forked from one that has its imports loaded.

Loading them is most of a short command's time, and of a daemon's start. A fork will not do for a
test of what Python reads as it starts (the locale, PYTHONPATH), of what a command imports, of its
exit, or of its memory, arguments or environment as /proc shows them.
"""

import gc
import multiprocessing
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from signal import SIGKILL, SIGTERM
from types import SimpleNamespace

_FORKS = multiprocessing.get_context("forkserver")
# A name that cannot be imported is passed over, so the list also serves each release's source.
_FORKS.set_forkserver_preload(
    [
        "keyturn.cli.main",
        "keyturn.agent.daemon",
        "keyturn.audit.whole_log",
        "keyturn.cli.customer.dialogue",
        "keyturn.customer.profiles",
        "keyturn.customer.signing_key",
        "keyturn.ops.retrieve",
        "keyturn.server.db.database",
        "keyturn.server.run",
        "keyturn.store.s3",
        "keyturn.vault.secrets",
        "keyturn.vault.ssm",
        # These are imported on first use.
        "boto3",
        "httpcore",
        "kubernetes.client.api.core_v1_api",
        "sqlalchemy.dialects.sqlite",
        "uvloop",
        __name__,
    ]
)
_FIRST_PID = os.getpid()


def is_available():
    """Not in a test's own fork: that may have entered a namespace, which a command must share."""
    return os.getpid() == _FIRST_PID


class Process:
    """A running command, with the methods of a `subprocess.Popen`. Its streams are paths."""

    def __init__(self, arguments, env, stdin, stdout, stderr):
        self.args = ["keyturn", *arguments]
        for path in (stdout, stderr):
            path.touch()
        given = (self.args, env, (stdin, stdout, stderr))
        self._child = _FORKS.Process(target=_become_keyturn, args=given, daemon=True)
        self._child.start()
        self.pid = self._child.pid

    @property
    def returncode(self):
        return self._child.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._child.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(SIGTERM)

    def kill(self):
        self.send_signal(SIGKILL)


def run(arguments, env, stdin):
    with tempfile.TemporaryDirectory() as name:
        given, stdout, stderr = (Path(name, stream) for stream in ("stdin", "stdout", "stderr"))
        given.write_bytes(stdin)
        process = Process(arguments, env, given, stdout, stderr)
        try:
            status = process.wait(90)
        finally:
            process.kill()
            process.wait()
        return SimpleNamespace(
            returncode=status, stdout=stdout.read_bytes(), stderr=stderr.read_bytes()
        )


def _become_keyturn(command, env, streams):
    # A collection would write to every page that holds an inherited object, and so copy it.
    gc.freeze()
    from keyturn.cli.main import main

    for number, path in enumerate(streams):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND if number else os.O_RDONLY), number)
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    os.environ.clear()
    os.environ.update(env)
    sys.argv = command
    main()
