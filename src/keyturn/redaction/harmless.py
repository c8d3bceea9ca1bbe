"""Values that stand where a secret could, and are none.

Each function takes the text just before a value, and the value. The finder passes only a few
hundred bytes of each, so Python's backtracking patterns are safe here.
"""

import re
from base64 import b64decode


def _any_of(*patterns: str) -> re.Pattern[bytes]:
    return re.compile("|".join(patterns).encode())


# Each of these is the whole value.
_PLACEHOLDER = _any_of(
    r"(?i:null|nil|none|undefined|true|false|yes|no|on|off|n/a|unset|empty|eof)[,.;]?",
    r"[\[(]?(?i:redacted|masked|hidden|filtered|sensitive(?: value)?|not set|set)[\])]?",
    r"\(known after apply\).*",
    r"[-*xX.#?~_]++|(?:\xe2\x80\xa2)++",  # stars, crosses or bullets
    r"[\[\]{}()|>+,\"' -]++",  # the opening of a list, a map or a block
    r"<[A-Za-z][A-Za-z _-]*+>",
    r"%[sv]|%\(\w++\)s|%[A-Z_]++%|\{[a-z_]++\}|\$[0-9]",
)
_REFERENCE = _any_of(
    r"\$[A-Z_][A-Z0-9_]*+|\$[a-z_]++|\$[{(].*|\{\{.*|<set to .*|!(?:Ref|Sub|GetAtt) .*",
    r"(?:arn:aws|vault:|ssm:|secretsmanager:|op://|file:|ref\+|projects/[\w-]++/secrets/).*",
    r"(?:~|\.\.?)?(?:/[a-z0-9_.-]++)++/?",  # a path: a key in base64 has capitals
    r"/(?:etc|var|run|home|mnt|opt|tmp|Users)/\S*+",
    r"\d++ bytes",  # kubectl describe secret
    r"(?:os|self|var|env|process|settings|config|request)\.[A-Za-z_].*",  # code in a traceback
    r"[a-z_][a-z_.]*+\((?:[a-z_\"'][^()]*+)?\)[,;]?",
)
# The first word of a message, as in "cannot read the password: permission denied".
_MESSAGE = _any_of(
    r"(?i:a|an|the|is|was|has|must|should|can|cannot|could|not|no|to|for|and|or|if|instead"
    r"|flag|option|argument|invalid|expired|missing|required|optional|incorrect|wrong|unknown"
    r"|failed|error|denied|permission|unable|unauthorized|ok|valid|present|enabled|disabled"
    r"|changed|updated|rotated|authentication|string)[,.:]?(?: [A-Za-z0-9 ,.:;'()-]*+)?"
)

# Each of these ends the text before the value.
_ASSIGNS = r"""[\\"']*+[ \t]*+[:= ][\s>\\"']*+\Z"""
_NOT_A_SECRETS_NAME = _any_of(
    r"(?i:(?:next|page|continuation|pagination|sync|idempotency|request|forward|backward|sequence"
    rf"|max|[be]os|pad)[_-]?token|ClientToken){_ASSIGNS}",
    r"(?<![\w.-])passwd: ++\Z",  # the program's messages, and nsswitch.conf
    r"--(?:no|ask|skip)-[a-z-]++ ++\Z",  # a flag that takes no value
)
_MAY_NAME_A_SECRET = _any_of(
    rf"(?i:(?<![\w-])-*+|existing|pull|tls|cert|credentials?|k8s)[_-]?(?i:secret){_ASSIGNS}",
    rf"(?i:credentials?|secret_?key)(?<!_KEY)(?<!_key){_ASSIGNS}",
)
_OBJECT_NAME = _any_of(r"[a-z]++[0-9]?(?:[-./_](?:[a-z]++[0-9]?|v?[0-9]{1,4}|[a-z0-9]{5}\Z))*+")
_PASSWORDS_NAME = _any_of(rf"(?i:pass(?:word|wd|phrase|code)|pwd|[_.-]pass){_ASSIGNS}")
_COUNT = _any_of(r"[0-9][0-9.]{0,8}(?:ms|[smhd%])?")
_WORD = _any_of(r"[A-Za-z][a-z]*+(?:[-_][a-z]++)*+[.:]?")
_NOT_A_SECRET_KEY = _any_of(
    r"(?:PUBLIC|PUBLISHABLE|PUB|GPG|SITE|KMS|CACHE|IDEMPOTENCY|PARTITION|OBJECT|S3|ROUTING)_KEY"
    r"\W++(?:value\W++)?\Z"
)
_RANDOM = _any_of(r"[0-9][A-Za-z]++[0-9]++[A-Za-z]++[0-9]|[a-z][A-Z]++[0-9]++[A-Za-z]")
_URL_WITH_PASSWORD = _any_of(r"://[^/:]*+:[^@]++@|(?i:password)=")


def is_stand_in(before: bytes, value: bytes) -> bool:
    """Say whether the value is a placeholder, or says where the secret is kept."""
    return bool(_PLACEHOLDER.fullmatch(value) or _REFERENCE.fullmatch(value))


def is_no_secret(before: bytes, value: bytes) -> bool:
    """Say whether the value of a secret-sounding name is a stand-in, message, count or name."""
    if is_stand_in(before, value):
        return True
    # Several words in quotes, or after `=`, may be a passphrase.
    if _MESSAGE.fullmatch(value) and (b" " not in value or before.endswith(b" ")):
        return True
    if _COUNT.fullmatch(value):
        return not _PASSWORDS_NAME.search(before)
    if _OBJECT_NAME.fullmatch(value) and _MAY_NAME_A_SECRET.search(before):
        return True
    return bool(_NOT_A_SECRETS_NAME.search(before[-40:]))


def is_prose(before: bytes, value: bytes) -> bool:
    """Say whether the value is no secret, where a plain word would go on with a sentence."""
    return bool(_WORD.fullmatch(value)) or is_no_secret(before, value)


def is_no_key(before: bytes, value: bytes) -> bool:
    """Say whether the value is no secret, where only one that looks random is taken for one."""
    if not _RANDOM.search(value) or _NOT_A_SECRET_KEY.search(before):
        return True
    return is_no_secret(before, value)


def is_url_without_password(before: bytes, value: bytes) -> bool:
    """Say whether the URL of which this is the base64 holds no password."""
    digits = value.partition(b"=")[0]
    # One digit left over would hold no whole byte.
    url = b64decode((digits[:-1] if len(digits) % 4 == 1 else digits) + b"==")
    return not _URL_WITH_PASSWORD.search(url)
