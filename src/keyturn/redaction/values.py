"""The rules for values that are known by what stands before them, such as a name or a flag."""

import re
from collections.abc import Callable, Collection

from keyturn.redaction.harmless import is_no_key, is_no_secret, is_prose, is_stand_in
from keyturn.redaction.rule import BASE64, GAP, Rule

# Inside JSON text a quote has backslashes before it.
_QUOTE = r"""(?:\\*["'])"""
_LINE_START = r"(?:^|\x00)"
# Leaves out the white space at the line's end.
_REST_OF_LINE = r"[ \t]*[^\s\x00]"

_LOGIN_NAME = (
    r"(?:(?i:pass(?:word|wd|phrase|code)|[_.-](?:pass|pwd?)|requirepass|masterauth|sshpass|dbpass"
    r"|(?:store|key)pass)"
    r"|[a-z]Pass|[Pp]wd)"
)
_KEY_KINDS = (
    "api|access|secret|private|signing|encryption|master|account|license|app|application|client"
    "|auth|session|shared|storage|subscription|service|admin|hmac|jwt|aes|crypto|webhook|tls"
    "|secure|security|consumer|deploy|ssh|cookie|unseal|enc|integration"
)
# How a secret-sounding name ends. So `secretName`, `token_ttl` and `max_tokens` are not such names.
_NAME = (
    rf"(?:{_LOGIN_NAME}|(?i:secret|token|credentials?|(?:{_KEY_KINDS})[_.-]?key(?:[_-]?(?:base|data))?"
    r"|secret[_-]?(?:string|value)|_auth|_psk|_pepper|dockerconfigjson|erlang_cookie))"
    r"(?:_(?i:[0-9]{1,2}|v[0-9]|old|new|previous|prod|production|staging|b64|base64))?"
)
_WHOLE_NAME = rf"(?:[\w.-]*{_NAME}|pass|PWD)"
# From the name in a `name:` and `value:` pair to the word `value`.
_TO_VALUE = (
    rf"{_QUOTE}?,?{GAP}*(?:{_QUOTE}Type{_QUOTE}: ?{_QUOTE}\w+{_QUOTE},{GAP}*)?"
    rf"{_QUOTE}?(?:Parameter|Output)?[Vv]alue"
)
_FLAG = rf"(?:^|[\s\"'\[])--?(?:[\w-]*{_NAME}|pass)"
_BEFORE_A_QUOTE = (
    rf"""(?:(?:{_NAME}(?:{_TO_VALUE})?|["'](?:pass|auth)){_QUOTE}?\]?[ \t]*(?:[:=]|=>|:=)[ \t]*b?"""
    rf"|{_FLAG}(?: +|{_QUOTE},\s*)"
    r'|"SecureString",\s*"Value": ?|\] "(?i:auth)" (?:"[^" ]*" )?'
    r"|(?i:(?:with|encrypted|login) password|identified (?:with \w+ )?by|requirepass) +)"
)
_BEFORE_A_BLOCK = rf"{_NAME}(?:{_TO_VALUE})?: [|>][+-]?\r?\n"
_DEEPEST_INDENT = 24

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
_ARGUMENT = rf"""'[^'\n]+'|"[^"\n]+"|{_BARE}"""
# Programs, each with its short flag for a password.
_SHORT_FLAGS = {
    r"mysql\w*|mariadb[\w-]*": "-p",
    r"sshpass|(?:docker|podman|helm registry|az|oc) login|mongo(?:sh|dump|restore)?": "-p ?",
    "redis-cli": "-a ",
    "sqlcmd|ipmitool": "-P ?",
    "ldap[a-z]+": "-w ?",
    "curl": r"""(?:-u ?|--user[ =])["']?[^\s:]*:""",
    "openssl": "-pass(?:in|out|word)? pass:",
}


def _short_flag(programs: str, flag: str) -> Rule:
    # A rule for each, since in one pattern a program with no flag would have the rest of its line
    # read again for every match on that line.
    program = rf"\b(?:{programs})"
    before = rf"{program}(?: [^\n|;]*?)?? {flag}"
    return Rule(
        "password-flag", _ARGUMENT, before=before, more=_BARE, unless=is_stand_in, cue=f"{program} "
    )


_AUTHORIZATION = rf"(?i:authorization){_QUOTE}?[ \t]*(?:[:=]|=>)[ \t]*\[?{_QUOTE}?"
_SCHEME = "(?i:bearer|basic|token|api-?key|negotiate|ntlm|ssws|splunk|bot)"
_CREDENTIAL = r"[\w.~+/=:%|-]"

