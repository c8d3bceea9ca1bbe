"""Importing from repositories that the tests make, through file:// and a server on loopback."""

import base64
import os
import socket
import subprocess
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from keyturn.errors import BadInput
from keyturn.ops.importing import git as fetching
from keyturn.ops.importing.git_address import read_address
from tests.support.loopback import serving
from tests.support.processes import program

BLOCK = "# /// keyturn\n# ///\n"


@pytest.fixture
def git(vendor, tmp_path, monkeypatch):
    """Runs git in the vendor's folder, which is a repository, with settings of the test's own."""
    for name in [name for name in os.environ if name.startswith(("GIT_", "SSH_ASKPASS"))]:
        monkeypatch.delenv(name)
    (tmp_path / "gitconfig").write_text("[user]\nname = Test\nemail = test@example.com\n")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "gitconfig"))
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")

    def run(*arguments):
        command = [program("git"), "-C", vendor.folder, *arguments]
        return subprocess.check_output(command, text=True).strip()

    run("init", "-q", "--initial-branch=main", "--template=")
    return run


@pytest.fixture
def commit(vendor, git):
    def run(files):
        vendor.write(files)
        git("add", "-A")
        git("commit", "-qm", "Change")
        return git("rev-parse", "HEAD")

    return run


def test_a_branch_a_tag_or_a_commit_is_imported_and_reported(vendor, git, commit):
    first = commit({"ops/say.sh": BLOCK + "echo 1", "opsec/other.sh": "("})
    git("tag", "-am", "One", "v1")
    second = commit({"ops/say.sh": BLOCK + "echo 2"})
    git("branch", "team/next")
    third = commit({"ops/say.sh": BLOCK + "echo 3"})
    vendor.write({"ops/say.sh": BLOCK + "echo not committed"})
    url = f"git+file://{vendor.folder}"
    for ending, found, body in [
        ("#ops", third, "echo 3"),
        ("@v1#ops/", first, "echo 1"),
        ("@team/next#./ops", second, "echo 2"),
        (f"@{first}#ops/say.sh", first, "echo 1"),
        (f"@{second[:8]}#ops", second, "echo 2"),
    ]:
        assert vendor.report(url + ending)["sources"][0]["commit"] == found
        assert vendor.stored("say")["body"] == BLOCK + body
    assert f"From {url}#ops, at commit {third}." in vendor.run(f"{url}#ops").out
    assert "remote ref nothing" in vendor.refusal(f"{url}@nothing")
    assert "does not name one commit" in vendor.refusal(f"{url}@abcdef012")
    assert "holds no .sh" in vendor.refusal(f"{url}#op")
    assert "opsec/other.sh: line" in vendor.refusal(url, "--tier", "Admin")


def test_nothing_is_run_or_followed(vendor, git, commit, tmp_path, monkeypatch):
    ran = tmp_path / "ran"
    (tmp_path / "private.sh").write_text(BLOCK + "echo private")
    (vendor.folder / "link.sh").symlink_to(tmp_path / "private.sh")
    first = commit({"say.sh": BLOCK + "echo '$Id$'", ".gitattributes": "* filter=mark ident"})
    git("update-index", "--add", "--cacheinfo", f"160000,{first},module")
    git("commit", "-qm", "Add a submodule")
    (hooks := tmp_path / "hooks").mkdir()
    for name in ("post-checkout", "reference-transaction"):
        (hooks / name).write_text(f"#!/bin/sh\n: > {ran}\n")
        (hooks / name).chmod(0o700)
    git("config", "--global", "core.hooksPath", hooks)
    git("config", "--global", "filter.mark.smudge", hooks / "post-checkout")
    git("config", "--global", "protocol.ext.allow", "always")
    git("config", "--global", f"url.ext::{hooks}/post-checkout .insteadOf", "file:///rewritten")
    head = git("rev-parse", "HEAD")
    # As in a hook of the user's own repository.
    monkeypatch.setenv("GIT_OBJECT_DIRECTORY", str(objects := tmp_path / "objects"))
    objects.mkdir()

    url = f"git+file://{vendor.folder}"
    link, module = vendor.report(f"{url}@{head[:8]}")["warnings"]
    assert ("link.sh: left out" in link, "module: left out" in module) == (True, True)
    assert (vendor.versions(), vendor.stored("say")["body"]) == ({"say": 1}, BLOCK + "echo '$Id$'")
    assert "is a symbolic link" in vendor.refusal(f"{url}#link.sh")
    assert "'ext' not allowed" in vendor.refusal("git+file:///rewritten")
    assert (ran.exists(), list(objects.iterdir())) == (False, [])


