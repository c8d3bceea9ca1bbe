"""Finding where each value stands in a bash script: in which quotes, and as what."""

import re
import string
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import tree_sitter_bash
from tree_sitter import Language, Node, Parser

from keyturn.ops.terraform.shell.programs import COMPUTED, MARK, split

DEPTH = 100
_LANGUAGE = Language(tree_sitter_bash.language())
_QUOTING = {
    "word": "bare",
    "string_content": "double",
    "raw_string": "single",
    "heredoc_body": "heredoc",
    "comment": "comment",
}
EXPRESSIONS = ("binary_expression", "unary_expression", "parenthesized_expression")
_NAME_CHARACTERS = string.ascii_letters + string.digits + "_"
_MULTILINE = ("string", "raw_string", "ansi_c_string", "heredoc_redirect")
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
        self.nodes = list(_walk(self._root))
        if self._root.has_error:
            start = next(node for node in reversed(self.nodes) if node.has_error).start_byte
            line = self.source.count(b"\n", 0, start) + 1
            raise Misplaced(f"bash that cannot be parsed, near its own line {line}")

    def check_lines(self) -> None:
        """Raise Misplaced if the grammar may have misjudged where something begins or ends."""
        if any(map(self._joins_two_lines, self.nodes)):
            raise Misplaced("bash with a line that begins with a backslash")
        for node in self.nodes:
            before = self.source[max(node.start_byte - 2, 0) : node.start_byte]
            if node.type == "comment" and not re.fullmatch(rb"|[^\\]?[ \t\n]", before):
                raise Misplaced("bash with a # that may not begin a comment")
            if node.type == "ansi_c_string" and "\\\\'" in self.text(node):
                raise Misplaced("bash with $'...' that ends in a backslash")

    def text(self, node: Node | None) -> str:
        return self.source[node.start_byte : node.end_byte].decode() if node else ""

    def statements(self) -> list[Statement]:
        """Cut the script between its top-level statements."""
        ends = []
        last_command_end = max(n.end_byte for n in self._root.children if n.type != "comment")
        has_command = False
        for node, following in zip(self._root.children, self._root.children[1:], strict=False):
            has_command = has_command or node.type != "comment"
            gap = self.source[node.end_byte : following.start_byte]
            # No statement may be comments alone, since a branch of an `if` cannot be.
            is_last = node.end_byte >= last_command_end
            if has_command and not is_last and gap.lstrip(b" \t").startswith(b"\n"):
                ends.append(node.end_byte + gap.index(b"\n") + 1)
                has_command = False
        spanning = [
            n.start_byte for n in self.nodes if n.type in _MULTILINE and "\n" in self.text(n)
        ]
        statements = []
        for start, end in zip([0, *ends], [*ends, len(self.source)], strict=True):
            text = self.source[start:end].decode().removesuffix("\n")
            is_fixed = any(start <= at < end for at in spanning) or re.search(r"\S\\\n\S", text)
            statements.append(Statement(text, not is_fixed))
        return statements

    @property
    def commands(self) -> list[list[str]]:
        """The words of each simple command."""
        return list(self._commands.values())

    @property
    def simple_commands(self) -> list[list[str]]:
        """The same, with a command that another one runs given apart from it."""
        return [inner for words in self.commands for inner in split(words)]

    def assigned_name(self, node: Node) -> str:
        """Return the variable that an assignment or a `for` sets."""
        return self.text(node.child_by_field_name("name") or node.child_by_field_name("variable"))

    @cached_property
    def assigned_names(self) -> Counter[str]:
        """How many assignments and `for` loops set each variable."""
        setters = ("variable_assignment", "for_statement")
        return Counter(self.assigned_name(node) for node in self.nodes if node.type in setters)

    @cached_property
    def _commands(self) -> dict[Node, list[str]]:
        return {node: self._read_words(node) for node in self.nodes if node.type == "command"}

    @cached_property
    def functions(self) -> set[str]:
        definitions = (node for node in self.nodes if node.type == "function_definition")
        return {self.text(node.child_by_field_name("name")) for node in definitions}

    @property
    def is_empty(self) -> bool:
        return all(node.type == "comment" for node in self._root.children)

    def place(self, mark: str) -> Place:
        """Find a mark. Raises Misplaced unless a quoted shell variable can stand for it there."""
        start = self.source.index(mark.encode())
        node = self._root.descendant_for_byte_range(start, start + len(mark)) or self._root
        if node.type == "heredoc_content" and node.parent:
            node = node.parent
        word = node
        while word.parent and word.parent.type in ("string", "concatenation"):
            word = word.parent
        quoting = "arithmetic" if in_arithmetic(node) else _QUOTING.get(node.type)
        if quoting is None:
            raise Misplaced(f"bash's {node.type.replace('_', ' ')}")
        place = Place(node, word, quoting)
        if quoting != "comment":
            self._check_ancestors(place)
            self._check_neighbours(place, start, start + len(mark))
        return place

    def heredoc_opening(self, place: Place) -> Node:
        """Return the word after `<<` of the heredoc that a place is in."""
        redirect = next(node for node in ancestors(place.node) if node.type == "heredoc_redirect")
        return next(node for node in redirect.children if node.type == "heredoc_start")

    def is_quoted_heredoc(self, place: Place) -> bool:
        return not self.text(self.heredoc_opening(place)).replace("_", "").isalnum()

    def is_whole_argument(self, place: Place) -> bool:
        """Say whether a word is nothing but values, so that it is gone when they are empty."""
        holder = place.word.parent
        is_argument = holder is not None and holder.type in ("command", "for_statement")
        return is_argument and not MARK.sub("", self.text(place.word))

    def _joins_two_lines(self, node: Node) -> bool:
        """Say whether the grammar took a line that begins with `\\` for more of the one before."""
        if node.type == "heredoc_start":
            return self.source[node.end_byte :].partition(b"\n")[2].lstrip().startswith(b"\\")
        return node.type == "word" and self.text(node).startswith("\n")

    def _check_ancestors(self, place: Place) -> None:
        for node in ancestors(place.node):
            if node.type in ("expansion", "subscript", "array", "translated_string"):
                raise Misplaced(f"bash's {node.type.replace('_', ' ')}")
            if node.type == "command_substitution" and node.children[0].type != "$(":
                raise Misplaced("backticks. Write $(...)")
            if node.type == "command_name":
                raise Misplaced("a command's name")
            if node.type == "heredoc_body" and place.quoting != "heredoc":
                raise Misplaced("a heredoc with substitutions")
        if place.quoting == "heredoc":
            if not re.fullmatch(r"""(['"]?)\w+\1""", self.text(self.heredoc_opening(place))):
                raise Misplaced("a heredoc whose name is not a plain word")
            if not self.is_quoted_heredoc(place) and re.search(
                r"`|\$[(\[{]", self.text(place.node)
            ):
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
        if re.fullmatch(rb"\S\\\n", self.source[: place.word.start_byte][-3:]):
            raise Misplaced("a word that is split over two lines")
        if place.quoting == "bare" and self.source[end : end + 1] in (b"<", b">"):
            raise Misplaced("a word, directly before < or >")
        parts = place.word.children if place.word.type == "concatenation" else [place.word]
        bare = "".join(self.text(part) for part in parts if part.type == "word")
        if "{" in bare or re.match(f"~[^/]*{MARK.pattern}", bare):
            raise Misplaced("a word with a bare { or ~")

    @cached_property
    def exec_prefixes(self) -> dict[str, list[str]]:
        assigned = [
            (self.text(node.child_by_field_name("name")), node.child_by_field_name("value"))
            for node in self.nodes
            if node.type == "variable_assignment"
        ]
        times = self.assigned_names
        texts = {
            name: self.unquoted(value) for name, value in assigned if value and times[name] == 1
        }
        return {
            name: text.split()
            for name, text in texts.items()
            if _EXEC_PREFIX.fullmatch(text) and COMPUTED not in text and " -- " not in text
        }

    def words(self, command: Node) -> list[str]:
        """Return a command's name and arguments, with their quotes removed."""
        return self._commands[command]

    def _read_words(self, command: Node) -> list[str]:
        name = command.child_by_field_name("name")
        arguments = command.children_by_field_name("argument")
        # The grammar files the arguments that follow a redirection under it.
        if command.parent and command.parent.type == "redirected_statement":
            for redirect in command.parent.children_by_field_name("redirect"):
                arguments += redirect.children_by_field_name("destination")[1:]
                arguments += redirect.children_by_field_name("argument")
        first = [self.unquoted(name.children[0]) if name and name.children else COMPUTED]
        if self.text(name).startswith("$"):
            first = self.exec_prefixes.get(self.text(name).strip("${}"), first)
        return [*first, *map(self.unquoted, arguments)]

    def unquoted(self, node: Node) -> str:
        """Return a word without its quotes, and with COMPUTED for each expansion."""
        text = self.text(node)
        if node.type == "concatenation":
            return "".join(map(self.unquoted, node.children))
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


def _walk(root: Node) -> Iterator[Node]:
    pending = [(root, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > DEPTH:
            raise Misplaced(f"bash that is over {DEPTH} levels deep")
        yield node
        pending.extend((child, depth + 1) for child in reversed(node.children))


def ancestors(node: Node) -> Iterator[Node]:
    while node.parent:
        node = node.parent
        yield node


def in_arithmetic(node: Node) -> bool:
    passed = (*EXPRESSIONS, "ternary_expression", "postfix_expression", "simple_expansion")
    outer = next((each for each in ancestors(node) if each.type not in passed), node)
    if outer.type == "compound_statement":
        return outer.children[0].type == "(("
    return outer.type in ("arithmetic_expansion", "c_style_for_statement")
