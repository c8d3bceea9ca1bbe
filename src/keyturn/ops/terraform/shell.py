"""Finding where each value stands in a bash script: in which quotes, and as what."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import tree_sitter_bash
from tree_sitter import Language, Node, Parser

from keyturn.ops.terraform import programs
from keyturn.ops.terraform.programs import (
    COMPUTED,
    MARK,
    ONLY_DIGITS,
    ONLY_HARMLESS,
    Need,
    WouldRun,
)

DEPTH = 100
_LANGUAGE = Language(tree_sitter_bash.language())
_QUOTING = {
    "word": "bare",
    "string_content": "double",
    "raw_string": "single",
    "heredoc_body": "heredoc",
    "heredoc_content": "heredoc",
    "comment": "comment",
}
_EXPRESSIONS = ("binary_expression", "unary_expression", "parenthesized_expression")
_MULTILINE = ("string", "raw_string", "ansi_c_string", "heredoc_redirect")
_CAPTURING = ("command_substitution", "process_substitution", "function_definition")
_NUMBER_TESTS = ("-eq", "-ne", "-lt", "-le", "-gt", "-ge")
_TEXT_TESTS = ("=", "==", "!=", "-n", "-z", "-d", "-e", "-f", "-r", "-s", "-w", "-x")
# Assigning to one of these changes what the shell or a program runs, exported or not.
_SPECIAL_NAME = re.compile(
    r"(AWS|BASH|LC|LD).*|.*(PATH|PROXY|proxy)|ENV|HOME|IFS|KUBECONFIG|LANG|OPTIND|PS4|S?RANDOM"
    r"|SECONDS|SHELL|TMPDIR"
)
# The habit of keeping `kubectl exec POD --` in a variable, to begin commands with.
_EXEC_PREFIX = re.compile(r"kubectl exec [\w ./=-]* --")


class Misplaced(Exception):
    """No value can be put in this place faithfully. The message says which place it is."""


@dataclass(frozen=True)
class Statement:
    """Whole lines of a script: one top-level statement, with the comments before it."""

    text: str
    can_be_indented: bool = True


@dataclass(frozen=True)
class Place:
    """Where a mark stands."""

    node: Node
    """The smallest node that holds it."""
    word: Node
    quoting: str
    """bare, double, single, heredoc, arithmetic or comment."""


class Script:
    """A parsed script. Raises Misplaced if it is not bash that the grammar knows."""

    def __init__(self, text: str) -> None:
        self.source = text.encode()
        self._tree = Parser(_LANGUAGE).parse(self.source + b"\n")
        self._root = self._tree.root_node
        self._nodes = list(_walk(self._root))
        self._inner: dict[str, Script] = {}
        if self._root.has_error:
            row = next(node for node in reversed(self._nodes) if node.has_error).start_byte
            line = self.source.count(b"\n", 0, row) + 1
            raise Misplaced(f"bash that cannot be parsed, near its own line {line}")

    def text(self, node: Node | None) -> str:
        return self.source[node.start_byte : node.end_byte].decode() if node else ""

    def statements(self) -> list[Statement]:
        """Cut the script between its top-level statements."""
        ends = []
        has_command = False
        for node, following in zip(self._root.children, self._root.children[1:], strict=False):
            has_command = has_command or node.type != "comment"
            gap = self.source[node.end_byte : following.start_byte]
            later = self._root.children[-1]
            if has_command and gap.lstrip(b" \t").startswith(b"\n") and later.type != "comment":
                ends.append(node.end_byte + gap.index(b"\n") + 1)
                has_command = False
        spanning = [
            n.start_byte for n in self._nodes if n.type in _MULTILINE and "\n" in self.text(n)
        ]
        statements = []
        for start, end in zip([0, *ends], [*ends, len(self.source)], strict=True):
            text = self.source[start:end].decode().removesuffix("\n")
            is_fixed = any(start <= at < end for at in spanning) or re.search(r"\S\\\n\S", text)
            statements.append(Statement(text, not is_fixed))
        return statements

    @cached_property
    def commands(self) -> list[list[str]]:
        """The words of each simple command."""
        return [self._words(node) for node in self._nodes if node.type == "command"]

    @cached_property
    def functions(self) -> set[str]:
        definitions = (node for node in self._nodes if node.type == "function_definition")
        return {self.text(node.child_by_field_name("name")) for node in definitions}

    @property
    def is_empty(self) -> bool:
        return all(node.type == "comment" for node in self._root.children)

    @cached_property
    def runs_computed_text(self) -> bool:
        """Whether anything in it may run text that it does not spell out."""
        if any(self._evaluates(node) for node in self._nodes):
            return True
        for words in (inner for command in self.commands for inner in programs.split(command)):
            text = programs.shell_script(words)
            if text is None and programs.runs_computed_text(words):
                return True
            if text is not None and (COMPUTED in text or self._nested(text).runs_computed_text):
                return True
        return False

    def place(self, mark: str) -> Place:
        """Find a mark. Raises Misplaced unless a quoted shell variable can stand for it there."""
        start = self.source.index(mark.encode())
        node = self._root.descendant_for_byte_range(start, start + len(mark)) or self._root
        word = node
        while word.parent and word.parent.type in ("string", "concatenation"):
            word = word.parent
        quoting = "arithmetic" if _in_arithmetic(node) else _QUOTING.get(node.type)
        if quoting is None:
            raise Misplaced(f"bash's {node.type.replace('_', ' ')}")
        place = Place(node, word, quoting)
        if quoting != "comment":
            self._check_ancestors(place)
            self._check_neighbours(place, start, start + len(mark))
        return place

    def need(self, mark: str, *, is_text: bool, can_be_empty: bool) -> Need:
        """Return what the script needs of a value. Raises Misplaced, or for text WouldRun."""
        place = self.place(mark)
        if place.quoting == "comment":
            return Need()
        if place.quoting == "arithmetic":
            return ONLY_DIGITS
        need = self._need_of_holder(place, mark, is_text, can_be_empty)
        if not is_text:
            return need
        ancestors = list(_ancestors(place.node))
        is_captured = any(node.type in _CAPTURING for node in ancestors)
        is_diverted = any(map(self._diverts_output, ancestors)) or ["exec"] in self.commands
        if is_captured or (is_diverted and need.printed):
            need |= Need(programs.HARMLESS, frozenset("-"))
        return need | Need(passed_on=is_captured or is_diverted)

    def heredoc_opening(self, place: Place) -> Node:
        """Return the word after `<<` of the heredoc that a place is in."""
        redirect = next(node for node in _ancestors(place.node) if node.type == "heredoc_redirect")
        return next(node for node in redirect.children if node.type == "heredoc_start")

    def is_quoted_heredoc(self, place: Place) -> bool:
        return not self.text(self.heredoc_opening(place)).replace("_", "").isalnum()

    def is_whole_argument(self, place: Place) -> bool:
        """Say whether a word is nothing but values, so that it is gone when they are empty."""
        is_argument = place.word.parent is not None and place.word.parent.type == "command"
        return is_argument and not MARK.sub("", self.text(place.word))

    def _check_ancestors(self, place: Place) -> None:
        for node in _ancestors(place.node):
            if node.type in ("expansion", "subscript", "array", "translated_string"):
                raise Misplaced(f"bash's {node.type.replace('_', ' ')}")
            if node.type == "command_substitution" and node.children[0].type != "$(":
                raise Misplaced("backticks. Write $(...)")
            if node.type == "command_name":
                raise Misplaced("a command's name")
            if node.type == "heredoc_body" and place.quoting != "heredoc":
                raise Misplaced("a heredoc with substitutions")
        if place.quoting == "heredoc":
            body = place.node if place.node.type == "heredoc_body" else place.node.parent
            if not re.fullmatch(r"""(['"]?)\w+\1""", self.text(self.heredoc_opening(place))):
                raise Misplaced("a heredoc whose name is not a plain word")
            if not self.is_quoted_heredoc(place) and re.search(r"`|\$[(\[{]", self.text(body)):
                raise Misplaced("a heredoc with substitutions")

    def _check_neighbours(self, place: Place, start: int, end: int) -> None:
        before = self.source[:start].decode()
        is_literal = place.quoting == "single" or (
            place.quoting == "heredoc" and self.is_quoted_heredoc(place)
        )
        backslashes = len(before) - len(before.rstrip("\\"))
        follows_name = before.rstrip(_NAME_CHARACTERS).endswith("$")
        if not is_literal and (backslashes % 2 or follows_name):
            raise Misplaced("a word, directly after \\ or $")
        if place.quoting == "bare" and self.source[end : end + 1] in (b"<", b">"):
            raise Misplaced("a word, directly before < or >")
        parts = place.word.children if place.word.type == "concatenation" else [place.word]
        bare = "".join(self.text(part) for part in parts if part.type == "word")
        if "{" in bare or re.match(f"~[^/]*{MARK.pattern}", bare):
            raise Misplaced("a word with a bare { or ~")

    def _need_of_holder(self, place: Place, mark: str, is_text: bool, can_be_empty: bool) -> Need:
        holder = place.word.parent or self._root
        if holder.type == "command":
            words = self._words(holder)
            need = self._in_command(words, mark, is_text, can_be_empty)
            # If it vanished, a later value would take its place and its meaning.
            has_later = MARK.search(" ".join(words).partition(mark)[2]) is not None
            return need | Need(
                not_empty=can_be_empty and has_later and self.is_whole_argument(place)
            )
        if holder.type in _EXPRESSIONS:
            return self._in_test(holder, place.word)
        if holder.type == "case_statement":
            return Need()
        if place.quoting == "heredoc" or holder.type == "herestring_redirect":
            return self._in_input(place) if is_text else Need()
        if holder.type not in ("variable_assignment", "file_redirect", "for_statement"):
            raise Misplaced(f"bash's {holder.type.replace('_', ' ')}")
        text = self._unquoted(place.word)
        need = programs.in_word(text.partition(mark)[0].rpartition(" ")[2]) | ONLY_HARMLESS
        if holder.type == "file_redirect":
            if holder.child_by_field_name("destination") != place.word or "&" in self.text(holder):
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
            inner = self._nested(text).need(mark, is_text=is_text, can_be_empty=can_be_empty)
            return inner | ONLY_HARMLESS
        if not is_text:
            return Need()
        if text is not None or words[0] in self.functions or words[0] == "set":
            before = next(word for word in words if mark in word).partition(mark)[0]
            return programs.in_word(before) | Need(programs.HARMLESS, passed_on=True)
        return programs.need(words, mark)

    def _in_test(self, test: Node, word: Node) -> Need:
        operator = self.text(test.child_by_field_name("operator"))
        if operator in _NUMBER_TESTS:
            return ONLY_DIGITS
        outer = next(node for node in _ancestors(test) if node.type not in _EXPRESSIONS)
        if operator not in _TEXT_TESTS or outer.type != "test_command":
            raise Misplaced(f"a test with {operator}")
        before = MARK.split(self._unquoted(word))[0]
        # `[` reads a word such as `(` or `-v` by its place among the others.
        is_simple = test.parent == outer or outer.children[0].type == "[["
        return Need(no_way_up="/" in before) if is_simple else ONLY_HARMLESS | programs.in_word("")

    def _in_input(self, place: Place) -> Need:
        holders = ("command", "redirected_statement")
        holder = next(node for node in _ancestors(place.node) if node.type in holders)
        command = holder if holder.type == "command" else holder.child_by_field_name("body")
        if command and command.type == "command" and self._words(command) == ["cat"]:
            return Need(printed=True)
        return Need(programs.HARMLESS, frozenset("-"), passed_on=True)

    def _in_assignment(self, assignment: Node, text: str, mark: str, can_be_empty: bool) -> Need:
        name = self.text(assignment.child_by_field_name("name"))
        holder = assignment.parent or self._root
        is_exported = holder.type in ("command", "declaration_command")
        if name in ("AWS_REGION", "AWS_DEFAULT_REGION", "TZ"):
            return Need(passed_on=True)
        if is_exported or _SPECIAL_NAME.fullmatch(name):
            raise WouldRun(f"the environment variable or declaration {name:.100}")
        if name in self._exec_prefixes:
            return programs.need(text.split(), mark) | Need(not_empty=can_be_empty)
        return Need(passed_on=True)

    @cached_property
    def _exec_prefixes(self) -> dict[str, list[str]]:
        assigned = [
            (self.text(node.child_by_field_name("name")), node.child_by_field_name("value"))
            for node in self._nodes
            if node.type == "variable_assignment"
        ]
        times = Counter(name for name, _ in assigned)
        texts = {
            name: self._unquoted(value) for name, value in assigned if value and times[name] == 1
        }
        return {
            name: text.split()
            for name, text in texts.items()
            if _EXEC_PREFIX.fullmatch(text) and COMPUTED not in text
        }

    def _diverts_output(self, node: Node) -> bool:
        """Say whether the output of what is inside a node goes into a pipe or a file."""
        if node.type != "redirected_statement":
            return node.type == "pipeline"
        body = node.child_by_field_name("body")
        redirections = self.source[body.end_byte if body else node.start_byte : node.end_byte]
        first_line = redirections.replace(b"\\\n", b"").partition(b"\n")[0]
        return re.search(rb"\||>(?!&[12]| ?/dev/null)", first_line) is not None

    def _evaluates(self, node: Node) -> bool:
        """Say whether bash may take a variable's text for an expression or a name here."""
        if node.type == "variable_name":
            return _in_arithmetic(node) and not MARK.fullmatch(self.text(node))
        if node.type == "test_command":
            text = self.text(node)
            return (
                "$" in text and re.search(r"(?s)^\[\[.* -(eq|ne|[lg][te]) | -v ", text) is not None
            )
        if node.type == "expansion":
            return re.search(r"^\$\{!|@|:[^-=+?]", self.text(node)) is not None
        if node.type == "declaration_command":
            return " -" in self.text(node)
        return node.type in ("subscript", "c_style_for_statement")

    def _nested(self, text: str) -> "Script":
        if text not in self._inner:
            self._inner[text] = Script(text)
        return self._inner[text]

    def _words(self, command: Node) -> list[str]:
        name = command.child_by_field_name("name")
        arguments = command.children_by_field_name("argument")
        # The grammar files the arguments that follow a redirection under it.
        if command.parent and command.parent.type == "redirected_statement":
            for redirect in command.parent.children_by_field_name("redirect"):
                arguments += redirect.children_by_field_name("destination")[1:]
                arguments += redirect.children_by_field_name("argument")
        first = [self._unquoted(name.children[0]) if name and name.children else COMPUTED]
        if self.text(name).startswith("$"):
            first = self._exec_prefixes.get(self.text(name).strip("${}"), first)
        return [*first, *map(self._unquoted, arguments)]

    def _unquoted(self, node: Node) -> str:
        text = self.text(node)
        if node.type == "concatenation":
            return "".join(map(self._unquoted, node.children))
        if node.type in ("word", "number"):
            return re.sub(r"\\\n|\\(.)", r"\1", text)
        if node.type == "raw_string":
            return text[1:-1]
        if node.type != "string":
            # Values in a substitution belong to the command there, and not to this one.
            return COMPUTED
        inside = ""
        start = node.start_byte + 1
        for child in node.named_children:
            if child.type != "string_content":
                # The grammar counts the spaces before an expansion as part of it.
                spaces = len(self.text(child)) - len(self.text(child).lstrip(" \t\n"))
                inside += self.source[start : child.start_byte + spaces].decode() + COMPUTED
                start = child.end_byte
        inside += self.source[start : node.end_byte - 1].decode()
        return re.sub(r'\\\n|\\([$`"\\])', r"\1", inside)


_NAME_CHARACTERS = "".join(sorted(programs.HARMLESS - set("./:@-")))


def _walk(root: Node) -> Iterator[Node]:
    pending = [(root, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > DEPTH:
            raise Misplaced(f"bash that is over {DEPTH} levels deep")
        yield node
        pending.extend((child, depth + 1) for child in reversed(node.children))


def _ancestors(node: Node) -> Iterator[Node]:
    while node.parent:
        node = node.parent
        yield node


def _in_arithmetic(node: Node) -> bool:
    passed = (*_EXPRESSIONS, "ternary_expression", "postfix_expression", "simple_expansion")
    outer = next((each for each in _ancestors(node) if each.type not in passed), node)
    if outer.type == "compound_statement":
        return outer.children[0].type == "(("
    return outer.type in ("arithmetic_expansion", "c_style_for_statement")
