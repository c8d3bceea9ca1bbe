"""Masking secrets in a command's output as it streams in (docs/redaction.md).

Nothing here reads a file, a socket or a clock.

    builtin      the table of built-in rules
    harmless     the values that those rules leave alone
    rule         what a rule is made of
    finders      where the rules, the customer's patterns and the minted credentials match
    redactor     one stream, taken a block at a time

Begin with `builtin`.
"""

from keyturn.redaction.redactor import Redactor

__all__ = ["Redactor"]
