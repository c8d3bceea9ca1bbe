"""Landlock, turned inside out.

A ruleset can only allow, and what it allows on a directory holds for all below it. So to withhold
a right from a path, we allow it on everything beside that path and beside each of its ancestors.
"""

import os
import struct
from contextlib import suppress
from pathlib import Path

from keyturn.runner.linux import LINUX, syscall

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_ASK_VERSION = 1
_PATH_BENEATH = 1

_READ_AND_WRITE = 0b11 << 1
_LIST = 1 << 3  # It cannot be allowed on / without being allowed everywhere.
_REMOVE = 0b11 << 4  # Renaming needs it too.
_MAKE = 0b111_1111 << 6
_REFER = 1 << 13  # Since version 2.
_TRUNCATE = 1 << 14  # Since version 3.
_SIGNALS_AND_ABSTRACT_SOCKETS = 0b11  # Since version 6.
_ON_FILES = _READ_AND_WRITE | _TRUNCATE


def version() -> int:
    """The kernel's version of Landlock, or 0 if it offers none."""
    try:
        return syscall(_CREATE_RULESET, None, 0, _ASK_VERSION) if LINUX else 0
    except OSError:
        return 0


def build(*, hidden: set[Path], fixed: set[Path], own: Path, hide_names: bool) -> int:
    """A ruleset that bars all use of what is `hidden`, except for `own`, and bars moving or
    removing what is `fixed`. The paths must lead through no symbolic link.

    `hide_names` bars listing what is hidden too, and with it every directory above that.
    """
    abi = syscall(_CREATE_RULESET, None, 0, _ASK_VERSION)
    use = _READ_AND_WRITE | _MAKE | (_REFER if abi >= 2 else 0) | (_TRUNCATE if abi >= 3 else 0)
    use |= _LIST if hide_names else 0
    scopes = _SIGNALS_AND_ABSTRACT_SOCKETS if abi >= 6 else 0
    attributes = struct.pack("=QQQ", use | _REMOVE, 0, scopes)
    ruleset = syscall(_CREATE_RULESET, attributes, len(attributes), 0)
    _allow(ruleset, str(own), use | _REMOVE)
    if fixed <= hidden:
        _allow_all_but(ruleset, hidden, use | _REMOVE)
    else:
        _allow_all_but(ruleset, hidden, use)
        _allow_all_but(ruleset, hidden | fixed, _REMOVE)
    return ruleset


def enter(ruleset: int) -> None:
    syscall(_RESTRICT_SELF, ruleset, 0)


def _allow_all_but(ruleset: int, paths: set[Path], rights: int) -> None:
    if not paths:
        _allow(ruleset, "/", rights)
    outermost = (path for path in paths if paths.isdisjoint(path.parents))
    ancestors = {str(parent) for path in outermost for parent in path.parents}
    skipped = ancestors.union(map(str, paths))
    for ancestor in ancestors:
        with suppress(OSError), os.scandir(ancestor) as entries:
            for entry in entries:
                # A link needs no rule: Landlock judges the place that it leads to.
                if entry.path not in skipped and not entry.is_symlink():
                    _allow(ruleset, entry.path, rights if entry.is_dir() else rights & _ON_FILES)


def _allow(ruleset: int, path: str, rights: int) -> None:
    # What has gone, or cannot be reached, gets no rule. That only ever allows less.
    with suppress(OSError):
        descriptor = os.open(path, os.O_PATH | os.O_NOFOLLOW)
        try:
            syscall(_ADD_RULE, ruleset, _PATH_BENEATH, struct.pack("=Qi", rights, descriptor), 0)
        finally:
            os.close(descriptor)
