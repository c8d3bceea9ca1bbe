"""Turning a variable's validations into one pattern, which may be narrower and is never wider."""

import re
from dataclasses import dataclass, field

from keyturn.ops.terraform import regex, regex_syntax
from keyturn.ops.terraform.hcl import Block, Expression
from keyturn.ops.terraform.regex import EVERY, Regex
from keyturn.ops.terraform.result import Unsupported
from keyturn.ops.terraform.shell.programs import Need
from keyturn.protocol import patterns
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.model import VARIABLE_NAME

LARGEST_NUMBER = 10**15 - 1
TERMS = 32
_PLAIN_NUMBER = "a whole number with no sign or leading zero"
_SIGNS = {"-": "dash", "+": "plus", "@": "@", ".": "dot"}
_COMPARISONS = ("<", "<=", ">", ">=")
_JSON_STRING = '"([^\x01-\x1f' + r'"\\]|\\["\\/bfnrt])*"'
_JSON_SCALAR = rf"({_JSON_STRING}|-?(0|[1-9]\d*)(\.\d+)?|true|false|null)"
_JSON_MEMBER = f" *{_JSON_STRING} *: *{_JSON_SCALAR} *"
_JSON_OBJECT = rf"\{{({_JSON_MEMBER}(,{_JSON_MEMBER})*)?\}}"
_JSON_ARRAY = rf"\[( *{_JSON_SCALAR} *(, *{_JSON_SCALAR} *)*)?\]"


@dataclass
class Variable:
    """A variable, the values that it accepts so far, and how those are fewer than in Terraform."""

    name: str
    line: int
    is_number: bool
    description: str
    default: str | None
    accepted: Regex = regex.ANY_TEXT
    narrowings: list[str] = field(default_factory=list)

    @property
    def pattern(self) -> str | None:
        return None if self.accepted == regex.ANY_TEXT else regex_syntax.write(self.accepted)

    def narrow(self, need: Need) -> None:
        """Leave out the values that would be more than text where the script puts them."""
        if need.characters <= regex.DIGITS:
            self._keep(regex.only(self.accepted, regex.DIGITS), "digits only")
        elif need.characters != EVERY:
            signs = "".join(sign for sign in "./:@-_" if sign in need.characters)
            kept = regex.only(self.accepted, need.characters)
            self._keep(kept, f"only ASCII letters, digits and `{signs}`")
        could_be_file = regex.edge(self.accepted) & set("fF")
        if need.no_file_url and could_be_file and regex.can_hold(self.accepted, ":/"):
            self._keep(regex.only(self.accepted, EVERY - {":"}), "no colon, as in file://")
        if need.no_way_up:
            self.forbid_way_up()
        banned = need.not_first & regex.edge(self.accepted)
        if banned:
            kept = regex.not_beginning_with(self.accepted, banned)
            self._keep(kept, f"no leading {' or '.join(_SIGNS[sign] for sign in sorted(banned))}")
        if need.not_empty and regex.can_be_empty(self.accepted):
            self._keep(regex.beginning_with(self.accepted, EVERY), "not empty")

    def forbid_way_up(self) -> None:
        """Leave out every value that holds `..`."""
        if not regex.can_hold(self.accepted, ".."):
            return
        kept = regex.single_dots(self.accepted)
        if regex.can_hold(kept, ".."):
            self._keep(regex.only(self.accepted, EVERY - {"."}), "no dot")
        else:
            self._keep(kept, "no two dots in a row, and no final dot")

    def _keep(self, kept: Regex, narrowing: str) -> None:
        if kept == self.accepted:
            return
        if kept == regex.NOTHING or regex.choices(self.accepted):
            raise Unsupported(
                self.line,
                f"the validation of {self.name} asks for a value that breaks a rule of the place "
                f"where the command puts it ({narrowing})",
            )
        self.accepted = kept
        self.narrowings.append(narrowing)


def read_variable(block: Block) -> Variable:
    """Read a `variable` block. Raises Unsupported."""
    block.allow("type", "default", "description", block="validation")
    label = block.labels[0]
    if not (label.isascii() and re.fullmatch(VARIABLE_NAME, label.upper())):
        raise Unsupported(block.line, f"the name of {block} is not letters, digits and _")
    kind = block.required("type")
    if not kind.is_a("reference", "string", "number"):
        raise kind.unsupported("type")
    description = block.attributes.get("description")
    variable = Variable(
        name=label.upper(),
        line=block.line,
        is_number=kind.name == "number",
        description=description.text().strip() if description else "",
        default=_default(block, kind.name),
    )
    if variable.is_number:
        variable.narrowings.append(_PLAIN_NUMBER)
    for validation in block.blocks:
        validation.allow("condition", "error_message")
    conditions = [validation.required("condition") for validation in block.blocks]
    variable.accepted = _Validations(variable, f"var.{label}").read(conditions)
    if variable.accepted == regex.NOTHING:
        raise Unsupported(block.line, f"{block} would accept no value")
    if _could_climb(variable.accepted):
        variable.forbid_way_up()
    return variable


