"""Reading all the sources of one import."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from keyturn.errors import BadInput
from keyturn.ops.importing import git, git_address, sources
from keyturn.ops.importing.conversion import Converted, NeedsTier, Unreadable, Unsupported, convert
from keyturn.ops.importing.git_address import GitAddress
from keyturn.protocol.request import Template, Tier
from keyturn.protocol.vendor import IMPORT_TEMPLATES

_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Options:
    """The flags that decide how sources are read."""

    tier: Tier | None = None
    recursive: bool = False
    skip_unsupported: bool = False
    check_syntax: bool = True
    allow_http: bool = False


@dataclass
class Batch:
    """What one import would send, where it came from, and what was passed over."""

    converted: list[Converted] = field(default_factory=list)
    skipped: list[tuple[str, Unsupported]] = field(default_factory=list)
    commits: list[tuple[GitAddress, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def templates(self) -> list[Template]:
        return [each.template for each in self.converted]


def read_batch(given: Iterable[str | Path], options: Options) -> Batch:
    """Read files, folders and Git addresses. Raises BadInput, which names every faulty file."""
    batch = Batch()
    with ExitStack() as cleanup:
        files: dict[tuple[str, str], sources.SourceFile] = {}
        for source in dict.fromkeys(map(str, given)):
            found = _find(source, options, batch, cleanup)
            batch.warnings += found.warnings
            for file in found.files:
                # A file that is named twice counts once. Two repositories can have the same path.
                files.setdefault((source if _is_git(source) else "", file.label), file)
        for file in files.values():
            try:
                converted = convert(file, options.tier, check_syntax=options.check_syntax)
            except Unsupported as error:
                batch.skipped.append((file.label, error))
                continue
            batch.converted.append(converted)
            batch.warnings += [f"{file.label}: {warning}" for warning in converted.warnings]

    _refuse_if_faulty(batch, options)
    other_tier = [each.file for each in batch.converted if each.template.tier != options.tier]
    if options.tier and other_tier:
        batch.warnings.append(
            f"--tier {options.tier} is only for files with no block. "
            f"These keep their block's tier: {_some(other_tier)}."
        )
    return batch


def _find(source: str, options: Options, batch: Batch, cleanup: ExitStack) -> sources.Found:
    everything = options.recursive or options.tier is not None
    if _is_git(source):
        address = git_address.read_address(source, allow_http=options.allow_http)
        repository = cleanup.enter_context(git.fetched(address))
        batch.commits.append((address, repository.commit))
        return sources.in_repository(repository, address, everything=everything)
    if not os.path.lexists(source) and ("://" in source or source.startswith("git@")):
        # It is not quoted, since it can hold a password.
        raise BadInput("a URL is not a path. To import from Git, put git+ before it.")
    path = Path(source)
    try:
        path.stat()
    except OSError as error:
        # A mistyped path is not something to skip.
        raise BadInput(f"cannot read {path}: {error.strerror}. Check the path.") from None
    return sources.at_path(path, everything=everything)


def _is_git(source: str) -> bool:
    return source.startswith(git_address.PREFIX) and not os.path.lexists(source)


def _refuse_if_faulty(batch: Batch, options: Options) -> None:
    conflicts = _conflicts(batch)
    faults = [] if options.skip_unsupported and batch.converted else _faults(batch)
    if conflicts or faults:
        sentences = [*conflicts, *faults, "Nothing was imported."]
        if batch.converted and not conflicts:
            sentences.append("--skip-unsupported imports the rest.")
        raise BadInput(" ".join(sentences))
    if not batch.converted:
        raise BadInput("there is nothing to import. Name a file or a folder, or pass --builtin.")


def _faults(batch: Batch) -> list[str]:
    """Return a sentence for each faulty file, and one for all that only lack a tier."""
    faults = []
    without_tier = []
    for file, error in batch.skipped:
        if isinstance(error, NeedsTier):
            without_tier.append(file)
        else:
            faults.append(str(error) if isinstance(error, Unreadable) else f"{file}: {error}")
    return faults + ([f"{_some(without_tier)}: {NeedsTier()}"] if without_tier else [])


def _conflicts(batch: Batch) -> list[str]:
    conflicts = []
    by_name: dict[str, Converted] = {}
    for each in batch.converted:
        name = each.template.name
        first = by_name.setdefault(name, each)
        if first is not each:
            conflicts.append(f"{each.file}: {first.file} is also named {name}. Rename one.")
    if len(by_name) > IMPORT_TEMPLATES:
        conflicts.append(f"one import takes at most {IMPORT_TEMPLATES} templates. Split them up.")
    return conflicts


def _some(files: list[str]) -> str:
    more = len(files) - _NAMES_SHOWN
    return ", ".join(files[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
