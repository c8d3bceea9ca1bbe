"""Reading a Tensor9 template's blocks, and writing the Keyturn template file."""

import re
from dataclasses import replace

from keyturn.ops.terraform import hcl
from keyturn.ops.terraform.command import Command, Value
from keyturn.ops.terraform.hcl import Block, Expression
from keyturn.ops.terraform.result import Translation, Unsupported
from keyturn.ops.terraform.shell import programs
from keyturn.ops.terraform.variables import Variable, read_variable
from keyturn.protocol import limits, patterns, request
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.request import AD_HOC, Tier
from keyturn.protocol.vendor import TEMPLATE_NAME

PATTERN_CHARACTERS = 8 * 1024
# Terraform sets no limit. This is an inline command's, and as long as AWS credentials last.
_TIMEOUT = "1h"
_LABELS = {"terraform": 0, "provider": 1, "variable": 1, "resource": 2, "data": 2}
_KINDS = {
    "provider": ("tensor9", "aws", "null"),
    "resource": ("tensor9_command", "null_resource"),
    "data": ("aws_region", "aws_caller_identity"),
}
_REGION = Value(
    "VAR_aws_region", setup="VAR_aws_region=${AWS_REGION:-${AWS_DEFAULT_REGION:?is not set}}"
)
_ACCOUNT = Value(
    "VAR_aws_account",
    setup="VAR_aws_account=$(aws sts get-caller-identity --query Account --output text) || exit",
)
# bash's own commands, and the usual programs of the runner's image.
_AT_HAND = re.compile(
    r":|\.|awk|aws|base64|basename|bash|break|cat|cd|command|continue|cp|curl|cut|date|df|dirname"
    r"|dmesg|du|echo|env|eval|exec|exit|false|find|free|grep|gzip|head|hostname|id|jq|kill|kubectl"
    r"|ls|mkdir|mktemp|mv|printf|ps|pwd|read|return|rm|sed|seq|set|sh|shift|sleep|sort|ssh|stat"
    r"|tail|tar|tee|test|timeout|top|touch|tr|trap|true|uname|uniq|uptime|wait|wc|xargs"
)


def translate_text(text: str, tier: Tier) -> Translation:
    """Translate a file's text. Each warning begins with its line. Raises Unsupported."""
    file = hcl.read(text)
    _check_blocks(file)
    about = _only(file, "tensor9_command")
    about.allow(
        "name", "description", "data_access", "side_effects", "display", "icon", "example_output"
    )
    variables = _variables(file)
    source = _command(_only(file, "null_resource"))
    command = Command(variables, _facts(file))
    bash = command.translate(source)
    header = _about(about, tier)
    warnings = []
    if tier == "ReadOnly" and _texts(about, "side_effects"):
        warnings.append(f"line {about.line}: it declares side effects, and its tier is ReadOnly.")
    for reference, variable in variables.items():
        variable.narrow(command.needs[variable.name])
        header += _describe(variable)
        if reference != f"var.{variable.name}":
            warnings.append(f"line {variable.line}: {reference} is named {variable.name} here.")
        if variable.narrowings:
            warnings.append(
                f"line {variable.line}: {variable.name} is narrowed: {_narrowings(variable)}."
            )
    warnings += [f"line {source.line}: {lack}" for lack in _may_lack(command, bash)]
    block = "".join(f"# {line}".rstrip() + "\n" for line in ["/// keyturn", *header, "///"])
    return Translation(f"#!/usr/bin/env bash\n{block}{bash}", warnings)


def _check_blocks(file: Block) -> None:
    replace(file, blocks=()).allow()
    seen = set()
    # Resources first, since they say best what the template does.
    for block in sorted(file.blocks, key=lambda b: (b.type != "resource", b.type != "data")):
        is_known = _LABELS.get(block.type) == len(block.labels)
        if not is_known or (block.type in _KINDS and block.labels[0] not in _KINDS[block.type]):
            raise Unsupported(block.line, f"{block} cannot be translated")
        if block.labels and str(block).upper() in seen:
            raise Unsupported(block.line, f"{block} is there twice")
        seen.add(str(block).upper())


def _only(file: Block, kind: str) -> Block:
    found = [b for b in file.blocks if b.type == "resource" and b.labels[0] == kind]
    if not found:
        raise Unsupported(1, f'the file has no resource "{kind}"')
    if len(found) > 1:
        raise Unsupported(found[1].line, f"{found[1]} is a second {kind}, and one is the most")
    return found[0]


def _variables(file: Block) -> dict[str, Variable]:
    blocks = [block for block in file.blocks if block.type == "variable"]
    if len(blocks) > limits.VARIABLES:
        raise Unsupported(blocks[-1].line, f"a template has at most {limits.VARIABLES} variables")
    return {f"var.{block.labels[0]}": read_variable(block) for block in blocks}


