"""Reading HCL into blocks, and into the few kinds of expression that can be translated."""

import re
import unicodedata
from dataclasses import dataclass

import tree_sitter_hcl
from tree_sitter import Language, Node, Parser

from keyturn.ops.terraform.result import Unsupported

DEPTH = 100
_LANGUAGE = Language(tree_sitter_hcl.language())
_WRAPPERS = ("expression", "operation", "literal_value", "template_expr", "collection_value")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t", '"': '"', "\\": "\\"}
_TEMPLATE_MARK = r"\${1,3}\{|%{1,3}\{"
_BACKSLASH = r"\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8}|\\.?|\n"


@dataclass(frozen=True)
class Expression:
    """An expression. One of a kind that is not listed here has the kind `other`.

    | kind | name | operands |
    | text | the text | |
    | number | its digits | |
    | template | | its texts and interpolations |
    | reference | such as `var.POD` | |
    | call | the function | its arguments |
    | operation | the operator | left and right |
    | conditional | | the condition, and the two results |
    | list | | its items |
    """

    kind: str
    line: int
    source: str
    name: str = ""
    operands: tuple["Expression", ...] = ()

    def is_a(self, kind: str, *names: str) -> bool:
        """Say whether it is of this kind, and has one of these names."""
        return self.kind == kind and self.name in names

    def unsupported(self, what: str) -> Unsupported:
        """Return the refusal that quotes this expression as a `what`."""
        shown = " ".join(self.source.split())
        shown = shown if len(shown) <= 100 else f"{shown[:100]}..."
        return Unsupported(self.line, f"the {what} `{shown}` cannot be translated")

    def text(self) -> str:
        """Return the text of a constant string, or refuse."""
        if self.kind != "text":
            raise self.unsupported("expression, where a constant string is needed,")
        return self.name

    def texts(self) -> list[str]:
        """Return the items of a list of constant strings, or refuse."""
        if self.kind != "list":
            raise self.unsupported("expression, where a list of strings is needed,")
        return [item.text() for item in self.operands]


@dataclass(frozen=True)
class Block:
    """A block, such as `variable "POD" { ... }`. The whole file is one with no type."""

    type: str
    labels: tuple[str, ...]
    line: int
    attributes: dict[str, Expression]
    blocks: tuple["Block", ...]

    def __str__(self) -> str:
        return " ".join([self.type, *(f'"{label}"' for label in self.labels)])[:200] or "the file"

    def allow(self, *attributes: str, block: str = "") -> None:
        """Refuse any other attribute, and an inner block of any other type."""
        for name, value in self.attributes.items():
            if name not in attributes:
                raise Unsupported(value.line, f"`{name:.100}` in {self} cannot be translated")
        for inner in self.blocks:
            if inner.type != block:
                raise Unsupported(inner.line, f"the block {inner} in {self} cannot be translated")

    def required(self, name: str) -> Expression:
        """Return an attribute, or refuse."""
        if name not in self.attributes:
            raise Unsupported(self.line, f"{self} has no `{name}`")
        return self.attributes[name]


def read(text: str) -> Block:
    """Read a file whose lines end in line feeds. Raises Unsupported."""
    source = f"{text}\n".encode()
    root = Parser(_LANGUAGE).parse(source).root_node
    reader = _Reader(source)
    reader.check(root)
    if any(child.type != "body" for child in _children(root)):
        raise Unsupported(1, "this is not HCL's own syntax")
    return reader.block(root)


def _children(node: Node) -> list[Node]:
    return [child for child in node.children if child.type != "comment"]


