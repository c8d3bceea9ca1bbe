"""A command's directory: made afresh, and removed whatever the command did to it.

/var/tmp/keyturn-<the runner's uid>/<random>/command      the body
                                            /home/        HOME, TMPDIR and working directory
"""

import fcntl
import os
import stat
from contextlib import suppress
from pathlib import Path

from keyturn.errors import BadInput
from keyturn.runner.messages import Job

# /tmp comes last, because Landlock bars new files from the directory that holds the workspaces.
_PLACES = ("/var/tmp", "/tmp")  # noqa: S108


class Workspace:
    def __init__(self, base: Path) -> None:
        self.path = base / _random_name()
        self.script, self.home = self.path / "command", self.path / "home"
        while not self.path.exists():
            _claim(base)
            with suppress(FileNotFoundError):  # Another runner took the empty base as it left.
                self.path.mkdir(0o700)
        self.lock = _lock(self.path, fcntl.LOCK_SH)

    def fill(self, job: Job, uid: int | None) -> None:
        self.home.mkdir(0o700)
        _write(self.script, job.body)
        for name, content in job.files.items():
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise ValueError(f"the file {name!r} would lie outside the command's HOME")
            (self.home / name).parent.mkdir(0o700, parents=True, exist_ok=True)
            _write(self.home / name, content)
        if uid is not None:
            for path in (self.script, self.home, *(self.home.rglob("*") if job.files else ())):
                os.chown(path, uid, uid)
            # The outer directory stays root's, so that a command cannot open its files to others.
            os.chown(self.path, -1, uid)
            self.path.chmod(0o710)


def find_base() -> Path:
    """The directory for workspaces. One user's runners share it, so each hides the others' too."""
    problems = []
    for place in _PLACES:
        base = Path(place).resolve() / f"keyturn-{os.geteuid()}"
        try:
            _claim(base)
        except OSError as error:
            problems.append(f"{base}: {error.strerror}")
        else:
            return base
    raise BadInput(
        f"commands have nowhere to work ({'; '.join(problems)}). Make /var/tmp writable."
    )


def sweep(base: Path) -> None:
    """Remove what killed runners left, and the base itself if that empties it."""
    with suppress(OSError):
        for path in base.iterdir():
            # An empty one may be a moment old, and not locked yet.
            with suppress(OSError):
                if any(path.iterdir()):
                    os.close(_lock(path, fcntl.LOCK_EX))
                    remove(path)
        base.rmdir()


def remove(top: Path) -> None:
    """Remove anything. Directories move up to the top as they are met, so depth does not matter."""
    try:
        if not stat.S_ISDIR(top.lstat().st_mode):
            return top.unlink()
    except FileNotFoundError:
        return None
    top.chmod(0o700)
    pending = _empty(top, top)
    while pending:
        directory = pending.pop()
        pending += _empty(directory, top)
        directory.rmdir()
    return top.rmdir()


def _empty(directory: Path, top: Path) -> list[Path]:
    """Delete the files in a directory, and return its directories, which are now in `top`."""
    found = []
    with os.scandir(directory) as entries:
        for entry in entries:
            path = Path(entry)
            if entry.is_dir(follow_symlinks=False):
                path.chmod(0o700)
                found.append(path if directory == top else path.rename(top / _random_name()))
            else:
                path.unlink()
    return found


def _claim(base: Path) -> None:
    with suppress(FileExistsError):
        base.mkdir()
    status = base.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.geteuid():
        raise PermissionError(0, "it is not a directory of the runner's user", str(base))
    if stat.S_IMODE(status.st_mode) != 0o711:
        base.chmod(0o711)


def _lock(path: Path, kind: int) -> int:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _write(path: Path, content: bytes) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)


def _random_name() -> str:
    return os.urandom(8).hex()
