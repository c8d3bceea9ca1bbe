"""The table of built-in rules. `rule.Rule` says how to read a row.

Where two rules mask from the same byte, the earlier one names the mask.
"""

import re
from base64 import b64encode
from collections.abc import Callable, Collection

from keyturn.redaction.harmless import is_no_secret, is_prose, is_stand_in
from keyturn.redaction.rule import Rule

_ALNUM = "[A-Za-z0-9]"
_BASE64 = "[A-Za-z0-9+/=]"
_URL_SAFE = r"[\w-]"
# Inside JSON text a quote has backslashes before it, and a line break is `\n`.
_QUOTE = r"""(?:\\*["'])"""
_GAP = r"(?:\s|\\+[nr])"
_WORD_START = r"\b|\\[nrt]|%[0-9A-F]{2}"
_LINE_START = r"(?:^|\x00)"
# Leaves out the white space at the line's end.
_REST_OF_LINE = r"[ \t]*[^\s\x00]"


# Tokens that their issuer marks with a prefix.


def _token(name: str, prefix: str, alphabet: str, at_least: int) -> Rule:
    return Rule(name, f"(?:{prefix}){alphabet}{{{at_least}}}", before=_WORD_START, more=alphabet)


_AWS_KEY_ID = "(?:AKIA|ASIA)[A-Z0-9]{16}"
_DOTTED = r"(?:\.?[\w-])"

_TOKENS = (
    _token("keyturn-token", "kt[vil]_", "[0-9a-f]", 48),
    Rule("aws-access-key-id", _AWS_KEY_ID, before=_WORD_START, after=r"\b"),
    Rule(
        "aws-secret-key",
        "[A-Za-z0-9+/]{40}",
        before=rf"""(?:{_AWS_KEY_ID}|(?i:secret_?access_?key))[\s,:"']+""",
        more=_BASE64,
    ),
    _token("aws-session-token", "IQoJb3JpZ2lu|F[Qw]o[DG][YZ]X[IR]", "[A-Za-z0-9+/=%]", 40),
    _token("google-api-key", "AIza", _URL_SAFE, 35),
    _token("google-oauth", r"ya29\.|GOCSPX-|1//0", _DOTTED, 24),
    _token("github-token", "gh[pousr]_|github_pat_", _DOTTED, 30),
    _token("gitlab-token", "gl(?:pat|oas|dt|rtr?|cbt|ptt|ft|imt|agent|soat)-", _DOTTED, 20),
    _token("slack-token", r"(?:xoxe\.)?xox[abeprs]-[0-9]|xapp-[0-9]", _URL_SAFE, 16),
    _token("stripe-key", "[sr]k_(?:live|test)_|whsec_", _ALNUM, 20),
    _token("anthropic-key", "sk-ant-", _URL_SAFE, 32),
    _token("openai-key", f"sk-(?:proj-|svcacct-|admin-|{_ALNUM}{{20}})", _URL_SAFE, 24),
    _token("hugging-face-token", "hf_", _ALNUM, 34),
    _token("vault-token", r"hv[sbr]\.", _URL_SAFE, 24),
    _token("terraform-token", r"atlasv1\.", _URL_SAFE, 40),
    _token("npm-token", "npm_", _ALNUM, 36),
    _token("pypi-token", "pypi-AgE", _URL_SAFE, 40),
    _token("docker-token", "dckr_[po]at_", _URL_SAFE, 24),
    _token("sendgrid-key", r"SG\.[\w-]{22}\.", _URL_SAFE, 40),
    _token("digitalocean-token", "do[opr]_v1_", "[0-9a-f]", 64),
    _token("shopify-token", "shp(?:at|ca|pa|ss)_", "[0-9a-f]", 32),
    _token("databricks-token", "dapi", "[0-9a-f]", 32),
    _token("grafana-token", "glsa_|glc_", r"[\w+/=]", 32),
    _token("new-relic-key", "NRAK-", "[A-Z0-9]", 27),
    _token("tailscale-key", "tskey-[a-z]+-", _URL_SAFE, 20),
    _token("age-key", "AGE-SECRET-KEY-1", "[A-Z0-9]", 58),
    # Its header and its claims are both JSON. An encrypted one may have no second part.
    Rule("jwt", r"eyJ[\w-]{8,}\.(?:ey[\w-]|\.|[\w-]+\.)[\w-]", before=_WORD_START, more=_DOTTED),
    Rule(
        "webhook-url",
        r"[\w/-]{20}",
        before=r"hooks\.slack\.com/(?:services|workflows|triggers)/|discord\.com/api/webhooks/",
        more=r"[\w/-]",
    ),
    Rule(
        "url-signature",
        r"[\w%+/=]{20}",
        before=r"(?:[?&;]|\\u0026)(?:sig|(?:X-Amz-|X-Goog-)?Signature)=",
        more=r"[\w%+/=~-]",
    ),
    Rule(
        "password-hash",
        r"\$(?:2[aby]\$\d\d|[156y]|apr1|argon2id?)\$[\w./$=,+]{20}|SCRAM-SHA-256\$\d+:",
        more=r"[\w./$=+]|,[a-z]=|:[\w+/]{40}",
    ),
)