@pytest.mark.parametrize(
    ("text", "url", "ref"),
    [
        ("ssh://git@host/team/a.git", "ssh://git@host/team/a.git", "HEAD"),
        ("ssh://git@host:22/a.git@v1#x@y", "ssh://git@host:22/a.git", "v1"),
        ("git@host:team/a.git", "git@host:team/a.git", "HEAD"),
        ("git@host:a.git@fix/b", "git@host:a.git", "fix/b"),
        ("https://me@example.com:p@ss@host/a", "https://host/a", "HEAD"),
        ("https://token@[::1]:8443/a@main", "https://[::1]:8443/a", "main"),
        ("https://host/a.git@fix/b", "https://host/a.git", "fix/b"),
        ("https://host/a@refs/heads/fix/b#c/d", "https://host/a", "refs/heads/fix/b"),
        ("file:///srv/a@b/c@HEAD", "file:///srv/a@b/c", "HEAD"),
    ],
)
def test_a_user_is_not_taken_for_a_ref(text, url, ref):
    address = read_address(f"git+{text}", allow_http=False)
    assert (address.public_url, address.ref) == (url, ref)


@pytest.mark.parametrize(
    "text",
    [
        "ext::true",
        "--upload-pack=true",
        "ssh://-oProxyCommand=true/a",
        "ssh://-v@host/a",
        "ftp://host/a",
        "https:///a",
        "http://me:secret@host/a",
        "git://host/a",
        "https://me:secret/x@host/a",
        "https://me:secret#x@host/a",
        "https://bob:12/secret@example.invalid/r.git",
        "https://bob:12/x#secret@example.invalid/r.git",
        "https://bob:p@ss/secret@example.invalid/r.git@v1",
        "https://tok/en@example.invalid/r.git",
        "https://host/a?token=secret",
        "https://me:secret@host/a@--upload-pack=true",
        "file:///a@main:other",
        "file:///a@",
        "file:///a#../b",
        "file:///a\n",
    ],
)
def test_a_faulty_address_is_refused_unquoted(text):
    with pytest.raises(BadInput) as caught:
        read_address(f"git+{text}", allow_http=False)
    assert "secret" not in str(caught.value)


class _WithPassword(SimpleHTTPRequestHandler):
    def do_GET(self):
        if self.headers["Authorization"] == "Basic " + base64.b64encode(b"me:s3/cret").decode():
            super().do_GET()
        else:
            self.send_response(401)
            self.send_header("WWW-Authenticate", "Basic")
            self.end_headers()

    def log_message(self, *_):
        pass


def test_the_users_credentials_are_used_and_never_shown(vendor, git, commit):
    commit({"say.sh": BLOCK})
    git("update-server-info")
    handler = partial(_WithPassword, directory=vendor.folder)
    with serving(ThreadingHTTPServer(("127.0.0.1", 0), handler)) as server:
        place = f"127.0.0.1:{server.server_port}/.git"
        done = vendor.run(f"git+http://me:s3%2Fcret@{place}", "--output", "json")
        said = [done.out, done.err]
        for url in ("git+http://me:wrongcret@", "git+http://tokencret@", "http://me:s3cret@"):
            said.append(vendor.refusal(url + place, "--output", "json"))
        assert "cret" not in "".join(said)
        assert f"http://{place}" in said[0]
        assert "Authentication failed" in said[2]

        git("config", "--global", "credential.helper", "!echo username=me; echo password=s3/cret #")
        assert "at commit" in vendor.run(f"git+http://{place}").out


def test_a_fetch_has_limits(vendor, commit, monkeypatch):
    commit({"large.sh": BLOCK + "#" * 600_000})
    url = f"git+file://{vendor.folder}"
    assert "large.sh is larger than" in vendor.refusal(url)
    with monkeypatch.context() as patch:
        patch.setattr(fetching, "DISK_BYTES", 1000)
        assert "takes over 1,000 bytes" in vendor.refusal(url)

    monkeypatch.setattr(fetching, "TIMEOUT_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert "within 0.3 s" in vendor.refusal(f"git+http://127.0.0.1:{silent.getsockname()[1]}/a")
    monkeypatch.setenv("PATH", str(vendor.folder))
    assert "there is no git" in vendor.refusal(url)
