"""Reading one commit of a repository through the `git` program.

The commit is fetched into an empty, bare repository and never checked out. So no hook, filter,
submodule or LFS program runs, and no link is followed.
"""

import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from keyturn import files
from keyturn.errors import BadInput, Unavailable
from keyturn.ops.importing.git_address import SCHEMES, GitAddress
from keyturn.protocol.limits import KIB, MIB

TIMEOUT_SECONDS = 120
DISK_BYTES = 256 * MIB
_LISTING_BYTES = 16 * MIB
_POLL_SECONDS = 0.1

_SETTINGS = (
    f"core.hooksPath={os.devnull}",
    "gc.auto=0",
    "maintenance.auto=false",
    # What is fetched stays in one pack, whose size is quick to measure.
    "fetch.unpackLimit=1",
)
# In a hook or a CI job, these would point Git at the user's own repository.
_OTHER_REPOSITORY = re.compile(
    "GIT_(DIR|COMMON_DIR|WORK_TREE|INDEX_FILE|NAMESPACE|SHALLOW_FILE|GRAFT_FILE|QUARANTINE_PATH"
    "|OBJECT_DIRECTORY|ALTERNATE_OBJECT_DIRECTORIES)"
)
_MAY_BE_COMMIT = re.compile("[0-9a-fA-F]{4,40}")


@dataclass(frozen=True)
class Entry:
    """A file, a symbolic link or a submodule, as `git ls-tree` lists it."""

    mode: str
    object_id: str
    size: int
    path: str

    @property
    def is_link(self) -> bool:
        return self.mode == "120000"

    @property
    def is_submodule(self) -> bool:
        return self.mode == "160000"


class _GitFailed(Unavailable):
    """Git ended with an error of its own."""


class Repository:
    """A temporary copy of the commit that an address names."""

    def __init__(self, git: str, address: GitAddress, scratch: Path) -> None:
        self._git = git
        self._address = address
        self._scratch = scratch
        self._run("init", "--quiet", "--bare", "--template=")
        self.commit = self._fetch()

    def entries(self) -> list[Entry]:
        """List all that is in the address's folder, at any depth."""
        folder = [self._address.folder] if self._address.folder else []
        listing = self._run("ls-tree", "-r", "-l", "-z", "--full-tree", self.commit, "--", *folder)
        entries = []
        for row in listing.decode(errors="replace").split("\0")[:-1]:
            facts, _, path = row.partition("\t")
            mode, _, object_id, size = facts.split()
            entries.append(Entry(mode, object_id, int(size) if size.isdigit() else 0, path))
        return entries

    def read(self, entry: Entry, limit: int) -> bytes:
        """Return a file as it was committed. Raises BadInput if it is over `limit`."""
        if entry.size > limit:
            raise BadInput(f"{entry.path} is larger than {limit:,} bytes. Shorten it.")
        return self._run("cat-file", "blob", entry.object_id)

    def _fetch(self) -> str:
        """Fetch as little as the server allows, and return the commit's id."""
        ref = self._address.ref
        try:
            self._fetch_refs(ref, shallow=True)
        except _GitFailed as error:
            if _MAY_BE_COMMIT.fullmatch(ref):
                # No server takes a shortened id, and some take no id at all.
                self._fetch_refs("refs/heads/*:refs/all/heads/*", "refs/tags/*:refs/all/tags/*")
                return self._commit_of(ref)
            if "does not support shallow" not in str(error):
                raise
            self._fetch_refs(ref)
        return self._commit_of("FETCH_HEAD")

    def _fetch_refs(self, *refs: str, shallow: bool = False) -> None:
        options = ["--quiet", "--no-tags", "--no-recurse-submodules"]
        options += ["--depth=1"] if shallow else []
        self._run("fetch", *options, "--", self._address.url, *refs)

    def _commit_of(self, name: str) -> str:
        try:
            return self._run("rev-parse", "--verify", f"{name}^{{commit}}").decode().strip()
        except _GitFailed:
            raise BadInput(
                f"{self._address}: {self._address.ref} does not name one commit. "
                "Give a branch, a tag or a commit's whole id."
            ) from None

    def _run(self, *arguments: str) -> bytes:
        """Run Git within the limits, and return what it printed."""
        command = [self._git, f"--git-dir={self._scratch / 'repository'}", "--literal-pathspecs"]
        command += [word for setting in _SETTINGS for word in ("-c", setting)]
        out = self._scratch / "stdout"
        err = self._scratch / "stderr"
        try:
            with out.open("wb") as stdout, err.open("wb") as stderr:
                # In a session of its own, Git can be ended together with ssh or its other helpers.
                process = subprocess.Popen(
                    [*command, *arguments],
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    env=_environment(),
                    start_new_session=True,
                )
        except OSError as error:
            raise Unavailable(f"cannot run git: {error.strerror}. Check that it works.") from None
        try:
            status = self._wait(process)
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        if status != 0:
            said = self._address.without_secret(
                files.read_start(err, 64 * KIB).decode(errors="replace")
            )
            raise _GitFailed(
                f"git cannot read {self._address}: {' '.join(said.split())[:500].rstrip('.')}. "
                "Check the address, and that `git ls-remote` reaches it without asking anything."
            )
        if out.stat().st_size > _LISTING_BYTES:
            raise BadInput(f"{self._address} holds too many files. Name a #FOLDER.")
        return out.read_bytes()

    def _wait(self, process: "subprocess.Popen[bytes]") -> int:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while True:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_POLL_SECONDS)
            if _bytes_in(self._scratch) > DISK_BYTES:
                raise BadInput(
                    f"{self._address} takes over {DISK_BYTES:,} bytes. "
                    "Clone it yourself, and import the folder."
                )
            if process.returncode is not None:
                return process.returncode
            if time.monotonic() > deadline:
                raise Unavailable(
                    f"git did not read {self._address} within {TIMEOUT_SECONDS} s. "
                    "Try again, or clone it yourself and import the folder."
                )


@contextmanager
def fetched(address: GitAddress) -> Iterator[Repository]:
    """Fetch an address's commit, and delete the copy afterwards."""
    git = shutil.which("git")
    if git is None:
        raise BadInput("there is no git in the PATH. Install it, or import a folder.")
    with TemporaryDirectory(prefix="keyturn-git-", ignore_cleanup_errors=True) as scratch:
        yield Repository(git, address, Path(scratch))


def _environment() -> dict[str, str]:
    """Return the user's variables, which Git needs for their credentials, less Keyturn's own."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("KEYTURN_") and not _OTHER_REPOSITORY.fullmatch(name)
    }
    return kept | {
        # This also holds for a redirect, and for a URL that the user's settings rewrite.
        "GIT_ALLOW_PROTOCOL": ":".join(SCHEMES),
        "GIT_TERMINAL_PROMPT": "0",
        # A local repository that lacks objects would fetch them, as its own settings say.
        "GIT_NO_LAZY_FETCH": "1",
        # `_fetch` reads one of Git's messages.
        "LANGUAGE": "en",
    }


def _bytes_in(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):  # Git renames files as it goes.
                total += Path(parent, name).stat().st_size
    return total
