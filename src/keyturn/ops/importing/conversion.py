"""Making one file into a template, whether it has a block, has none, or is Terraform."""

import re
from dataclasses import dataclass, field

from keyturn.errors import BadInput
from keyturn.ops import template_files, terraform
from keyturn.ops.importing import plain_script, syntax
from keyturn.ops.importing.sources import (
    PYTHON_SUFFIX,
    SHELL_SUFFIXES,
    TERRAFORM_SUFFIX,
    SourceFile,
)
from keyturn.ops.template_files import OPENING
from keyturn.protocol.interpreter import read_interpreter
from keyturn.protocol.request import Template, Tier
from keyturn.protocol.script_parts import language_of

_PYTHON_LINE = "#!/usr/bin/env python3\n"
_PART_OF_A_BLOCK = re.compile(
    r"""\s*(#[#\s]*(/+\s*keyturn\s*$|tier\s*=\s*["'])|///\s*keyturn)""", re.I
)
_NO_BREAK_SPACE = re.compile("[\u00a0\u2007\u202f]")
_LFS_POINTER = "version https://git-lfs."


class Unsupported(BadInput):
    """One file cannot be imported. The message is the reason, without the file's name."""


class Unreadable(Unsupported):
    """A file cannot be opened, or is too large. This message does name the file."""


class NeedsTier(Unsupported):
    """A file does not say which credentials it needs, and nor does `--tier`."""

    def __init__(self) -> None:
        super().__init__(
            f"there is no '{OPENING}' block to give a tier, and none is guessed. "
            "Pass --tier ReadOnly, ReadWrite or Admin."
        )


@dataclass(frozen=True)
class Converted:
    """A file's template, and what the vendor should know about it."""

    file: str
    template: Template
    warnings: list[str] = field(default_factory=list)
    block: str | None = None
    """For a script with no block, the one that describes its template."""


def convert(file: SourceFile, tier: Tier | None, *, check_syntax: bool) -> Converted:
    """Make a file into a template. `tier` is for a file with no block.

    Raises Unsupported for a fault of the file's own, and BadInput for any other.
    """
    try:
        data = file.read()
    except BadInput as error:
        raise Unreadable(str(error)) from None
    if file.suffix == TERRAFORM_SUFFIX:
        return _translated(file, data, tier)
    try:
        return _script(file, template_files.plain_text(data), tier, check_syntax)
    except Unsupported:
        raise
    except BadInput as error:
        raise Unsupported(str(error)) from None


def _script(file: SourceFile, text: str, tier: Tier | None, check_syntax: bool) -> Converted:
    has_block = template_files.has_block(text)
    warnings = []
    adds_python_line = file.suffix == PYTHON_SUFFIX and read_interpreter(text) is None
    if adds_python_line and has_block and _is_bash(text):
        # Keyturn 0.1.0 imported it as bash, and there may be grants on that.
        adds_python_line = False
        warnings.append(f"bash will run it. If it is Python, begin it with {_PYTHON_LINE.strip()}.")
    elif not adds_python_line and not text.startswith("#!") and text.lstrip().startswith("#!"):
        warnings.append("its #! line is not at the very start, so bash will run it with no flags.")
    if found := _NO_BREAK_SPACE.search(text):
        number = text.count("\n", 0, found.start()) + 1
        warnings.append(
            f"line {number} holds a no-break space, which does not separate words. "
            "If the script was copied from a web page, retype its spaces."
        )
    body = _PYTHON_LINE + text if adds_python_line else text

    block = None
    if not has_block:
        _refuse_unless_plain_script(file, text)
        if tier is None:
            raise NeedsTier
        is_python = language_of(body) == "python"
        block = plain_script.block_for(text, tier, is_python=is_python)
        if line := plain_script.line_that_reads_arguments(text, is_python=is_python):
            warnings.append(_about_arguments(line, is_python))
    template = template_files.parse(body, file.qualified(file.path.stem), block_from=block)

    try:
        if check_syntax and adds_python_line:
            # Without the added line, so that an error's line is the file's.
            syntax.check_python(text)
        elif check_syntax:
            warnings += syntax.check(text)
    except syntax.NotChecked as reason:
        warnings.append(f"its syntax was not checked: {reason}.")
    return Converted(file.label, template, warnings, block)


def _translated(file: SourceFile, data: bytes, tier: Tier | None) -> Converted:
    if tier is None:
        raise NeedsTier
    prefix = f"{file.label}: "
    try:
        translation = terraform.translate(data, file.label, tier)
    except terraform.Untranslatable as error:
        raise Unsupported(str(error).removeprefix(prefix)) from None
    try:
        # The customer reads the block, so it must give the name that the template has.
        name = template_files.parse(translation.script, "").name
        script = translation.script.replace(
            f'\n# name = "{name}"\n', f'\n# name = "{file.qualified(name)}"\n', 1
        )
        template = template_files.parse(script, "")
    except BadInput as error:
        raise Unsupported(str(error)) from None
    warnings = [warning.removeprefix(prefix) for warning in translation.warnings]
    return Converted(file.label, template, warnings)


def _refuse_unless_plain_script(file: SourceFile, text: str) -> None:
    """Raise BadInput unless the text is a script that is meant to have no block."""
    for number, line in enumerate(text.split("\n"), 1):
        # To pass over a misplaced block would drop its tier and its patterns.
        if _PART_OF_A_BLOCK.match(line):
            raise BadInput(
                f"line {number} looks like part of a block, but its leading comments have no line "
                f"'{OPENING}'. Begin the block with exactly that, before the first command."
            )
    if not text.strip():
        raise BadInput("it is empty. Check that it is the right file.")
    if text.startswith(_LFS_POINTER):
        raise BadInput("it is a pointer to a file in Git LFS. Import the file itself.")
    if file.suffix not in (*SHELL_SUFFIXES, PYTHON_SUFFIX) and read_interpreter(text) is None:
        raise BadInput(
            "it has no block and no #! line, and its name does not end in .sh, .bash, .py or "
            ".tensor9.tf. If it is a script, give it one of those."
        )


def _about_arguments(line: int, is_python: bool) -> str:
    remedy = 'os.environ["VAR_NAME"]' if is_python else 'set -- "$VAR_NAME" at the top'
    return (
        f"line {line} seems to read the script's arguments, and a command is given none. "
        f"Take each from a variable, as with {remedy}."
    )


def _is_bash(text: str) -> bool:
    try:
        syntax.check_bash(text)
    except BadInput:
        return False
    except syntax.NotChecked as reason:
        # A guess would make the template's bytes depend on the machine that imports it.
        raise BadInput(
            f"it has a block and no #! line, and could be bash or Python: {reason}. "
            f"Begin it with {_PYTHON_LINE.strip()} or #!/usr/bin/env bash."
        ) from None
    return True