def _could_climb(accepted: Regex) -> bool:
    """Say whether values have a fixed part, and a free one that could climb out of it as a path."""
    sets = list(regex.sets(accepted))
    has_fixed_part = any(len(members) == 1 for members in sets)
    is_json = regex.edge(accepted) <= set("{[")
    return has_fixed_part and not is_json and any({".", "/"} <= members for members in sets)


def _default(block: Block, kind: str) -> str | None:
    default = block.attributes.get("default")
    if default and default.kind not in ("number", "text" if kind == "string" else "number"):
        raise default.unsupported("default")
    return default.name if default else None


class _Validations:
    def __init__(self, variable: Variable, reference: str) -> None:
        self._variable = variable
        self._reference = reference
        self._terms = 0

    def read(self, conditions: list[Expression]) -> Regex:
        """Return the values that meet all the conditions."""
        terms = [term for condition in conditions for term in _and_terms(condition)]
        bounds = [term for term in terms if term.is_a("operation", *_COMPARISONS)]
        accepted: Regex = regex.ANY_TEXT
        if bounds or (self._variable.is_number and not terms):
            accepted = self._range(bounds)
        for term in terms:
            self._terms += 1
            if self._terms > TERMS:
                raise Unsupported(term.line, f"a variable has at most {TERMS} conditions")
            try:
                accepted = accepted if term in bounds else _both(accepted, self._term(term))
            except (ValueError, Malformed) as error:
                refusal = term.unsupported("validation")
                raise Unsupported(term.line, f"{refusal.cause}: {error}") from None
        return accepted

    def _range(self, bounds: list[Expression]) -> Regex:
        least = 0
        most = LARGEST_NUMBER
        for bound in bounds:
            left, right = bound.operands
            converted = left.is_a("call", "tonumber") and self._are_itself(left.operands)
            is_number = converted or (self._variable.is_number and self._are_itself((left,)))
            if not is_number or right.kind != "number":
                raise bound.unsupported("validation")
            if bound.name.startswith(">"):
                least = max(least, int(right.name) + (bound.name == ">"))
            else:
                most = min(most, int(right.name) - (bound.name == "<"))
        self._variable.narrowings.append(_PLAIN_NUMBER)
        if most == LARGEST_NUMBER:
            self._variable.narrowings.append("at most 15 digits")
        return regex.whole_numbers(least, most)

    def _term(self, term: Expression) -> Regex:
        first = term.operands[:1]
        rest = term.operands[1:]
        if term.is_a("operation", "||"):
            return regex.either(*(self.read([side]) for side in term.operands))
        if term.is_a("operation", "==") and self._are_itself(first):
            return self._constant(rest[0])
        if term.is_a("call", "contains") and self._are_itself(rest) and first[0].kind == "list":
            return regex.either(*map(self._constant, first[0].operands))
        if self._variable.is_number:
            raise term.unsupported("validation")
        if term.is_a("operation", "!=") and self._are_itself(first) and rest[0].is_a("text", ""):
            return regex.repeat(regex.one_of(EVERY), 1, None)
        if term.is_a("call", "startswith") and self._are_itself(first) and len(rest) == 1:
            return regex.sequence(regex.literal(rest[0].text()), regex.ANY_TEXT)
        if term.is_a("call", "can") and not rest:
            return self._succeeds(first[0])
        raise term.unsupported("validation")

    def _succeeds(self, call: Expression) -> Regex:
        if call.is_a("call", "regex") and self._are_itself(call.operands[1:]):
            pattern = call.operands[0].text()
            accepted = regex_syntax.read(pattern)
            patterns.check(pattern)
            return accepted
        if call.is_a("call", "jsondecode") and self._are_itself(call.operands):
            self._variable.narrowings.append(
                "one JSON object or array on one line, with none inside it, no exponent and no \\u"
            )
            return regex_syntax.read(f"^{_JSON_OBJECT}$|^{_JSON_ARRAY}$")
        raise call.unsupported("validation")

    def _constant(self, constant: Expression) -> Regex:
        # In Terraform, no number equals a string.
        if constant.kind != ("number" if self._variable.is_number else "text"):
            raise constant.unsupported("value in a validation")
        return regex.literal(constant.name)

    def _are_itself(self, operands: tuple[Expression, ...]) -> bool:
        return len(operands) == 1 and operands[0].is_a("reference", self._reference)


def _and_terms(condition: Expression) -> list[Expression]:
    if not condition.is_a("operation", "&&"):
        return [condition]
    return [term for side in condition.operands for term in _and_terms(side)]


def _both(one: Regex, other: Regex) -> Regex:
    """Return the values that both match, in the cases in which that is easy to tell."""
    if regex.ANY_TEXT in (one, other):
        return other if one == regex.ANY_TEXT else one
    for first, second in ((one, other), (other, one)):
        listed = regex.choices(first)
        if listed is not None:
            pattern = regex_syntax.write(second)
            return regex.either(*(regex.literal(c) for c in listed if patterns.matches(pattern, c)))
    for first, second in ((one, other), (other, one)):
        match first:
            case regex.Repeat(regex.OneOf(allowed), 0 | 1 as least, None):
                kept = regex.only(second, allowed)
                return regex.beginning_with(kept, EVERY) if least else kept
    raise ValueError("it cannot be joined with the others into one pattern")