def _command(resource: Block) -> Expression:
    # Triggers only say when to run again, and each Keyturn command runs once.
    resource.allow("triggers", block="provisioner")
    if [block.labels for block in resource.blocks] != [("local-exec",)]:
        raise Unsupported(resource.line, f'{resource} needs exactly one provisioner "local-exec"')
    provisioner = resource.blocks[0]
    provisioner.allow("command", "interpreter")
    interpreter = provisioner.attributes.get("interpreter")
    if interpreter and not re.fullmatch(
        "(/usr)?(/bin/)?(ba)?sh\0-c", "\0".join(interpreter.texts())
    ):
        raise interpreter.unsupported("interpreter")
    return provisioner.required("command")


def _facts(file: Block) -> dict[str, Expression | Value]:
    """Return what stands for each attribute of the data sources."""
    region: Expression | Value = _REGION
    for block in file.blocks:
        if block.type == "provider":
            block.allow(*{"aws": ["region"], "tensor9": ["mode"]}.get(block.labels[0], []))
            region = block.attributes.get("region", region)
    if isinstance(region, Expression) and not re.fullmatch(r'var\.\w+|"[\w-]+"', region.source):
        raise region.unsupported("region")
    facts: dict[str, Expression | Value] = {}
    for block in (block for block in file.blocks if block.type == "data"):
        block.allow()
        prefix = ".".join(["data", *block.labels])
        if block.labels[0] == "aws_region":
            facts |= {f"{prefix}.{name}": region for name in ("region", "name", "id")}
        else:
            facts[f"{prefix}.account_id"] = _ACCOUNT
    return facts


def _about(about: Block, tier: Tier) -> list[str]:
    name = about.required("name")
    if name.text() == AD_HOC or not re.fullmatch(TEMPLATE_NAME, name.text()):
        raise Unsupported(
            name.line, f"a name is up to 64 letters, digits, dots, - and _, and not {AD_HOC}"
        )
    description = about.attributes.get("description")
    return [
        f"name = {_toml(name.text())}",
        f"description = {_toml(description.text().strip() if description else '')}",
        f"tier = {_toml(tier)}",
        f"timeout = {_toml(_TIMEOUT)}",
        f"dataAccess = [{', '.join(map(_toml, _texts(about, 'data_access')))}]",
        f"sideEffects = [{', '.join(map(_toml, _texts(about, 'side_effects')))}]",
    ]


def _texts(block: Block, name: str) -> list[str]:
    return block.attributes[name].texts() if name in block.attributes else []


def _describe(variable: Variable) -> list[str]:
    _check_pattern(variable)
    description = variable.description
    if variable.narrowings:
        description = f"{description} [narrowed at import: {_narrowings(variable)}]".lstrip()
    lines = ["", f"[variables.{variable.name}]", f"description = {_toml(description)}"]
    if variable.default is not None:
        lines.append(f"default = {_toml(variable.default)}")
    if variable.pattern is not None:
        lines.append(f"pattern = '{variable.pattern}'")
    return lines


def _check_pattern(variable: Variable) -> None:
    pattern = variable.pattern
    try:
        if len(pattern or "") > PATTERN_CHARACTERS:
            raise Malformed(f"over {PATTERN_CHARACTERS:,} characters long")
        patterns.check(pattern or "")
    except Malformed as error:
        raise Unsupported(variable.line, f"the pattern of {variable.name} is {error}") from None
    try:
        if variable.default is not None:
            rule = request.Variable(description="", default=None, pattern=pattern)
            request.check_value(variable.name, variable.default, rule)
    except Malformed as error:
        narrowed = f" (narrowed: {_narrowings(variable)})" if variable.narrowings else ""
        raise Unsupported(variable.line, f"the default of {error}{narrowed}") from None


def _narrowings(variable: Variable) -> str:
    return "; ".join(dict.fromkeys(variable.narrowings))


def _toml(text: str) -> str:
    """Write a TOML string in ASCII. No library's version can then change a template's bytes."""

    def escape(match: re.Match[str]) -> str:
        code = ord(match[0])
        short = {'"': '\\"', "\\": "\\\\", "\n": "\\n"}
        return short.get(match[0]) or (f"\\u{code:04x}" if code < 0x10000 else f"\\U{code:08x}")

    return '"' + re.sub(r'[^ -~]|["\\]', escape, text) + '"'


def _may_lack(command: Command, bash: str) -> list[str]:
    """Return a warning for each thing that the script needs, and a runner may not have."""
    warnings = []
    commands = [words for script in command.branches for words in script.commands]
    functions = {name for script in command.branches for name in script.functions}
    names = {programs.name(words[0]) for words in commands if programs.COMPUTED not in words[0]}
    unusual = sorted(name for name in names - functions if not _AT_HAND.fullmatch(name))
    if unusual:
        warnings.append(f"it runs {', '.join(unusual):.200}, which the runner may lack.")
    if any(words[:3] == ["aws", "eks", "update-kubeconfig"] for words in commands):
        warnings.append(
            "`aws eks update-kubeconfig` needs an AWS role for the tier that may describe the "
            "cluster. kubectl then acts as that role, and not as the tier's ServiceAccount."
        )
    if re.search(r"> ?/tmp/", bash):
        warnings.append("it writes to /tmp, which may be closed to it. $TMPDIR is its own.")
    return warnings
