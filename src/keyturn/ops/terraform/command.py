"""Turning a provisioner's command into bash that takes each value from its environment."""

import re
import shlex
from dataclasses import dataclass

from keyturn.ops.terraform import regex
from keyturn.ops.terraform.hcl import Expression
from keyturn.ops.terraform.result import Unsupported
from keyturn.ops.terraform.shell import programs
from keyturn.ops.terraform.shell.programs import MARK, RESERVED, Need, WouldRun
from keyturn.ops.terraform.shell.script import Misplaced, Place, Script, Statement
from keyturn.ops.terraform.shell.uses import Uses
from keyturn.ops.terraform.variables import Variable

COMMAND_BYTES = 16 * 1024
VALUES = 128
BRANCHES = 16
_LARGEST_IN_BASH = 2**63 - 1
_CASES = {"upper": "a-z A-Z", "lower": "A-Z a-z"}
# What the shell would have acted on, in a value that Terraform pasted.
_SPECIAL = {
    "bare": r"""[\s|&;<>()$`\\"'*?\[]|^[~#]|\{.*(,|\.\.)""",
    "double": r'["$`\\]',
    "single": "'",
    "heredoc": r"[$`\\]",
}
# The `if` that a conditional becomes would change these.
_LOOKS_BACK = re.compile(r"\$\{?[?_]|PIPESTATUS")

Test = tuple[str, str]
"""A variable's name, and a text that it may equal."""


@dataclass(frozen=True)
class Value:
    """Something that Terraform would paste into the command, and the bash that stands for it."""

    shell: str
    """The name of a shell variable, or arithmetic in double brackets."""
    variable: Variable | None = None
    setup: str = ""
    """The line that sets the shell variable, unless the runner does."""
    line: int = 0


@dataclass(frozen=True)
class _Choice:
    test: Test
    then: "tuple[Statement | _Choice, ...]"
    otherwise: "tuple[Statement | _Choice, ...]"


class _Undecided(Exception):
    def __init__(self, test: Test) -> None:
        self.test = test


