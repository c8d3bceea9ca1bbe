"""Finding the files that a path or a Git address stands for."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath

from keyturn import files
from keyturn.errors import BadInput
from keyturn.ops import template_files
from keyturn.ops.importing.git import Repository
from keyturn.ops.importing.git_address import GitAddress
from keyturn.ops.template_files import FILE_BYTES

SHELL_SUFFIXES = (".sh", ".bash")
PYTHON_SUFFIX = ".py"
TERRAFORM_SUFFIX = ".tensor9.tf"
_SUFFIXES = (*SHELL_SUFFIXES, PYTHON_SUFFIX, TERRAFORM_SUFFIX)
_SCRIPTS = 1000
_FOLDERS = 10_000


@dataclass(frozen=True)
class SourceFile:
    """A file that is to become a template."""

    label: str
    """What messages call it."""
    path: PurePosixPath
    """Its place below the folder that was named, or its name alone if it was named itself."""
    read: Callable[[], bytes]

    @property
    def suffix(self) -> str:
        """The suffix in lower case, with both parts of `.tensor9.tf`."""
        name = self.path.name.lower()
        return TERRAFORM_SUFFIX if name.endswith(TERRAFORM_SUFFIX) else self.path.suffix.lower()

    @property
    def is_in_subfolder(self) -> bool:
        return len(self.path.parts) > 1

    def qualified(self, name: str) -> str:
        """Put the file's subfolder, if it is in one, before a name.

        That is done whether or not the name repeats, so that a new file never renames another.
        """
        folder = re.sub("[^A-Za-z0-9._]+", "-", self.path.parent.name).strip("-")
        return f"{folder}-{name}" if folder else name


@dataclass
class Found:
    """The files of one source, and a sentence for each thing in it that was left out."""

    files: list[SourceFile] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def at_path(path: Path, *, everything: bool) -> Found:
    """Find a file, or a folder's scripts. `_choose` says what `everything` means."""
    try:
        if not path.is_dir():
            return Found([_local_file(path, PurePosixPath(path.name))])
        walk = _walk(path)
        scripts, subfolders = next(walk)
        if everything or not _has_own_shell_script(scripts):
            scripts += [script for below, _ in walk for script in below]
    except OSError as error:
        raise BadInput(
            f"cannot read {error.filename or path}: {error.strerror}. Check the path."
        ) from None
    return _choose(str(path), scripts, bool(subfolders), everything=everything)


def in_repository(repository: Repository, address: GitAddress, *, everything: bool) -> Found:
    """Find the scripts in a commit's folder, or the one file that the address names."""
    scripts = []
    warnings = []
    for entry in repository.entries():
        is_named = entry.path == address.folder
        whole = PurePosixPath(entry.path)
        path = PurePosixPath(
            whole.name if is_named else entry.path[len(address.folder) :].lstrip("/")
        )
        file = SourceFile(entry.path, path, partial(repository.read, entry, FILE_BYTES))
        is_wanted = is_named or _is_script(file)
        if entry.is_submodule or (entry.is_link and is_wanted):
            kind = "symbolic link" if entry.is_link else "submodule"
            if is_named:
                raise BadInput(f"{address} is a {kind}, which is not followed. Name its target.")
            warnings.append(f"{entry.path}: left out, since a {kind} is not followed.")
        elif is_named:
            return Found([file])
        elif is_wanted:
            scripts.append(file)
    has_subfolders = any(script.is_in_subfolder for script in scripts)
    found = _choose(str(address), scripts, has_subfolders, everything=everything)
    return Found(found.files, warnings + found.warnings)


def _choose(
    source: str, scripts: list[SourceFile], has_subfolders: bool, *, everything: bool
) -> Found:
    """Choose among a folder's scripts.

    A folder of shell templates may also hold helpers and drafts, which Keyturn 0.1.0 passed over.
    Unless `everything` is asked for, they still are, so that such an import gives what it gave.
    """
    found = Found()
    is_narrow = not everything and _has_own_shell_script(scripts)
    if is_narrow:
        scripts = [script for script in scripts if not script.is_in_subfolder]
    if not scripts:
        raise BadInput(
            f"{source} holds no .sh, .bash, .py or .tensor9.tf file. Name the folder that does."
        )
    if len(scripts) > _SCRIPTS:
        raise BadInput(f"{source} holds over {_SCRIPTS:,} scripts. Name a folder inside it.")
    shell_names = {script.path.stem for script in scripts if script.suffix in SHELL_SUFFIXES}
    for script in sorted(scripts, key=lambda script: script.path):
        if _is_private(script.path.name) and not _has_block(script):
            continue
        is_taken = not is_narrow or script.suffix in SHELL_SUFFIXES
        if is_taken or (script.path.stem not in shell_names and _has_block(script)):
            found.files.append(script)
        else:
            found.warnings.append(f"{script.label}: left out. To import it too, pass --tier.")
    if is_narrow and has_subfolders:
        found.warnings.append(f"{source}: its subfolders are left out. --recursive takes them too.")
    return found


def _walk(root: Path) -> Iterator[tuple[list[SourceFile], list[str]]]:
    """Yield each folder's scripts and subfolders, the root's first. No link to one is followed."""
    for count, (folder, subfolders, names) in enumerate(os.walk(root, onerror=_raise)):
        if count == _FOLDERS:
            raise BadInput(f"{root} holds over {_FOLDERS:,} folders. Name a folder inside it.")
        subfolders[:] = [name for name in subfolders if not _is_private(name)]
        paths = [Path(folder, name) for name in names]
        # Reading a named pipe would wait for ever.
        listed = [
            _local_file(p, PurePosixPath(p.relative_to(root))) for p in paths if not _is_pipe(p)
        ]
        yield [file for file in listed if _is_script(file)], subfolders


def _local_file(path: Path, below: PurePosixPath) -> SourceFile:
    return SourceFile(str(path), below, partial(files.read_given, path, FILE_BYTES))


def _is_script(file: SourceFile) -> bool:
    *folders, name = file.path.parts
    return (
        file.suffix in _SUFFIXES and not name.startswith(".") and not any(map(_is_private, folders))
    )


def _is_private(name: str) -> bool:
    return name.startswith((".", "_"))


def _has_own_shell_script(scripts: list[SourceFile]) -> bool:
    return any(file.suffix in SHELL_SUFFIXES and not file.is_in_subfolder for file in scripts)


def _has_block(file: SourceFile) -> bool:
    try:
        return template_files.has_block(template_files.plain_text(file.read()))
    except BadInput:
        return False


def _is_pipe(path: Path) -> bool:
    try:
        return path.is_fifo()
    except OSError:  # If it is a script, reading it will say why.
        return False


def _raise(error: OSError) -> None:
    raise error
