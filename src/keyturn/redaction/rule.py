"""What a built-in rule is made of."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass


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