# Private keys. The lines that begin and end one stay, to show what was there.

_BEGIN = "-----BEGIN [A-Z0-9 ]*PRIVATE KEY(?: BLOCK)?-----"
_END = "-----END [A-Z0-9 ]*PRIVATE KEY(?: BLOCK)?-----"
_KEY_HEADER = rf"(?:Proc-Type|DEK-Info|Version|Comment): [^\r\n\\]*{_GAP}+"
_KEY_BYTE = rf"(?:{_BASE64}|\\+/)"
_NO_MARKER = "(?:-{0,4}[^-])"
# A log puts its time, or the pod's name, before each line.
_LOG_PREFIX = r"""\r?\n[^\n]*[ \t"]"""


def _begin_in_base64(kind: str) -> str:
    line = f"-----BEGIN {kind}PRIVATE KEY-----".encode()
    whole_groups = len(line) // 3 * 3
    return b64encode(line[:whole_groups]).decode()


_PRIVATE_KEYS = (
    # Whole, with anything between its lines.
    Rule(
        "private-key",
        rf"{_NO_MARKER}*?{_BASE64}{{40}}{_NO_MARKER}*?",
        before=f"{_BEGIN}{_GAP}*",
        after=f"{_GAP}*{_END}",
        cue=_END,
    ),
    # Without its end, or of any length.
    Rule(
        "private-key",
        f"{_KEY_BYTE}{{16}}",
        before=f"{_BEGIN}(?:{_GAP}*(?:{_KEY_HEADER})*|{_LOG_PREFIX})",
        more=f"{_KEY_BYTE}|{_GAP}+(?:{_KEY_BYTE}{{16}}|[A-Za-z0-9+/]*==)"
        f"|{_LOG_PREFIX}{_BASE64}{{64}}",
    ),
    # Without its beginning.
    Rule(
        "private-key",
        f"(?:{_BASE64}{{40,}}{_GAP}+)*{_BASE64}+",
        before=r"^[ \t]*",
        after=f"{_GAP}+{_END}",
        cue=_END,
    ),
    # In base64 once more, as a kubeconfig or a Kubernetes Secret holds it.
    _token(
        "private-key",
        "|".join(map(_begin_in_base64, ("", "RSA ", "EC ", "DSA ", "OPENSSH ", "ENCRYPTED "))),
        _BASE64,
        16,
    ),
    Rule("private-key", before=r"Private-Lines: \d+\s+", more=rf"\s*{_BASE64}{{16,}}"),  # PuTTY
)


# Values that are known by what stands before them.