class Command:
    """Translates a command, and notes what it needs of each variable."""

    def __init__(
        self, variables: dict[str, Variable], facts: dict[str, Expression | Value]
    ) -> None:
        """Both are keyed by references, such as `var.POD` and `data.aws_region.here.name`."""
        self._variables = variables
        self._facts = facts
        self._setup: dict[str, None] = {}
        self.needs: dict[str, Need] = {variable.name: Need() for variable in variables.values()}
        self.branches: list[Script] = []
        """The script of each way through the conditionals, with marks for the values."""

    def translate(self, command: Expression) -> str:
        """Return the bash. Raises Unsupported."""
        try:
            lines = _write(self._branch(command, {}))
            bash = "".join(f"{line}\n" for line in [*self._setup, *lines])
            Script(bash)
        except Misplaced as error:
            raise Unsupported(command.line, f"the command is {error}") from None
        return bash

    def _branch(self, command: Expression, known: dict[Test, bool]) -> list[Statement | _Choice]:
        """Translate the command once for each way through its conditionals.

        A conditional can give half a word or several, so only whole statements can be chosen.
        """
        if len(self.branches) >= BRANCHES or len(known) >= BRANCHES:
            raise Unsupported(command.line, f"its conditionals make over {BRANCHES} commands")
        try:
            return [*self._statements(self._parts(command, known), known, command.line)]
        except _Undecided as undecided:
            test = undecided.test
        then = self._branch(command, known | {test: True})
        otherwise = self._branch(command, known | {test: False})
        if then == otherwise:
            return then
        before: list[Statement | _Choice] = []
        after: list[Statement | _Choice] = []
        if not any(_LOOKS_BACK.search(line) for line in _write(then + otherwise)):
            while min(len(then), len(otherwise)) > 1 and then[0] == otherwise[0]:
                before.append(then.pop(0))
                otherwise.pop(0)
            while min(len(then), len(otherwise)) > 1 and then[-1] == otherwise[-1]:
                after.insert(0, then.pop())
                otherwise.pop()
        return [*before, _Choice(test, tuple(then), tuple(otherwise)), *after]

    def _parts(self, expression: Expression, known: dict[Test, bool]) -> list[str | Value]:
        if expression.kind in ("text", "number"):
            return [expression.name]
        if expression.kind == "template":
            return [part for each in expression.operands for part in self._parts(each, known)]
        if expression.kind == "conditional":
            condition, then, otherwise = expression.operands
            return self._parts(then if self._holds(condition, known) else otherwise, known)
        fact = self._facts.get(expression.name) if expression.kind == "reference" else None
        if isinstance(fact, Expression):
            return self._parts(fact, known)
        if fact:
            return [Value(fact.shell, setup=fact.setup, line=expression.line)]
        return [self._value(expression)]

    def _holds(self, condition: Expression, known: dict[Test, bool]) -> bool:
        if not condition.is_a("operation", "==", "!="):
            raise condition.unsupported("condition")
        left, right = condition.operands
        variable = self._variable(left)
        is_comparable = variable and right.kind == ("number" if variable.is_number else "text")
        if not (variable and is_comparable and re.fullmatch("[ -~]*", right.name)):
            raise condition.unsupported("condition")
        test = (variable.name, right.name)
        equals_another = any(name == variable.name and held for (name, _), held in known.items())
        if test not in known and not equals_another:
            raise _Undecided(test)
        return known.get(test, False) == (condition.name == "==")

    def _value(self, expression: Expression) -> Value:
        line = expression.line
        variable = self._variable(expression)
        if variable:
            return Value(f"VAR_{variable.name}", variable, line=line)
        operands = expression.operands
        variable = self._variable(operands[0]) if operands else None
        if variable and expression.is_a("call", *_CASES) and len(operands) == 1:
            name = f"VAR_{variable.name}_{expression.name}"
            change = f'printf %s "$VAR_{variable.name}" | LC_ALL=C tr {_CASES[expression.name]}'
            self.needs[variable.name] |= programs.ONLY_HARMLESS
            return Value(name, variable, f"{name}=$({change})", line)
        if variable and expression.is_a("operation", "+", "*") and _fits(variable, operands[1]):
            arithmetic = f"((VAR_{variable.name} {expression.name} {operands[1].name}))"
            return Value(arithmetic, variable, line=line)
        raise expression.unsupported("expression")

    def _variable(self, expression: Expression) -> Variable | None:
        return self._variables.get(expression.name) if expression.kind == "reference" else None

    def _statements(
        self, parts: list[str | Value], known: dict[Test, bool], line: int
    ) -> list[Statement]:
        marked = {f"{RESERVED}VALUE{index}X": part for index, part in enumerate(parts)}
        values = {mark: part for mark, part in marked.items() if isinstance(part, Value)}
        text = "".join(part if isinstance(part, str) else mark for mark, part in marked.items())
        _check_text("\n".join(part for part in parts if isinstance(part, str)), line)
        if len(MARK.findall(text)) > VALUES or len(text.encode()) > COMMAND_BYTES:
            limits = f"{COMMAND_BYTES:,} bytes and {VALUES} interpolations"
            raise Unsupported(line, f"a command has at most {limits}")
        if text.rstrip().endswith("\\") or RESERVED in MARK.sub("", text):
            raise Unsupported(line, f"the command ends in a backslash, or holds {RESERVED}")
        script = Script(text.strip("\n"))
        if script.is_empty:
            raise Unsupported(line, "the command is empty")
        self.branches.append(script)
        uses = Uses(script)
        can_vanish = set()
        for mark, value in values.items():
            variable = value.variable
            can_be_empty = bool(
                variable
                and regex.can_be_empty(variable.accepted)
                and known.get((variable.name, ""), True)
            )
            self._note_needs(uses, mark, value, can_be_empty)
            place = script.place(mark)
            _check_meant_as_text(place, value)
            if can_be_empty and script.is_whole_argument(place):
                can_vanish.add(mark)
            if value.setup:
                self._setup[value.setup] = None
        return Script(_with_values(script, values, can_vanish)).statements()

    def _note_needs(self, uses: Uses, mark: str, value: Value, can_be_empty: bool) -> None:
        variable = value.variable
        is_text = variable is not None and not regex.alphabet(variable.accepted) <= regex.DIGITS
        name = variable.name if variable else "a data source"
        try:
            need = uses.need(mark, is_text=is_text, can_be_empty=can_be_empty)
        except Misplaced as error:
            raise Unsupported(value.line, f"{name} cannot be translated in {error}") from None
        except WouldRun as error:
            raise Unsupported(value.line, f"{name} could become code: it is in {error}") from None
        if variable is None:
            return
        if is_text and need.picks_action and regex.choices(variable.accepted) is None:
            cause = "could become an option or a subcommand, and no validation lists its values"
            raise Unsupported(value.line, f"{name} {cause}")
        self.needs[name] |= need


