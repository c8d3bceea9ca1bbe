"""Translating a Tensor9 template, which is Terraform, into a plain bash template."""

from importlib.util import find_spec

from keyturn.errors import BadInput
from keyturn.ops.terraform.result import Translation, Untranslatable
from keyturn.protocol.request import Tier

__all__ = ["Translation", "Untranslatable", "translate"]

_EXTRA = ("tree_sitter", "tree_sitter_bash", "tree_sitter_hcl")


def translate(source: bytes, file: str, tier: Tier) -> Translation:
    """Translate one file. `file` is for messages alone. Raises Untranslatable."""
    if not all(find_spec(module) for module in _EXTRA):
        raise BadInput(
            f"{file}: Terraform templates need an extra. Run: pip install 'keyturn[terraform]'"
        )
    raise Untranslatable(f"{file}: line 1: nothing is translated yet.")
