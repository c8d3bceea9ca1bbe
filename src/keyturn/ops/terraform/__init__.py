"""Translating a Tensor9 template, which is Terraform, into a plain bash template."""

import re
from importlib.util import find_spec

from keyturn.errors import BadInput
from keyturn.ops.terraform.result import Translation, Unsupported, Untranslatable
from keyturn.protocol.request import Tier
from keyturn.text import decode, visible

__all__ = ["Translation", "Untranslatable", "translate"]

SOURCE_BYTES = 64 * 1024
_EXTRA = ("tree_sitter", "tree_sitter_bash", "tree_sitter_hcl")


def translate(source: bytes, file: str, tier: Tier) -> Translation:
    """Translate one file. `file` is for messages alone. Raises Untranslatable."""
    if not all(find_spec(module) for module in _EXTRA):
        raise BadInput(
            f"{file}: Terraform templates need an extra. Run: pip install 'keyturn[terraform]'"
        )
    from keyturn.ops.terraform.template import translate_text

    try:
        translation = translate_text(_plain_text(source), tier)
    except Unsupported as error:
        advice = "Change that, or write the template as a script."
        raise Untranslatable(f"{file}: {visible(str(error))}. {advice}") from None
    warnings = [f"{file}: {visible(warning)}" for warning in translation.warnings]
    return Translation(translation.script, warnings)


def _plain_text(source: bytes) -> str:
    if len(source) > SOURCE_BYTES:
        raise Unsupported(1, f"the file is over {SOURCE_BYTES:,} bytes")
    try:
        text = decode(source).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = source.count(b"\n", 0, error.start) + 1
        raise Unsupported(line, "this is not UTF-8 or UTF-16") from None
    text = re.sub("(?<!\r)\r+\n", "\n", text) if "\n" in text else text.replace("\r", "\n")
    control = re.search("[\0\r]", text)
    if control:
        line = text.count("\n", 0, control.start()) + 1
        raise Unsupported(line, "it holds a NUL or a stray carriage return")
    return text
