"""What a script does with each value, and so what the value must be like to stay text."""

import re
from functools import cached_property

from tree_sitter import Node

from keyturn.ops.terraform.shell import programs
from keyturn.ops.terraform.shell.programs import (
    COMPUTED,
    MARK,
    ONLY_DIGITS,
    ONLY_HARMLESS,
    Need,
    WouldRun,
)
from keyturn.ops.terraform.shell.script import (
    EXPRESSIONS,
    Misplaced,
    Place,
    Script,
    ancestors,
    in_arithmetic,
)

_CAPTURING = ("command_substitution", "process_substitution", "function_definition")
_NUMBER_TESTS = ("-eq", "-ne", "-lt", "-le", "-gt", "-ge")
_TEXT_TESTS = ("=", "==", "!=", "-n", "-z", "-d", "-e", "-f", "-r", "-s", "-w", "-x")
# Assigning to one of these changes what the shell or a program runs, exported or not.
_SPECIAL_NAME = re.compile(
    r"(AWS|BASH|LC|LD).*|.*(PATH|PROXY|proxy)|ENV|HOME|IFS|KUBECONFIG|LANG|OPTIND|PS4|S?RANDOM"
    r"|SECONDS|SHELL|TMPDIR"
)


class Uses:
    """Follows values into a script's commands, and into the scripts that those hand to a shell."""

    def __init__(self, script: Script) -> None:
        script.check_lines()
        self._script = script
        self._inner: dict[str, Uses] = {}

    def need(self, mark: str, *, is_text: bool, can_be_empty: bool) -> Need:
        """Return what the script needs of a value. Raises Misplaced or WouldRun.

        A value that is not text is digits, or comes from AWS, and can stand even inside code.
        """
        place = self._script.place(mark)
        if place.quoting == "comment":
            return Need()
        if place.quoting == "arithmetic":
            return ONLY_DIGITS
        need = self._need_of_holder(place, mark, is_text, can_be_empty)
        if not is_text:
            return need
        around = list(ancestors(place.node))
        is_captured = any(node.type in _CAPTURING for node in around)
        is_diverted = any(map(self._diverts_output, around)) or ["exec"] in self._script.commands
        if is_captured or (is_diverted and need.printed):
            need |= Need(programs.HARMLESS, frozenset("-"))
        need |= Need(passed_on=is_captured or is_diverted)
        if need.passed_on and self._runs_computed_text:
            raise WouldRun("a variable, a pipe or a file, in a script that runs computed text")
        return need

    @cached_property
    def _runs_computed_text(self) -> bool:
        """Whether anything in it may run text that it does not spell out."""
        if any(self._evaluates(node) for node in self._script.nodes):
            return True
        for words in (
            inner for command in self._script.commands for inner in programs.split(command)
        ):
            text = programs.shell_script(words)
            if text is None and programs.runs_computed_text(words):
                return True
            if text is not None and (COMPUTED in text or self._nested(text)._runs_computed_text):
                return True
        return False

    def _need_of_holder(self, place: Place, mark: str, is_text: bool, can_be_empty: bool) -> Need:
        holder = place.word.parent or place.word
        if holder.type == "command":
            words = self._script.words(holder)
            need = self._in_command(words, mark, is_text, can_be_empty)
            # If it vanished, a later value would take its place and its meaning.
            has_later = MARK.search(" ".join(words).partition(mark)[2]) is not None
            return need | Need(
                not_empty=can_be_empty and has_later and self._script.is_whole_argument(place)
            )
        if holder.type in EXPRESSIONS:
            return self._in_test(holder, place.word)
        if holder.type == "case_statement":
            return Need()
        if place.quoting == "heredoc" or holder.type == "herestring_redirect":
            return self._in_input(place) if is_text else Need()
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
        if holder.type == "variable_assignment" and is_text:
            return need | self._in_assignment(holder, text, mark, can_be_empty)
        return need | Need(passed_on=True)

    def _in_command(self, words: list[str], mark: str, is_text: bool, can_be_empty: bool) -> Need:
        words = next(inner for inner in programs.split(words) if mark in " ".join(inner))
        if mark in words[0]:
            raise Misplaced("a command's name")
        text = programs.shell_script(words)
        if text is not None and mark in text:
            if is_text and COMPUTED in text:
                raise WouldRun(f"a script for {words[0]:.100} that is partly computed")
            inner = self._nested(text).need(mark, is_text=is_text, can_be_empty=can_be_empty)
            return inner | ONLY_HARMLESS
        if not is_text:
            return Need()
        if text is not None or words[0] in self._script.functions or words[0] == "set":
            before = next(word for word in words if mark in word).partition(mark)[0]
            return programs.in_word(before) | Need(programs.HARMLESS, passed_on=True)
        return programs.need(words, mark)

    def _in_test(self, test: Node, word: Node) -> Need:
        operator = self._script.text(test.child_by_field_name("operator"))
        if operator in _NUMBER_TESTS:
            return ONLY_DIGITS
        outer = next(node for node in ancestors(test) if node.type not in EXPRESSIONS)
        if operator not in _TEXT_TESTS or outer.type != "test_command":
            raise Misplaced(f"a test with {operator}")
        before = MARK.split(self._script.unquoted(word))[0]
        # `[` reads a word such as `(` or `-v` by its place among the others.
        is_simple = test.parent == outer or outer.children[0].type == "[["
        return Need(no_way_up="/" in before) if is_simple else ONLY_HARMLESS | programs.in_word("")

    def _in_input(self, place: Place) -> Need:
        holders = ("command", "redirected_statement")
        holder = next(node for node in ancestors(place.node) if node.type in holders)
        command = holder if holder.type == "command" else holder.child_by_field_name("body")
        if command and command.type == "command" and self._script.words(command) == ["cat"]:
            return Need(printed=True)
        return Need(programs.HARMLESS, frozenset("-"), passed_on=True)

    def _in_assignment(self, assignment: Node, text: str, mark: str, can_be_empty: bool) -> Need:
        name = self._script.text(assignment.child_by_field_name("name"))
        holder = assignment.parent or assignment
        is_exported = holder.type in ("command", "declaration_command")
        if name in ("AWS_REGION", "AWS_DEFAULT_REGION", "TZ"):
            return Need(passed_on=True)
        if is_exported or _SPECIAL_NAME.fullmatch(name):
            raise WouldRun(f"the environment variable or declaration {name:.100}")
        if name in self._script.exec_prefixes:
            return programs.need(text.split(), mark) | Need(not_empty=can_be_empty)
        return Need(passed_on=True)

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

    def _evaluates(self, node: Node) -> bool:
        """Say whether bash may take a variable's text for an expression or a name here."""
        if node.type == "variable_name":
            return in_arithmetic(node) and not MARK.fullmatch(self._script.text(node))
        if node.type == "test_command":
            text = self._script.text(node)
            return (
                "$" in text and re.search(r"(?s)^\[\[.* -(eq|ne|[lg][te]) | -v ", text) is not None
            )
        if node.type == "expansion":
            return re.search(r"^\$\{!|@|:[^-=+?]", self._script.text(node)) is not None
        if node.type == "declaration_command":
            return " -" in self._script.text(node)
        return node.type in ("subscript", "c_style_for_statement")

    def _nested(self, text: str) -> "Uses":
        if text not in self._inner:
            self._inner[text] = Uses(Script(text))
        return self._inner[text]
