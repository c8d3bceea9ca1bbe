"""The rules for tokens and keys that are known by their own form, most of them by a prefix."""

from keyturn.redaction.harmless import is_url_without_password
from keyturn.redaction.rule import BASE64, WORD_START, Rule, in_base64, prefixed

_ALNUM = "[A-Za-z0-9]"
_URL_SAFE = r"[\w-]"
_AWS_KEY_ID = "(?:AKIA|ASIA)[A-Z0-9]{16}"
_URL_STARTS = ("postgres", "mysql:", "mongodb", "redis:", "rediss", "amqp:/", "amqps:")
_DOTTED = r"(?:\.?[\w-])"

RULES = (
    prefixed("keyturn-token", "kt[vil]_", "[0-9a-f]", 48),
    Rule("aws-access-key-id", _AWS_KEY_ID, before=WORD_START, after=r"\b"),
    Rule(
        "aws-secret-key",
        "[A-Za-z0-9+/]{40}",
        before=rf"""(?:{_AWS_KEY_ID}|(?i:secret_?access_?key))[\s,:"']+""",
        more=BASE64,
    ),
    prefixed("aws-session-token", "IQoJb3JpZ2lu|F[Qw]o[DG][YZ]X[IR]", "[A-Za-z0-9+/=%]", 40),
    prefixed("google-api-key", "AIza", _URL_SAFE, 35),
    prefixed("google-oauth", r"ya29\.|GOCSPX-|1//0", _DOTTED, 24),
    prefixed("github-token", "gh[pousr]_|github_pat_", _DOTTED, 30),
    prefixed("gitlab-token", "gl(?:pat|oas|dt|rtr?|cbt|ptt|ft|imt|agent|soat)-", _DOTTED, 20),
    prefixed("slack-token", r"(?:xoxe\.)?xox[abeprs]-[0-9]|xapp-[0-9]", _URL_SAFE, 16),
    prefixed("stripe-key", "[sr]k_(?:live|test)_|whsec_", _ALNUM, 20),
    prefixed("anthropic-key", "sk-ant-", _URL_SAFE, 32),
    prefixed("openai-key", f"sk-(?:proj-|svcacct-|admin-|{_ALNUM}{{20}})", _URL_SAFE, 24),
    prefixed("hugging-face-token", "hf_", _ALNUM, 34),
    prefixed("vault-token", r"hv[sbr]\.", _URL_SAFE, 24),
    prefixed("terraform-token", r"atlasv1\.", _URL_SAFE, 40),
    prefixed("npm-token", "npm_", _ALNUM, 36),
    prefixed("pypi-token", "pypi-AgE", _URL_SAFE, 40),
    prefixed("docker-token", "dckr_[po]at_", _URL_SAFE, 24),
    prefixed("sendgrid-key", r"SG\.[\w-]{22}\.", _URL_SAFE, 40),
    prefixed("digitalocean-token", "do[opr]_v1_", "[0-9a-f]", 64),
    prefixed("shopify-token", "shp(?:at|ca|pa|ss)_", "[0-9a-f]", 32),
    prefixed("databricks-token", "dapi", "[0-9a-f]", 32),
    prefixed("grafana-token", "glsa_|glc_", r"[\w+/=]", 32),
    prefixed("new-relic-key", "NRAK-", "[A-Z0-9]", 27),
    prefixed("tailscale-key", "tskey-[a-z]+-", _URL_SAFE, 20),
    prefixed("atlassian-token", "AT[AC]TT3", r"[\w=-]", 40),
    prefixed("doppler-token", r"dp\.(?:ct|pt|st|sa|said|scim|audit)\.", _DOTTED, 40),
    prefixed("sentry-token", "sntry[su]_", r"[\w+/=]", 40),
    prefixed("azure-client-secret", r"[\w.~-]{3}[78]Q~", r"[\w.~-]", 31),
    prefixed("age-key", "AGE-SECRET-KEY-1", "[A-Z0-9]", 58),
    # Its header and its claims are both JSON. An encrypted one may have no second part.
    Rule("jwt", r"eyJ[\w-]{8,}\.(?:ey[\w-]|\.|[\w-]+\.)[\w-]", before=WORD_START, more=_DOTTED),
    Rule(
        "webhook-url",
        r"[\w/-]{20}",
        before=r"hooks\.slack\.com/(?:services|workflows|triggers)/|discord\.com/api/webhooks/",
        more=r"[\w/-]",
    ),
    Rule(
        "telegram-token", r"[0-9]{8,10}:AA[\w-]{33}", before=r"\b|/bot", more=_URL_SAFE, cue=":AA"
    ),
    # A token in the place of a URL's user, as in a Git remote or a Sentry DSN.
    Rule("url-password", "[A-Za-z0-9]{32,}", before="https?://", after="@"),
    # A database's URL, as a Kubernetes Secret holds it.
    Rule(
        "url-password",
        "|".join(map(in_base64, _URL_STARTS)),
        before=WORD_START,
        more=BASE64,
        unless=is_url_without_password,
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