_LOGIN_NAME = (
    r"(?:(?i:pass(?:word|wd|phrase|code)|[_.-](?:pass|pwd?)|requirepass|masterauth)"
    r"|[a-z]Pass|[Pp]wd)"
)
_KEY_KINDS = (
    "api|access|secret|private|signing|encryption|master|account|license|app|application|client"
    "|auth|session|shared|storage|subscription|service|admin|hmac|jwt|aes|crypto|webhook|tls"
)
# How a secret-sounding name ends. So `secretName`, `token_ttl` and `max_tokens` are not such names.
_NAME = (
    rf"(?:{_LOGIN_NAME}|(?i:secret|token|credentials?|(?:{_KEY_KINDS})[_.-]?key(?:[_-]?(?:base|data))?"
    r"|secret[_-]?(?:string|value)|_auth|_psk|_pepper|dockerconfigjson))"
)
_WHOLE_NAME = rf"(?:[\w.-]*{_NAME}|pass|PWD)"
# From the name in a `name:` and `value:` pair to the word `value`.
_TO_VALUE = (
    rf"{_QUOTE}?,?{_GAP}*(?:{_QUOTE}Type{_QUOTE}: ?{_QUOTE}\w+{_QUOTE},{_GAP}*)?"
    rf"{_QUOTE}?(?:Parameter|Output)?[Vv]alue"
)
_FLAG = rf"(?:^|[\s\"'\[])--?(?:[\w-]*{_NAME}|pass)"
_BEFORE_A_QUOTE = (
    rf"""(?:(?:{_NAME}(?:{_TO_VALUE})?|["'](?:pass|auth)){_QUOTE}?\]?[ \t]*(?:[:=]|=>|:=)[ \t]*b?"""
    rf"|{_FLAG}(?: +|{_QUOTE},\s*)"
    r"|(?i:(?:with|encrypted|login) password|identified (?:with \w+ )?by|requirepass) +)"
)

# `...` stands for whatever follows.
_COMMON_STAND_INS = (
    "null",
    "true",
    "false",
    "*" * 12,
    "[redacted...",
    "<set to...",
    "-----begin...",
)


def _unlike(words: Collection[str], ends: str) -> str:
    """Return a pattern for a value's first bytes, up to where it differs from each of the words.

    `ends` lists the bytes that end a value. This is for speed alone: RE2 has no way to say "not",
    and each value that reaches `unless` costs a call into Python.
    """
    firsts = sorted({word[0] for word in words if word})
    branches = [f"[^{ends}{re.escape(''.join(firsts))}]"]
    for first in firsts:
        rests = [word[1:] for word in words if word.startswith(first)]
        if rests != ["..."]:
            branches.append(re.escape(first) + _unlike(rests, ends))
    return f"(?i:{'|'.join(branches)})"


def _value(
    name: str,
    before: str,
    more: str,
    ends: str = r"\s\x00",
    unless: Callable[[bytes, bytes], bool] = is_no_secret,
) -> Rule:
    after = _unlike(_COMMON_STAND_INS, ends)
    return Rule(name, before=before, after=after, more=more, unless=unless)


# A value with no quotes, inside a line. Punctuation at its end belongs to the line.
_BARE = r"""[,;)}\]]*(?:[^\s\x00,;)}\]'"\\]|\\[^\snr"])"""
_BARE_ENDS = r"""\s\x00"',"""
_ARGUMENT = rf"""{_BARE}|'[^'\s]+'|"[^"\s]+\""""
_PASSWORD_FLAGS = (
    r"\b(?:mysql\w*|mariadb[\w-]*)(?: [^\n|;]*?)? -p",
    r"\b(?:sshpass|(?:docker|podman|helm registry|az|oc) login|mongo\w*)(?: [^\n|;]*?)?? -p ?",
    r"\bredis-cli(?: [^\n|;]*?)? -a ",
    r"\b(?:sqlcmd|ipmitool)(?: [^\n|;]*?)? -P ?",
    r"\bldap[a-z]+(?: [^\n|;]*?)? -w ?",
    r"""\bcurl(?: [^\n|;]*?)? (?:-u ?|--user[ =])["']?[^\s:]*:""",
)
_AUTHORIZATION = rf"(?i:authorization){_QUOTE}?[ \t]*(?:[:=]|=>)[ \t]*\[?{_QUOTE}?"
_SCHEME = "(?i:bearer|basic|token|api-?key|negotiate|ntlm|ssws|splunk|bot)"
_CREDENTIAL = r"[\w.~+/=:%|-]"

