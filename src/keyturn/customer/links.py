"""Finding the vendor's link in what a person pasted. Nothing here calls anything.

A mail filter's wrapper is taken off by reading it. To call it would hand it the consent.
"""

import base64
import re
import string
from itertools import islice
from urllib.parse import unquote

from keyturn.errors import BadInput

_PASTED_CHARACTERS = 16_384
# Each filter that a mail passes can add a wrapper.
_WRAPPERS = 6
_EXAMPLE = "https://HOST/support/ktl_..."

# A line break with a reply's quote marks or quoted-printable's `=`, white space, characters that
# draw nothing, and the backslashes of Markdown and shells.
_ADDED = re.compile(r"=\r?\n|[\r\n][\s>]*|[\s\\\u00ad\u200b-\u200f\u2060\ufeff]")
# After a whole token, these end the link. Anywhere else they are a break in it, or a part of it.
_AFTER_TOKEN = re.compile(r"(?<=ktl_[0-9a-f]{48})(?=[\s_-])")
_URL = re.compile(r"https?://[^<>\"|]+", re.IGNORECASE)
_LINK = re.compile(
    r"https?://[^/?#]+(?:/[\w.~%@+-]+)*/support/(?P<token>(?:[\w-]|%5F|%2D)+)",
    re.ASCII | re.IGNORECASE,
)
_PART_OF_LINK = re.compile(r"://|/support/|ktl_[0-9a-f]{8}")
_INNER_URL = re.compile(r"https?(?::|%(?:25)*3A)[^&]*", re.IGNORECASE)
_PROOFPOINT_2 = re.compile(r"https?://[^/]+/v2/url\?(?:.*[&;])?u=?(https?-3A[^&]*)")
_PROOFPOINT_3 = re.compile(r"https?://[^/]+/v3/__(?:(.+?)__;([\w-]*))?", re.ASCII)
# In Proofpoint's third format, `**A` stands for 2 bytes, `**B` for 3, and so on.
_RUN_LENGTHS = string.ascii_uppercase + string.ascii_lowercase + string.digits + "-_"


def may_be_link(given: str) -> bool:
    """Say whether the text is meant as a link. If not, it is a command's name or id."""
    return len(given) > _PASTED_CHARACTERS or bool(_PART_OF_LINK.search(_ADDED.sub("", given)))


def find_link(pasted: str) -> str:
    """Return the link without punctuation, line breaks or wrappers. Raises BadInput.

    No message quotes the text, since a link is a secret.
    """
    if len(pasted) > _PASTED_CHARACTERS:
        raise BadInput(f"that is not a link: it has over {_PASTED_CHARACTERS:,} characters.")
    text = _ADDED.sub("", _AFTER_TOKEN.sub(",", pasted))
    # Of Markdown's `[text](target)`, the target counts.
    url = _URL.search(text, text.find("](") + 1) or _URL.search(text)
    if not url:
        raise BadInput(f"that is not a link. Give all of the one from your vendor, like {_EXAMPLE}")
    links = _links_in(url[0], _WRAPPERS)
    if len(links) != 1:
        raise BadInput(
            f"that is not a link like {_EXAMPLE}, and no single such link can be unwrapped from "
            "it, so it was not called. If a mail filter rewrote it, open it in a browser and copy "
            "the address that it leads to. Otherwise, check that you copied all of it."
        )
    return links.pop()


def _links_in(url: str, wrappers: int) -> set[str]:
    """Return the link that a URL is, or those inside it, below at most this many wrappers."""
    link = _LINK.match(url)
    if link and link["token"].startswith("ktl"):
        return {link[0]}
    inner = _unwrap(url) if wrappers else []
    found = {one for wrapped in inner for one in _links_in(wrapped, wrappers - 1)}
    return {link[0]} if link and not inner else found


def _unwrap(url: str) -> list[str]:
    """Take off one wrapper, and return the URLs that it held."""
    if match := _PROOFPOINT_2.match(url):
        return [unquote(match[1].replace("-", "%").replace("_", "/"))]
    if match := _PROOFPOINT_3.match(url):
        return [_restore_stars(match[1], match[2])] if match[1] else []
    if not _URL.match(url):  # It was percent-encoded more than once.
        return [unquote(url)]
    # Safe Links, Google and most others hold it percent-encoded, in a parameter or in the path.
    return [unquote(inner) for inner in _INNER_URL.findall(url, 1)]


def _restore_stars(url: str, encoded: str) -> str:
    """Put back what Proofpoint replaced with `*` and listed in base64. Return "" if it is cut."""
    try:
        taken = iter(base64.urlsafe_b64decode(encoded + "=="))
    except ValueError:
        return ""
    restored = ""
    for part in re.split(r"(\*\*[A-Za-z0-9_-]|\*)", url):
        if not part.startswith("*"):
            restored += part
            continue
        length = 1 if part == "*" else _RUN_LENGTHS.index(part[-1]) + 2
        run = bytes(islice(taken, length))
        if len(run) < length:
            return ""
        restored += run.decode(errors="replace")
    return re.sub("^(https?:)/(?!/)", r"\1//", restored)
