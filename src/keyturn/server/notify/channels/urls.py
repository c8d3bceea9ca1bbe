"""Which URLs can be targets.

Apprise has about 200 services. Some act on the machine that it runs on, and some options read its
files or report a failure as a success. So only what is listed here is taken, and a new version of
Apprise adds nothing by itself.
"""

import re
from collections.abc import Iterable
from ipaddress import ip_address
from typing import Literal

from keyturn import web
from keyturn.errors import BadInput
from keyturn.server.outbound import AddressGuard

Style = Literal["plain", "chat", "markdown"]
"""`plain` shows text as it is, `chat` finds markup in it, and `markdown` takes only Markdown."""

_SCHEMES: dict[Style, str] = {
    "plain": "mailto mailtos mailgun postmark resend sendgrid opsgenie pagerduty twilio "
    "gotify gotifys ntfy ntfys pover form forms json jsons xml xmls",
    "chat": "slack discord mmost mmosts telegram tgram zulip apprise apprises",
    "markdown": "workflow workflows gchat rocket rockets webex wxteams",
}
STYLES = {scheme: style for style, schemes in _SCHEMES.items() for scheme in schemes.split()}
_OPTIONS = (
    "to cc bcc from name reply smtp mode user pass password port verify token key apikey "
    "auth channel channels team botname thread topic image avatar footer blocks priority region "
    "severity group class tags sound method id sig sp sv api-version ver pa powerautomate route "
    "routeid wrap"
)
# Apprise's prefixes for a header, a field of the body and a parameter of the query.
_PASSED_ON = ("+", ":", "-")
# These take only a format of their own, and would refuse every Standard Webhook.
_OWN_FORMATS = {
    "https://hooks.slack.com/services/": "slack://",
    "https://discord.com/api/webhooks/": "discord://",
}


def scheme_of(url: str) -> str:
    """Return the URL's scheme. Raises BadInput unless it is one that a target can have."""
    match = re.fullmatch("([A-Za-z0-9]{1,20})://[!-~]+", url)
    if not match:
        raise BadInput(
            "that is not a URL. Give one like https://example.com/hook or mailtos://…, "
            "with spaces and all that is not ASCII percent-encoded."
        )
    scheme = match[1].lower()
    if scheme not in ("http", "https", *STYLES):
        raise BadInput(
            f"Keyturn does not send to {scheme}://. Use https, or one of these, "
            f"where workflows is Teams: {', '.join(sorted(STYLES))}."
        )
    return scheme


def is_webhook(url: str) -> bool:
    """Return whether the URL gets Standard Webhooks. Raises BadInput like `scheme_of`."""
    return scheme_of(url) in ("http", "https")


def check_webhook(url: str, guard: AddressGuard) -> str:
    """Return a webhook's URL, masked. Raises if it is plain already that none could arrive."""
    for prefix, scheme in _OWN_FORMATS.items():
        if url.startswith(prefix):
            raise BadInput(f"that service takes no Standard Webhook. Write {scheme} for {prefix}")
    parsed = web.check_url(url, allow_http=True)
    if _is_address(parsed.host):
        guard.check([parsed.host])
    return f"{parsed.scheme}://{parsed.netloc.decode()}/***"


def check_options(scheme: str, names: Iterable[str]) -> None:
    """Raise BadInput unless each of an Apprise URL's options is known to be harmless."""
    allowed = _OPTIONS.split()
    # In a chat, Apprise's conversion to another format breaks the link.
    if STYLES[scheme] == "plain":
        allowed.append("format")
    if not all(name in allowed or name.startswith(_PASSED_ON) for name in names):
        # Its name is left out, since after a stray & it is a piece of a password.
        raise BadInput(
            "the URL has an option that Keyturn does not take, such as one that reads a file. "
            f"It takes these: {', '.join(sorted(allowed))}."
        )


def _is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True