RULES = (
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
        cue=r"(?i:cookie)\W",
    ),
    *(_short_flag(programs, flag) for programs, flag in _SHORT_FLAGS.items()),
    _value("password-flag", rf"{_FLAG}(?: +|\n +- )", _BARE, rf"{_BARE_ENDS}\-"),
    # In quotes: "...", '...' and \"...\".
    _value("named-secret", f'{_BEFORE_A_QUOTE}"', r'[^"\\\r\n]|\\.', r'"\r\n'),
    _value("named-secret", f"{_BEFORE_A_QUOTE}'", r"[^'\\\r\n]|\\.|''", r"'\r\n"),
    _value("named-secret", rf'{_BEFORE_A_QUOTE}\\+"', r'[^"\\\r\n]|\\+[^"\\\n]|\\{3}"\w', r'"\\\n'),
    # To the end of the line: `env`, YAML, INI, headers and `kubectl describe`.
    _value(
        "named-secret",
        rf"{_LINE_START}(?:[A-Z0-9_]*{_NAME}=|[ \t<>-]*[\w.-]*{_NAME}(?::[ \t]+|[ \t]+=[ \t]*))"
        rf"|{_NAME}{_TO_VALUE}:[ \t]+",
        _REST_OF_LINE,
        r"""\s\x00"'""",
    ),
    # A block in YAML: the lines that are indented at least as far as its first. One that
    # begins with dashes is a private key, which has its own rules, or a certificate.
    Rule(
        "named-secret",
        "|".join(rf" {{{n}}}-?[^\s-].*(?:\n+ {{{n}}}.*)*" for n in range(1, _DEEPEST_INDENT + 1)),
        before=_BEFORE_A_BLOCK,
        cue=_BEFORE_A_BLOCK,
    ),
    # In a query, and in a connection string.
    _value("named-secret", rf"(?:[?&]|\\u0026){_WHOLE_NAME}=", r"""[^\s&"'\\]""", r"""\s&"'"""),
    _value("named-secret", rf"; ?{_WHOLE_NAME}=", r"""[^\s;"']""", r"""\s;"'"""),
    # Anywhere else in a line.
    _value("named-secret", rf"(?:^|[^\w.?&;-])[\w.-]*{_NAME}(?:=| = )", _BARE, _BARE_ENDS),
    _value(
        "named-secret",
        rf"(?:[^\w\n./:-][\w.-]*{_NAME}{_QUOTE}?:[ \t]+|{_LOGIN_NAME}{_QUOTE}?:)",
        _BARE,
        _BARE_ENDS,
        is_prose,
    ),
    # A name that says less, such as `MAILER_KEY`, with a value that looks random.
    Rule(
        "named-secret",
        r"[\w+/=-]{20}",
        before=rf"(?:_KEY|_SALT|_PAT|_SEED)(?:{_TO_VALUE})?{_QUOTE}?[ \t]*[:=][ \t]*{_QUOTE}?",
        more=r"[\w+/=.-]",
        unless=is_no_key,
    ),
    # Headers as Go prints them, Vault's first keys, and a password that a sentence gives away.
    _value("named-secret", rf"{_NAME}:\[", r"[^\s\]]", r"""\s\]"'{"""),
    Rule("named-secret", f"{BASE64}{{40}}", before=r"(?:Unseal|Recovery) Key \d+: ", more=BASE64),
    Rule("named-secret", r"\S{12}", before="(?i:password is):? ", more=r"\S", unless=is_no_key),
    # A row of a table with two columns, as Vault prints it.
    Rule(
        "named-secret",
        r"\S+",
        before=rf"^[a-z_.-]*{_NAME} {{2,}}",
        after=r"\r?$",
        unless=is_prose,
    ),
    # XML, redis.conf, .netrc and .pgpass.
    Rule(
        "named-secret",
        r"[^<\n]+",
        before=rf"<[\w:.-]*{_NAME}>|{_NAME}</name>\s*<value>",
        after="</",
        unless=is_no_secret,
    ),
    _value(
        "named-secret",
        r"^[ \t]*(?:requirepass|masterauth) +|\blogin +\S+\s+password +"
        r"|^[\w.*-]+:(?:[56]432|543\d|\*):[\w*-]+:[\w.@*-]+:",
        r"\S",
        r"""\s"'""",
    ),
)