def _fits(variable: Variable, constant: Expression) -> bool:
    """Say whether both are numbers, whose sum and product bash can hold."""
    if not variable.is_number or constant.kind != "number":
        return False
    return 10 ** regex.longest(variable.accepted) * int(constant.name) <= _LARGEST_IN_BASH


def _check_text(text: str, line: int) -> None:
    found = re.search(rf"[\x00-\x08\x0b-\x1f\x7f]|\bVAR_|{RESERVED}", text)
    if found:
        raise Unsupported(line, f"the command holds {found[0]!r}, which cannot be translated")


def _check_meant_as_text(place: Place, value: Value) -> None:
    """Refuse a variable whose own default or choices count on being read by the shell."""
    special = _SPECIAL.get(place.quoting)
    variable = value.variable
    if special is None or variable is None:
        return
    for text in [variable.default or "", *(regex.choices(variable.accepted) or [])]:
        if re.search(special, text):
            raise Unsupported(
                value.line,
                f"under Terraform the shell would split or expand {text!r:.100}, a value of "
                f"{variable.name}, and here it would be plain text",
            )


def _with_values(script: Script, values: dict[str, Value], can_vanish: set[str]) -> str:
    """Return the script with a quoted expansion in the place of each mark."""
    edits: dict[tuple[int, int], str] = {}
    for mark in values:
        place = script.place(mark)
        text = script.text(place.node)
        if place.quoting == "heredoc" and script.is_quoted_heredoc(place):
            opening = script.heredoc_opening(place)
            edits[opening.start_byte, opening.end_byte] = script.text(opening)[1:-1]
            text = re.sub(r"([\\$`])", r"\\\1", text)
        edits[place.node.start_byte, place.node.end_byte] = _rewritten(
            text, place.quoting, values, can_vanish
        )
    source = script.source
    for (start, end), text in sorted(edits.items(), reverse=True):
        source = source[:start] + text.encode() + source[end:]
    return source.decode()


def _rewritten(text: str, quoting: str, values: dict[str, Value], can_vanish: set[str]) -> str:
    """Rewrite one piece of a word, or a heredoc's text, that holds marks."""

    def expansion(match: re.Match[str]) -> str:
        shell = values[match[0]].shell
        is_quoted = quoting in ("bare", "single")
        runs_on = not is_quoted and re.match(r"[\w\[]", match.string[match.end() :])
        plain = f"${{{shell}}}" if runs_on and not shell.startswith("(") else f"${shell}"
        if match[0] in can_vanish:
            return f'${{{shell}:+"{plain}"}}'
        return f'"{plain}"' if is_quoted else plain

    if quoting != "single":
        return MARK.sub(expansion, text)
    pieces = re.split(f"({RESERVED}VALUE[0-9]+X)", text[1:-1])
    return "".join(
        MARK.sub(expansion, piece) if piece in values else f"'{piece}'" for piece in pieces if piece
    )


def _write(body: "list[Statement | _Choice]", indent: str = "") -> list[str]:
    lines = []
    for item in body:
        if isinstance(item, Statement):
            own = indent if item.can_be_indented else ""
            lines += [own + line if line else "" for line in item.text.split("\n")]
            continue
        name, text = item.test
        test = f"$VAR_{name} == {shlex.quote(text)}" if text else f"-z $VAR_{name}"
        lines += [f"{indent}if [[ {test} ]]; then", *_write([*item.then], f"{indent}  ")]
        lines += [f"{indent}else", *_write([*item.otherwise], f"{indent}  "), f"{indent}fi"]
    return lines
