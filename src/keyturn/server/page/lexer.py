"""A program that splits a script into coloured runs. `highlight` starts it, once for each script.

It takes a lexer's name as its argument and the script on standard input, and prints a JSON list of
[CSS class, length]. It is a process because some of Pygments' patterns take exponential time, and
nothing else can stop a match that has begun.
"""

import json
import signal
import sys
from itertools import groupby

from pygments.lexers import get_lexer_by_name
from pygments.token import Keyword, Name, Number, String

_CPU_SECONDS = 0.5
# Comments get no colour: a lexer can take code for one, which must not then look harmless.
_CLASSES = {
    Keyword: "keyword",
    Name.Builtin: "keyword",
    Name.Variable: "variable",
    Number: "literal",
    String: "literal",
}


def _class_of(token: object) -> str:
    return next((name for family, name in _CLASSES.items() if token in family), "")


def main() -> None:
    """Print the runs, or be ended by the timer's signal."""
    lexer = get_lexer_by_name(sys.argv[1])
    script = sys.stdin.buffer.read().decode()
    signal.setitimer(signal.ITIMER_VIRTUAL, _CPU_SECONDS)
    # Unlike get_tokens, this strips and changes nothing first.
    tokens = lexer.get_tokens_unprocessed(script)
    runs = groupby(tokens, key=lambda token: _class_of(token[1]))
    json.dump([(name, sum(len(text) for *_, text in run)) for name, run in runs], sys.stdout)


if __name__ == "__main__":
    main()
