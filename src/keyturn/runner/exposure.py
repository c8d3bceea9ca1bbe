"""What a command could reach, if ordinary permissions were all that stood in its way."""

import os
import stat
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from keyturn.errors import Refused


@dataclass(frozen=True)
class Exposure:
    usable: set[Path]  # It might read or write these.
    movable: set[Path]  # It might put something of its own in the place of these.

    @classmethod
    def of(cls, paths: Iterable[Path], *, own_uid: bool) -> "Exposure":
        links: set[Path] = set()
        targets = {_resolve(path, links) for path in paths}
        if not own_uid:
            return cls(targets, targets | links)
        return cls(
            set(filter(_anyone_may_use, targets)), set(filter(_anyone_may_move, targets | links))
        )

    def refuse_any(self) -> None:
        """For a host on which permissions are indeed all that there is."""
        for path in sorted(filter(os.path.lexists, self.usable | self.movable)):
            if path in self.usable:
                raise Refused(
                    f"{path} is open to every user, and this kernel has no Landlock to hide it "
                    "from commands. Close it with chmod o-rwx."
                )
            raise Refused(
                f"every user can replace {path}, and this kernel has no Landlock to stop commands. "
                "Close the directories above it with chmod o-w."
            )


def _resolve(path: Path, links: set[Path]) -> Path:
    """Where the path leads. Adds each symbolic link that it passes to `links`."""
    target = Path(os.path.realpath(path))
    if target != path:
        for step in filter(os.path.islink, (path, *path.parents)):
            link = Path(os.path.realpath(step.parent), step.name)
            if link not in links:
                links.add(link)
                _resolve(link.parent / link.readlink(), links)
    return target


def _anyone_may_use(path: Path) -> bool:
    if not all(mode & stat.S_IXOTH for mode in _modes_above(path)):
        return False
    # What does not exist yet may be made with any mode.
    return not path.exists() or bool(path.stat().st_mode & stat.S_IRWXO)


def _anyone_may_move(path: Path) -> bool:
    for mode in _modes_above(path):
        if not mode & stat.S_IXOTH:
            return False
        if mode & stat.S_IWOTH and not mode & stat.S_ISVTX:
            return True
    return False


def _modes_above(path: Path) -> Iterator[int]:
    """The mode of each ancestor, from the root down, as far as they exist."""
    for parent in reversed(path.parents):
        try:
            yield parent.stat().st_mode
        except (FileNotFoundError, NotADirectoryError):
            return
