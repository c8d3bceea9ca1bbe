"""The format of a template file: a script that runs by itself, with TOML in a leading comment."""

import re
import tomllib
from itertools import takewhile
from pathlib import Path

from pydantic import ConfigDict, Field, field_validator

from keyturn.errors import BadInput
from keyturn.ops import parsing
from keyturn.protocol import limits, patterns
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.model import Message, VariableName
from keyturn.protocol.request import AD_HOC, TIERS, Template, Tier, Variable, check_value
from keyturn.protocol.vendor import TEMPLATE_NAME
from keyturn.text import decode, same_word

OPENING, CLOSING = "# /// keyturn", "# ///"
BUILTIN = Path(__file__).with_name("templates")
# The rest of a request's room is for its ids, reason and values.
TEMPLATE_BYTES = limits.REQUEST_BYTES - 4 * limits.KIB
# UTF-16 takes up to twice the room.
FILE_BYTES = 2 * TEMPLATE_BYTES


class _Table(Message):
    model_config = ConfigDict(extra="forbid")


class _Variable(_Table):
    description: str = ""
    default: str | None = None
    pattern: str | None = None


class _Header(_Table):
    name: str | None = None
    description: str = ""
    tier: Tier = "ReadOnly"
    timeout: object = "5m"
    data_access: list[str] = Field(default_factory=list)
    side_effects: list[str] = Field(default_factory=list)
    variables: dict[VariableName, _Variable] = Field(default_factory=dict)

    @field_validator("tier", mode="before")
    @classmethod
    def _read_tier(cls, given: object) -> object:
        return (same_word(given, TIERS) or given) if isinstance(given, str) else given

    def timeout_text(self) -> str:
        """Return the timeout as text, or "" for a value that cannot be a duration.

        TOML can also hold tables and huge numbers, for which `str` would raise.
        """
        given = self.timeout
        printable = isinstance(given, str) or (isinstance(given, int) and abs(given) < 2**64)
        return str(given) if printable else ""


def plain_text(data: bytes) -> str:
    """Decode a file into text with line feeds. Raises BadInput."""
    try:
        text = decode(data).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BadInput(f"line {line} is not UTF-8 or UTF-16. Save the file as UTF-8.") from None
    if "\0" in text:
        raise BadInput("it holds a NUL, which bash cannot read. Check that it is a script.")
    # Among line feeds, a carriage return by itself is part of the script.
    return re.sub("(?<!\r)\r+\n", "\n", text) if "\n" in text else text.replace("\r", "\n")


def has_block(script: str) -> bool:
    """Say whether a script's leading comments open a block."""
    return OPENING in _leading_comments(script)


def parse(body: str, default_name: str, *, block_from: str | None = None) -> Template:
    """Make a script into a template. Raises BadInput, with the cause.

    The block is the script's own, unless `block_from` is another text that holds one.
    """
    try:
        return _template(body, default_name, _header(block_from or body))
    except Malformed as error:
        raise BadInput(f"{error}.") from None


def _template(body: str, default_name: str, header: _Header) -> Template:
    name = default_name if header.name is None else header.name
    if name == AD_HOC or not re.fullmatch(TEMPLATE_NAME, name):
        raise BadInput(
            f"a template's name is up to 64 letters, digits, dots, dashes and underscores, and not "
            f'{AD_HOC}. Rename the file, or set name = "..." in its block.'
        )
    template = Template.from_value(
        header.model_dump(exclude={"timeout"})
        | {
            "name": name,
            "kind": "script",
            "body": body,
            "timeoutSeconds": parsing.seconds(
                "timeout", header.timeout_text(), limits.TIMEOUT_SECONDS
            ),
        }
    )
    for variable_name, variable in template.variables.items():
        _check_variable(variable_name, variable)
    if len(template.canonical()) > TEMPLATE_BYTES:
        raise BadInput(f"it makes a template of over {TEMPLATE_BYTES:,} bytes. Shorten it.")
    return template


def _header(body: str) -> _Header:
    try:
        return _Header.from_value(tomllib.loads(_block(body)))
    except (ValueError, RecursionError) as error:
        raise BadInput(f"its block is not TOML: {error}.") from None


def _block(body: str) -> str:
    """Return the block's TOML, padded so that errors give the file's own line numbers."""
    comments = _leading_comments(body)
    if OPENING not in comments:
        raise BadInput(f"its leading comments have no line '{OPENING}'. Add the block there.")
    start = comments.index(OPENING) + 1
    if CLOSING not in comments[start:]:
        raise BadInput(f"its block has no end. Put a line '{CLOSING}' before the first command.")
    inside = comments[start : comments.index(CLOSING, start)]
    return "\n" * start + "".join(line[1:].removeprefix(" ") + "\n" for line in inside)


def _leading_comments(script: str) -> list[str]:
    lines = (line.strip() for line in script.split("\n"))
    return list(takewhile(lambda line: not line or line.startswith("#"), lines))


def _check_variable(name: str, variable: Variable) -> None:
    try:
        patterns.check(variable.pattern or "")
    except Malformed as error:
        raise Malformed(f"the pattern of {name} is {error}") from None
    try:
        if variable.default is not None:
            check_value(name, variable.default, variable)
    except Malformed as error:
        raise Malformed(f"the default of {error}") from None