class _Reader:
    def __init__(self, source: bytes) -> None:
        self._source = source

    def check(self, root: Node) -> None:
        pending = [(root, 0)]
        while pending:
            node, depth = pending.pop()
            if node.is_missing or (node.has_error and not any(c.has_error for c in node.children)):
                raise Unsupported(self._line(node), "this is not valid HCL")
            if depth > DEPTH:
                raise Unsupported(self._line(node), f"its syntax is over {DEPTH} levels deep")
            pending.extend((child, depth + 1) for child in reversed(node.children))

    def block(self, node: Node) -> Block:
        children = _children(node)
        names = [
            self._text(child) if child.type == "identifier" else self._template(child).text()
            for child in children
            if child.type in ("identifier", "string_lit")
        ]
        attributes: dict[str, Expression] = {}
        blocks = []
        for item in (item for body in children if body.type == "body" for item in _children(body)):
            if item.type == "block":
                blocks.append(self.block(item))
                continue
            name_node, _, *value = _children(item)
            name = self._text(name_node)
            if name in attributes:
                raise Unsupported(self._line(item), f"`{name:.100}` is set twice")
            attributes[name] = self._expression(value)
        block_type, *labels = names or [""]
        return Block(block_type, tuple(labels), self._line(node), attributes, tuple(blocks))

    def _expression(self, nodes: list[Node]) -> Expression:
        """Read the run of sibling nodes that makes up one expression."""
        first = nodes[0]
        types = [node.type for node in nodes]
        source = self._source[first.start_byte : nodes[-1].end_byte].decode()
        if len(nodes) == 1 and first.type in _WRAPPERS:
            return self._expression(_children(first))
        if types == ["(", "expression", ")"]:
            return self._expression([nodes[1]])
        if types in (["string_lit"], ["quoted_template"], ["heredoc_template"]):
            return self._template(first)
        if first.type == "variable_expr" and set(types[1:]) <= {"get_attr"}:
            return Expression("reference", self._line(first), source, source)
        if types == ["numeric_lit"] and re.fullmatch("0|[1-9][0-9]{0,14}", source):
            return Expression("number", self._line(first), source, source)
        kind, name, operands = self._compound(first) if len(nodes) == 1 else ("other", "", [])
        read_operands = tuple(self._expression(operand) for operand in operands)
        return Expression(kind, self._line(first), source, name, read_operands)

    def _compound(self, node: Node) -> tuple[str, str, list[list[Node]]]:
        """Return the kind, the name and the nodes of each operand."""
        children = _children(node)
        expressions = [[child] for child in children if child.type == "expression"]
        if node.type == "tuple":
            return "list", "", expressions
        # The grammar groups `a ? b : c ? d : e` from the left, and Terraform from the right.
        if node.type == "conditional" and children[0].children[0].type != "conditional":
            return "conditional", "", expressions
        if node.type == "function_call" and children[2].type == "function_arguments":
            arguments = [child for child in _children(children[2]) if child.type != ","]
            return "call", self._text(children[0]), [[argument] for argument in arguments]
        if node.type == "binary_operation":
            for index, child in enumerate(children):
                if not child.is_named and child.type not in ("(", ")"):
                    return "operation", child.type, [children[:index], children[index + 1 :]]
        return "other", "", []

    def _template(self, node: Node) -> Expression:
        """Read a string. Its text comes from the source, since the grammar drops white space."""
        line = self._line(node)
        children = _children(node)
        other = Expression("other", line, self._text(node))
        quoted = node.type != "heredoc_template"
        start, end = (node.start_byte + 1, node.end_byte - 1) if quoted else self._heredoc(node)
        texts = []
        values = []
        for child in children:
            if child.type == "template_directive":
                return Expression("other", self._line(child), self._text(child))
            if child.type == "template_interpolation":
                inside = _children(child)[1:-1]
                if [part.type for part in inside] != ["expression"]:
                    return Expression("other", self._line(child), self._text(child))
                opening = self._source.index(b"${", child.start_byte)
                texts.append(self._source[start:opening].decode())
                values.append(self._expression(inside))
                start = child.end_byte
        texts.append(self._source[start:end].decode())
        if self._text(children[0]) == "<<-":
            texts = _without_indent(texts)
        try:
            if any(text.endswith("$") for text in texts[:-1]):
                raise ValueError("an escaped interpolation")
            texts = [_unescape(text, quoted=quoted) for text in texts]
        except (ValueError, OverflowError):
            return other
        parts = [Expression("text", line, text, text) for text in texts]
        if not values:
            return Expression("text", line, other.source, texts[0])
        for index, value in enumerate(values):
            parts.insert(2 * index + 1, value)
        return Expression("template", line, other.source, operands=tuple(parts))

    def _heredoc(self, node: Node) -> tuple[int, int]:
        """Return where a heredoc's text starts and ends."""
        opening = node.children[1]
        name = self._text(opening).strip()
        lines = self._source[opening.end_byte : node.end_byte].decode().split("\n")
        ends = [index for index, line in enumerate(lines) if line.strip() == name]
        if lines[0] or ends != [len(lines) - 1]:
            raise Unsupported(self._line(node), f"<<{name:.100} must end its line, and close alone")
        return opening.end_byte + 1, node.end_byte - len(lines[-1].encode())

    def _text(self, node: Node) -> str:
        return self._source[node.start_byte : node.end_byte].decode()

    def _line(self, node: Node) -> int:
        return self._source.count(b"\n", 0, node.start_byte) + 1


def _without_indent(texts: list[str]) -> list[str]:
    """Take off the indent that the lines of a `<<-` heredoc share. Blank lines stay as they are."""
    # The source holds no NUL, so one can stand for each interpolation.
    lines = "\0".join(texts).split("\n")
    indent = min((len(line) - len(line.lstrip()) for line in lines if line.strip()), default=0)
    return "\n".join(line[indent:] if line.strip() else line for line in lines).split("\0")


def _unescape(text: str, *, quoted: bool) -> str:
    """Return what a string's literal part means. Raises ValueError if that is in doubt."""

    def replace(match: re.Match[str]) -> str:
        found = match[0]
        if found in ("$${", "%%{"):
            return found[1:]
        if found[0] == "\\" and found[1:] in _ESCAPES:
            return _ESCAPES[found[1:]]
        if found[0] == "\\" and len(found) > 2:
            return chr(int(found[2:], 16)).encode().decode()
        raise ValueError(found)

    escapes = f"{_TEMPLATE_MARK}|{_BACKSLASH}" if quoted else _TEMPLATE_MARK
    # Terraform keeps every string in this form.
    return unicodedata.normalize("NFC", re.sub(escapes, replace, text))
