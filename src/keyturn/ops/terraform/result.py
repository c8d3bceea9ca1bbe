"""What a translation gives, and how it refuses."""

from dataclasses import dataclass

from keyturn.errors import BadInput


@dataclass(frozen=True)
class Translation:
    """A whole template file, with its block, and what the vendor should know about it."""

    script: str
    warnings: list[str]


class Untranslatable(BadInput):
    """A Terraform file has no faithful translation. Names the file, the line and the construct."""


class Unsupported(Exception):
    """Why a line cannot be translated. `translate` adds the file's name."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")
        self.cause = cause
