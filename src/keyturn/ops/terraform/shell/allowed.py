"""The little of bash that a script may use if it takes text. Whatever is not listed is refused.

Bash has too many ways to run text for a list of the dangerous ones to be complete.
"""

import re

from tree_sitter import Node

from keyturn.ops.terraform.shell import programs
from keyturn.ops.terraform.shell.programs import MARK
from keyturn.ops.terraform.shell.script import Misplaced, Script, ancestors

_ANYWHERE = programs.names(
    "program comment command_name raw_string concatenation number variable_name list pipeline "
    "subshell negated_command if_statement elif_clause else_clause do_group test_operator "
    "redirected_statement file_descriptor special_variable_name"
)
_OPERAND = r"""(?:"(?:[^"\\`(]*)"|'[^']*'|[\w./:-]+)"""
_COMPARISON = "=|==|!=|-eq|-ne|-lt|-le|-gt|-ge"
# Each of these is allowed if its whole text has this form.
_FORMS = {
    "word": r"[^\s\\'\"`${}()<>|&;]+",
    "string_content": r"(?s)(?:[^\\`$]|\\.)*",
    "arithmetic_expansion": rf"\$\(\((?:[0-9 +*/%()-]|{MARK.pattern})*\)\)",
    "test_command": rf"\[ +(?:-[nzdefrswx]|{_OPERAND} +(?:{_COMPARISON})) +{_OPERAND} +\]",
    "file_redirect": r'[12]?>&[12]|(?:<|[12&]?>>?) *("?)(?:\$TMPDIR/)?[\w./-]+\1',
}
_EXPANSION = re.compile(r"\$(\w+|\?)|\$\{(\w+)(?::[-+][\w./]*)?\}")
_ALWAYS_READABLE = ("?", "HOME", "PWD", "TMPDIR")
# Assigning to one of these changes what the shell or a program does, exported or not.
_SPECIAL_NAME = re.compile(
    r"(AWS|BASH|LC|LD).*|.*(PATH|PROXY|proxy|IGNORE)|_|ENV|HOME|IFS|KUBECONFIG|LANG|OPTIND|PS4"
    r"|S?RANDOM|HISTCMD|SECONDS|SHELL|TMPDIR"
)
# Their output can be kept in a variable. That of basename, say, could be the `-rf` of `a/-rf`.
_CAPTURED = ("aws", "date", "kubectl")


def check(script: Script) -> None:
    """Raise Misplaced, which names the construct, unless all of a script is allowed."""
    for node in script.nodes:
        construct = _fault(script, node) if node.is_named else None
        if construct:
            shown = MARK.sub("...", script.text(node)).strip().partition("\n")[0]
            line = script.source.count(b"\n", 0, node.start_byte) + 1
            raise Misplaced(f"a script with {construct}: `{shown:.60}`, on its own line {line}")
    if re.search(rb"\S\\\n\S", script.source):
        raise Misplaced("a script with a word that is split over two lines")
    for words in script.simple_commands:
        inner = programs.shell_script(words)
        if inner is not None:
            nested = Script(inner)
            nested.check_lines()
            check(nested)


def _fault(script: Script, node: Node) -> str | None:
    """Return what to call a node, if it is not allowed."""
    if node.type == "command":
        return _fault_in_command(script, node)
    if node.type in ("variable_assignment", "for_statement"):
        return _fault_in_assignment(script, node)
    if node.type in ("simple_expansion", "expansion", "command_substitution"):
        return _fault_in_expansion(script, node)
    return None if _is_allowed(script, node) else f"bash's {node.type.replace('_', ' ')}"


def _is_allowed(script: Script, node: Node) -> bool:
    text = script.text(node)
    if node.type in ("binary_expression", "unary_expression", "parenthesized_expression"):
        return any(each.type in _FORMS for each in ancestors(node))
    if node.type == "string":
        signs = (child.end_byte for child in node.children if child.type == "$")
        return all(script.source[at : at + 1] in b"\"'/" for at in signs)
    if node.type == "file_redirect":
        is_last = node.parent is not None and node.parent.child_by_field_name("body") is not None
        if not is_last or MARK.search(text):
            return False
    if node.type in _FORMS:
        return re.fullmatch(_FORMS[node.type], text) is not None
    return node.type in _ANYWHERE


def _fault_in_command(script: Script, node: Node) -> str | None:
    words = script.words(node)
    if any(not child.is_named or child.type == "subshell" for child in node.children):
        return "an operator among a command's arguments"
    is_captured = any(each.type == "command_substitution" for each in ancestors(node))
    is_filter = node.prev_sibling is not None and node.prev_sibling.type == "|"
    for inner in programs.split(words):
        if not programs.is_allowed(inner):
            return "a program, or a use of one, that is not known to be safe"
    if is_captured and not is_filter and words[0] not in _CAPTURED:
        return f"$(...) of a program other than {', '.join(_CAPTURED)}"
    return None


def _fault_in_assignment(script: Script, node: Node) -> str | None:
    if node.type == "for_statement" and node.children[0].type != "for":
        return "bash's select"
    if node.parent and node.parent.type == "command":
        return "an environment variable"
    if _SPECIAL_NAME.fullmatch(script.assigned_name(node)):
        return "a variable that the shell or a program reads"
    values = (script.unquoted(value) for value in node.children_by_field_name("value"))
    if any(programs.could_build_option(word) for value in values for word in value.split()):
        return "a variable that could be part of an option"
    return None


def _fault_in_expansion(script: Script, node: Node) -> str | None:
    text = script.text(node).lstrip()
    holder = node.parent or node
    if node.type == "command_substitution":
        if not text.startswith("$(") or text.startswith("$(("):
            return "backticks or arithmetic"
    else:
        found = _EXPANSION.fullmatch(text)
        name = (found[1] or found[2]) if found else ""
        if name not in script.assigned_names and name not in _ALWAYS_READABLE:
            return "an expansion that is not simply a variable of its own"
        if name in script.exec_prefixes:
            return None if holder.type == "command_name" else "a command's start used as text"
    if holder.type in ("string", "variable_assignment", "for_statement"):
        return None
    # The habit of keeping an optional `-c NAME` in a variable.
    is_for_kubectl = holder.type == "command" and script.words(holder)[0] == "kubectl"
    earlier = script.source[holder.start_byte : node.start_byte].split()
    if is_for_kubectl and b"--" not in earlier and not script.text(holder).startswith("$"):
        return None
    return "an expansion outside double quotes"
