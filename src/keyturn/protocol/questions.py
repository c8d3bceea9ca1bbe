"""Section 12: `trust/questions`, through which a customer asks the agent for a sign of life.

A question is a random value. When it comes back in the view, the agent has read this very vault
since the question was written. No clock is needed for that, and no earlier view can pass for it.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from keyturn.protocol import limits

_LINE = re.compile(rb"([0-9a-f]{32})(?: ((?:cmd|grant)-[0-9a-f]{32}))?")


class Question(NamedTuple):
    """One line of `trust/questions`."""

    nonce: str
    subject: str = ""
    """A cmdId or a grantId, of which the agent is to say whether it knows it."""


def read_questions(data: bytes) -> tuple[Question, ...]:
    """Return the newest questions. A line that is not one is passed over."""
    matches = filter(None, map(_LINE.fullmatch, data.splitlines()))
    questions = tuple(Question(line[1].decode(), (line[2] or b"").decode()) for line in matches)
    return questions[-limits.QUESTIONS :]


def write_questions(questions: Sequence[Question]) -> bytes:
    """Write the newest questions, a line for each."""
    lines = (" ".join(question).strip() for question in questions[-limits.QUESTIONS :])
    return "".join(f"{line}\n" for line in lines).encode()
