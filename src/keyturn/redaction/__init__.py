"""Masking secrets in a command's output as it streams in (docs/redaction.md).

Nothing here reads a file, a socket or a clock.

    rule                            what a built-in rule is made of
    tokens, private_keys, values    the built-in rules
    harmless                        the values that those rules leave alone
    finders                         where the rules, the patterns and the minted credentials match
    redactor                        one stream, taken a block at a time

Begin with `rule`.
"""

from keyturn.redaction.redactor import Redactor

__all__ = ["Redactor"]
