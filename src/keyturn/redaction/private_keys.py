"""The rules for private keys. The lines that begin and end one stay, to show what was there."""

from keyturn.redaction.rule import BASE64, GAP, Rule, in_base64, prefixed

_BEGIN = "-----BEGIN [A-Z0-9 ]*PRIVATE KEY(?: BLOCK)?-----"
_END = "-----END [A-Z0-9 ]*PRIVATE KEY(?: BLOCK)?-----"
_KEY_HEADER = rf"(?:Proc-Type|DEK-Info|Version|Comment): [^\r\n\\]*{GAP}+"
_KEY_BYTE = rf"(?:{BASE64}|\\+/)"
_NO_MARKER = "(?:-{0,4}[^-])"
# A log puts its time, or the pod's name, before each line.
_LOG_PREFIX = r"""\r?\n[^\n]*[ \t"]"""
_KINDS = ("", "RSA ", "EC ", "DSA ", "OPENSSH ", "ENCRYPTED ")

RULES = (
    # Whole, with anything between its lines.
    Rule(
        "private-key",
        rf"{_NO_MARKER}*?{BASE64}{{40}}{_NO_MARKER}*?",
        before=f"{_BEGIN}{GAP}*",
        after=f"{GAP}*{_END}",
        cue=_END,
    ),
    # Without its end, or of any length.
    Rule(
        "private-key",
        f"{_KEY_BYTE}{{16}}",
        before=f"{_BEGIN}(?:{GAP}*(?:{_KEY_HEADER})*|{_LOG_PREFIX})",
        more=f"{_KEY_BYTE}|{GAP}+(?:{_KEY_BYTE}{{16}}|[A-Za-z0-9+/]*==|{BASE64}+$)"
        f"|{_LOG_PREFIX}{BASE64}{{64}}",
        cue=_BEGIN,
    ),
    # Without its beginning.
    Rule(
        "private-key",
        f"(?:{BASE64}{{40,}}{GAP}+)*{BASE64}+",
        before=r"^[ \t]*",
        after=f"{GAP}+{_END}",
        cue=_END,
    ),
    # In base64 once more, as a kubeconfig or a Kubernetes Secret holds it.
    prefixed(
        "private-key",
        "|".join(in_base64(f"-----BEGIN {kind}PRIVATE KEY-----") for kind in _KINDS),
        BASE64,
        16,
    ),
    Rule("private-key", before=r"Private-Lines: \d+\s+", more=rf"\s*{BASE64}{{16,}}"),  # PuTTY
    # The private parts of a JSON Web Key.
    Rule("private-key", r"[\w-]{42}", before=r'"(?:d|p|q|dp|dq|qi)": ?"', more=r"[\w-]"),
)