_VALUES = (
    # The password runs to the last `@`, since people leave one in it unescaped.
    Rule(
        "url-password",
        r"""(?:[^\s/"<>]+|[^\s/"<>@]*[^\s/"<>@0-9][^\s/"<>@]*/[^\s"<>@]*)""",
        before=r"""(?:://|:\\/\\/)[^\s:/?#"<>\[]*:""",
        after=r"@[\w\[/]",
        unless=is_stand_in,
    ),
    Rule("url-password", r"\S+", before=r"\w:", after=r"@tcp\(", unless=is_stand_in, cue=r"@tcp\("),
    Rule(
        "authorization",
        before=f"{_AUTHORIZATION}{_SCHEME} +",
        after=f"{_CREDENTIAL}{{4}}",
        more=_CREDENTIAL,
        unless=is_prose,
    ),
    Rule(
        "authorization",
        before=rf"{_AUTHORIZATION}(?:Digest|OAuth|AWS4-HMAC-SHA256|AWS|SharedKey|Signature) +",
        more=r"""[ ,]*(?:[^\s,"'\\=]|=(?:\\?"[^"\\\n]*\\?")?)""",
    ),
    Rule(
        "authorization",
        r"[\w.~+/=]{20}",
        before=rf"{_AUTHORIZATION}|\bBearer ",
        more=_CREDENTIAL,
        unless=is_prose,
    ),
    Rule(
        "session-cookie",
        r"[\w.%+/=:-]{16}",
        before=r"(?i:cookie\W[^\n]*?(?:session|sess|sid|auth)(?:_?id)?)=",
        more=r"[\w.%+/=:-]",
    ),
    Rule("password-flag", before="|".join(_PASSWORD_FLAGS), more=_ARGUMENT, unless=is_stand_in),
    _value("password-flag", rf"{_FLAG}(?: +|\n +- )", _BARE, rf"{_BARE_ENDS}\-"),
    # In quotes: "...", '...' and \"...\".
    _value("named-secret", f'{_BEFORE_A_QUOTE}"', r'[^"\\\r\n]|\\.', r'"\r\n'),
    _value("named-secret", f"{_BEFORE_A_QUOTE}'", r"[^'\\\r\n]|\\.|''", r"'\r\n"),
    _value("named-secret", rf'{_BEFORE_A_QUOTE}\\+"', r'[^"\\\r\n]|\\+[^"\\\n]|\\{3}"\w', r'"\\\n'),
    # To the end of the line: `env`, YAML, INI, headers and `kubectl describe`.
    _value(
        "named-secret",
        rf"{_LINE_START}(?:[A-Z0-9_]*{_NAME}=|[ \t<>-]*[\w.-]*{_NAME}(?::[ \t]+|[ \t]+=[ \t]*))"
        rf"|{_NAME}{_TO_VALUE}:[ \t]+"
        rf"|{_NAME}(?:{_TO_VALUE})?: [|>][+-]?\r?\n[ \t]+",
        rf"{_REST_OF_LINE}|\r?\n[ \t]+{_BASE64}+\r?$",
        r"""\s\x00"'""",
    ),
    # In a query, and in a connection string.
    _value("named-secret", rf"(?:[?&]|\\u0026){_WHOLE_NAME}=", r"""[^\s&"'\\]""", r"""\s&"'"""),
    _value("named-secret", rf"; ?{_WHOLE_NAME}=", r"""[^\s;"']""", r"""\s;"'"""),
    # Anywhere else in a line.
    _value("named-secret", rf"(?:^|[^\w.?&;-])[\w.-]*{_NAME}(?:=| = )", _BARE, _BARE_ENDS),
    _value(
        "named-secret",
        rf"(?:[^\w./:-][\w.-]*{_NAME}{_QUOTE}?:[ \t]+|{_LOGIN_NAME}{_QUOTE}?:)",
        _BARE,
        _BARE_ENDS,
        is_prose,
    ),
    # XML, redis.conf, .netrc and .pgpass.
    Rule("named-secret", r"[^<\n]+", before=rf"<[\w:.-]*{_NAME}>", after="</", unless=is_no_secret),
    _value(
        "named-secret",
        r"^[ \t]*(?:requirepass|masterauth) +|\blogin +\S+\s+password +"
        r"|^[\w.*-]+:(?:[56]432|543\d|\*):[\w*-]+:[\w.@*-]+:",
        r"\S",
        r"""\s"'""",
    ),
)

RULES = (*_TOKENS, *_PRIVATE_KEYS, *_VALUES)
