"""A script's language and its header, for showing it. What runs does not depend on this."""

import re
from typing import Literal

from keyturn.protocol.interpreter import Interpreter, read_interpreter
from keyturn.text import visible

_COMMENT_OR_BLANK = re.compile(r"[ \t]*(#.*)?")
# With other arguments, such as -c, or with variables, bash can be made to run a comment.
_HARMLESS_ARGUMENT = re.compile(r"--?|-[eEuxo]+|pipefail")


def language_of(script: str) -> Literal["bash", "python"] | None:
    """Return the script's language, or None if it is another, or it is not sure how it is read."""
    interpreter = read_interpreter(script) or Interpreter("bash")
    program = interpreter.program.rpartition("/")[2].rstrip("0123456789.")
    has_plain_arguments = all(map(_HARMLESS_ARGUMENT.fullmatch, interpreter.arguments))
    if program == "bash" and has_plain_arguments and not interpreter.variables:
        return "bash"
    return "python" if program == "python" else None


def header_lines(script: str) -> range:
    """Return the indexes of the comments and blank lines before bash's first command.

    The `#!` line is not one, since it chooses what runs. An unseen character ends the header.
    Python has none, since a `coding` comment can turn the comments after it into code.
    """
    if language_of(script) != "bash":
        return range(0)
    start = end = int(script.startswith("#!"))
    for line in script.removesuffix("\n").split("\n")[start:]:
        if not _COMMENT_OR_BLANK.fullmatch(line) or visible(line, keep_lines=True) != line:
            break
        end += 1
    return range(start, end)
