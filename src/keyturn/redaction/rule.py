"""What a built-in rule is made of."""

import re
from base64 import b64encode
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

BASE64 = "[A-Za-z0-9+/=]"
# Inside JSON text a line break is `\n`.
GAP = r"(?:\s|\\+[nr])"
# A word also starts after an escape in JSON, in a URL or for a terminal's colours.
WORD_START = r"\b|\\[nrt]|%[0-9A-F]{2}|\x1b\[[0-9;]*m"


@dataclass(frozen=True, eq=False)
class Rule:
    """One way to know a secret. Each part is an RE2 pattern over bytes, with no capturing group.

    The rule matches `before`, `secret` and `after` in a row. It masks `secret`, and from there as
    many repeats of `more` as follow, however far they run. So `after` only looks ahead.
    """

    name: str
    """What the mask says. Several rules may share a name."""
    secret: str = ""
    _: KW_ONLY
    before: str = ""
    after: str = ""
    more: str = ""
    unless: Callable[[bytes, bytes], bool] | None = None
    """Given the text just before a value, and the value, says whether to leave it alone."""
    cue: str = ""
    """A part of every match, to look for first where the whole is costly to look for."""

    @property
    def pattern(self) -> str:
        return f"(?:{self.before})({self.secret})(?:{self.after})"


def prefixed(name: str, prefix: str, alphabet: str, at_least: int) -> Rule:
    """Return the rule for a word that has this prefix, and then so many bytes of the alphabet."""
    return Rule(name, f"(?:{prefix}){alphabet}{{{at_least}}}", before=WORD_START, more=alphabet)


def in_base64(start: str) -> str:
    """Return how the base64 of a text begins, given how the text does."""
    whole_groups = len(start) // 3 * 3
    return re.escape(b64encode(start[:whole_groups].encode()).decode())
