"""OpenSSH's real ssh-agent, on a socket of the test's own."""

import os
import subprocess
import tempfile
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization

from tests.support.processes import program


class SshAgent:
    """For a key that was added with `-c`, `answer` stands for the person who is asked."""

    def __init__(self, folder):
        self.socket, self._askpass = folder / "socket", folder / "askpass"
        self._env = {
            "PATH": os.defpath,
            "SSH_AUTH_SOCK": str(self.socket),
            "SSH_ASKPASS": str(self._askpass),
            "SSH_ASKPASS_REQUIRE": "force",
        }
        command = [program("ssh-agent"), "-D", "-a", self.socket]
        self._process = subprocess.Popen(
            command, env=self._env, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        # It prints its variables once it listens.
        assert b"SSH_AUTH_SOCK" in self._process.stdout.readline()

    def add(self, key, *flags):
        pem = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.OpenSSH,
            serialization.NoEncryption(),
        )
        self.ssh_add(*flags, "-", stdin=pem)

    def answer(self, script):
        self._askpass.write_text(f"#!/bin/sh\n{script}\n")
        self._askpass.chmod(0o755)

    def fingerprints(self):
        return [line.split()[1] for line in self.ssh_add("-l").splitlines()]

    def ssh_add(self, *arguments, stdin=b""):
        command = [program("ssh-add"), "-q", *arguments]
        return subprocess.check_output(command, env=self._env, input=stdin, timeout=60).decode()

    def kill(self):
        """This leaves its socket behind."""
        self._process.kill()
        self._process.wait()
        self._process.stdout.close()


@pytest.fixture
def socket_folder():
    """`tmp_path` can be too long for a socket's name."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.fixture
def ssh_agent(socket_folder, monkeypatch):
    agent = SshAgent(socket_folder)
    monkeypatch.setenv("SSH_AUTH_SOCK", str(agent.socket))
    yield agent
    agent.kill()
