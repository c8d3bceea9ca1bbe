"""What became of one attempt to send."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    """Whether the target accepted the message, and a sentence that quotes no part of a token."""

    accepted: bool
    detail: str
    is_gone: bool = False
    """Whether it answered 410, which asks for no more messages."""
