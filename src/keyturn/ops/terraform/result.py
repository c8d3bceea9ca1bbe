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
