"""What a script does with each value, and so what the value must be like to stay text."""

import re
from functools import cached_property

from tree_sitter import Node

from keyturn.ops.terraform.shell import allowed, programs
from keyturn.ops.terraform.shell.programs import (
    MARK,
    ONLY_DIGITS,
    ONLY_HARMLESS,
    RESERVED,
    Need,
    WouldRun,
)
from keyturn.ops.terraform.shell.script import (
    EXPRESSIONS,
    Misplaced,
    Place,
    Script,
    ancestors,
)

_NUMBER_TESTS = ("-eq", "-ne", "-lt", "-le", "-gt", "-ge")
_TEXT_TESTS = ("=", "==", "!=", "-n", "-z", "-d", "-e", "-f", "-r", "-s", "-w", "-x")
# A variable may be split into words, so it holds one value, after at most one option.
_ONE_VALUE = re.compile(r"(--?[a-zA-Z][\w-]* )?\S*")


class Uses:
    """Follows values into a script's commands, and into the scripts that those hand to a shell."""

    def __init__(self, script: Script) -> None:
        script.check_lines()
        self._script = script
        self._is_checked = False
        self._inner: dict[str, Uses] = {}

    def need(self, mark: str, *, is_text: bool, can_be_empty: bool) -> Need:
        """Return what the script needs of a value. Raises Misplaced or WouldRun.

        A value that is not text is digits, or comes from AWS, and can stand even inside code.
        """
        place = self._script.place(mark)
        if is_text and not self._is_checked:
            allowed.check(self._script)
            self._is_checked = True
        if place.quoting == "comment":
            return Need()
        if place.quoting == "arithmetic":
            return ONLY_DIGITS
        need = self._need_of_holder(place, mark, is_text, can_be_empty)
        need |= Need(not_empty=can_be_empty and self._hides_a_sign(place, mark))
        if not is_text:
            return need
        around = list(ancestors(place.node))
        is_captured = any(node.type == "command_substitution" for node in around)
        is_diverted = any(map(self._diverts_output, around))
        if is_captured and need.printed:
            raise WouldRun("$(...), as an argument of a program that may print it")
        if is_captured or (is_diverted and need.printed):
            need |= Need(programs.HARMLESS, frozenset("-"))
        need |= Need(passed_on=is_captured or is_diverted)
        if need.passed_on and self._reaches_unread_code:
            raise WouldRun(
                "a variable, a pipe or a file, in a script that runs node or sets a variable "
                "with a capital letter, which may be in the environment"
            )
        return need

    @cached_property
    def _reaches_unread_code(self) -> bool:
        """Whether a variable, a pipe or a file could lead where nothing is known of its use."""
        script = self._script
        variables = script.assigned_names.keys() - script.exec_prefixes.keys()
        if any(name != name.lower() for name in variables):
            return True
        inline = filter(None, map(programs.shell_script, script.simple_commands))
        runs_node = any(words[0] == "node" for words in script.simple_commands)
        return runs_node or any(self._nested(text)._reaches_unread_code for text in inline)

    def _hides_a_sign(self, place: Place, mark: str) -> bool:
        """Say whether the word would begin like an option, were the value empty."""
        before, _, after = self._script.unquoted(place.word).partition(mark)
        if place.word.parent and place.word.parent.type == "variable_assignment":
            before = before.rpartition(" ")[2]
        return not MARK.sub("", before) and MARK.sub("", after).startswith(("-", "+", "@"))

    def _need_of_holder(self, place: Place, mark: str, is_text: bool, can_be_empty: bool) -> Need:
        holder = place.word.parent or place.word
        if holder.type == "command":
            words = self._script.words(holder)
            need = self._in_command(words, mark, is_text, can_be_empty)
            # If it vanished, a later value would take its place and its meaning.
            has_later = RESERVED in " ".join(words).partition(mark)[2]
            return need | Need(
                not_empty=can_be_empty and has_later and self._script.is_whole_argument(place)
            )
        if holder.type in EXPRESSIONS:
            return self._in_test(holder, place.word)
        if holder.type in ("case_statement", "herestring_redirect") or place.quoting == "heredoc":
            return Need()  # Only a number comes this far.
        if holder.type not in ("variable_assignment", "file_redirect", "for_statement"):
            raise Misplaced(f"bash's {holder.type.replace('_', ' ')}")
        text = self._script.unquoted(place.word)
        need = programs.in_word(text.partition(mark)[0].rpartition(" ")[2]) | ONLY_HARMLESS
        if holder.type == "file_redirect":
            if holder.child_by_field_name("destination") != place.word or "&" in self._script.text(
                holder
            ):
                raise Misplaced("a word after a redirection. Put the redirection last")
            return need
        return need | self._in_variable(holder, text, mark, can_be_empty) if is_text else need

    def _in_command(self, words: list[str], mark: str, is_text: bool, can_be_empty: bool) -> Need:
        words = next((each for each in programs.split(words) if mark in " ".join(each)), [mark])
        if mark in words[0]:
            raise Misplaced("a command's name")
        text = programs.shell_script(words)
        if text is not None and mark in text:
            inner = self._nested(text).need(mark, is_text=is_text, can_be_empty=can_be_empty)
            return inner | ONLY_HARMLESS
        return programs.need(words, mark) if is_text else Need()

    def _in_test(self, test: Node, word: Node) -> Need:
        operator = self._script.text(test.child_by_field_name("operator"))
        if operator in _NUMBER_TESTS:
            return ONLY_DIGITS
        outer = next(node for node in ancestors(test) if node.type not in EXPRESSIONS)
        if operator not in _TEXT_TESTS or outer.type != "test_command":
            raise Misplaced(f"a test with {operator}")
        before = MARK.split(self._script.unquoted(word))[0]
        # Under Terraform, an empty value outside quotes would leave `[` a word short.
        can_vanish = MARK.fullmatch(self._script.text(word)) is not None
        return Need(no_way_up="/" in before, not_empty=can_vanish)

    def _in_variable(self, setter: Node, text: str, mark: str, can_be_empty: bool) -> Need:
        if self._script.assigned_name(setter) in self._script.exec_prefixes:
            return programs.need(text.split(), mark) | Need(not_empty=can_be_empty)
        if not _ONE_VALUE.fullmatch(text):
            raise WouldRun("a shell variable of several words")
        # It is not followed, so it must suit any place where a variable is allowed.
        return Need(not_first=frozenset("@"), no_way_up=True, no_file_url=True, passed_on=True)

    def _diverts_output(self, node: Node) -> bool:
        """Say whether the output of what is inside a node goes into a pipe or a file."""
        if node.type != "redirected_statement":
            return node.type == "pipeline"
        body = node.child_by_field_name("body")
        redirections = self._script.source[
            body.end_byte if body else node.start_byte : node.end_byte
        ]
        first_line = redirections.replace(b"\\\n", b"").partition(b"\n")[0]
        return re.search(rb"\||>(?!&[12]| ?/dev/null)", first_line) is not None

    def _nested(self, text: str) -> "Uses":
        if text not in self._inner:
            self._inner[text] = Uses(Script(text))
        return self._inner[text]
