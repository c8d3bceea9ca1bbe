"""What pytest, the kill runs and the benchmarks all set up first."""

import os
from contextlib import contextmanager
from types import SimpleNamespace

# A locale in which Python takes text to be ASCII.
ASCII_ONLY = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def seal_environment(home):
    """No default of any client can reach past loopback, or into the developer's own settings."""
    for name in list(os.environ):
        if name.startswith(("KEYTURN_", "AWS_", "KUBERNETES_")) or name.upper().endswith("_PROXY"):
            del os.environ[name]
    os.environ.pop("SSH_AUTH_SOCK", None)
    os.environ.update(
        XDG_STATE_HOME=str(home / "state"),
        XDG_CONFIG_HOME=str(home / "config"),
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_ENDPOINT_URL="http://127.0.0.1:9",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=str(home / "aws-config"),
        AWS_SHARED_CREDENTIALS_FILE=str(home / "aws-credentials"),
        KUBECONFIG=str(home / "kubeconfig"),
    )


def start_outside_pytest(server_fixture, root, cleanup):
    def mktemp(name):
        (root / name).mkdir()
        return root / name

    start = contextmanager(server_fixture.__wrapped__)
    return cleanup.enter_context(start(SimpleNamespace(mktemp=mktemp)))
