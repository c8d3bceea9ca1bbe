"""Reading `git+URL[@REF][#FOLDER]`, and keeping its password out of messages."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

from keyturn import files, proxies
from keyturn.errors import BadInput

PREFIX = "git+"
SCHEMES = ("https", "ssh", "file", "http", "git")
_UNENCRYPTED = ("http", "git")
_CHARACTERS = 4096

_HOST = r"(?P<host>\w[\w.-]*|\[[0-9A-Fa-f:.]+\])"
_URL = re.compile(
    rf"(?P<scheme>[a-z]+)://(?:(?P<login>[^/-][^/]*)@)?(?:{_HOST}(?::[0-9]+)?)?(?P<path>/.*)"
)
# The short form of ssh, as in git@example.com:team/runbooks.git. Git gives `::` another meaning.
_SHORT_SSH = re.compile(rf"\w[\w.-]*@{_HOST}:(?P<path>[^:-].*)")
# Leaves out an option's dash, and all that has a meaning in a refspec or a revision.
_REF = re.compile(r"(?![-+])[^\s:*^~?\[\\]+")


@dataclass(frozen=True)
class GitAddress:
    """A place in a repository. As text, it is the address without its password."""

    url: str = field(repr=False)
    ref: str
    folder: str
    """Empty for the whole repository."""
    public_url: str
    secret: str = field(repr=False)
    """The URL's password, or the token that stands in the place of its user. May be empty."""

    def __str__(self) -> str:
        ref = "" if self.ref == "HEAD" else f"@{self.ref}"
        folder = f"#{self.folder}" if self.folder else ""
        return f"{PREFIX}{self.public_url}{ref}{folder}"

    def without_secret(self, said: str) -> str:
        """Take the password out of what Git or its server said."""
        if self.secret:
            said = proxies.without_passwords(said.replace(self.url, self.public_url))
            said = said.replace(self.secret, "***").replace(unquote(self.secret), "***")
        return said


def read_address(text: str, *, allow_http: bool) -> GitAddress:
    """Parse an address. Raises BadInput, whose message quotes none of it."""
    if len(text) > _CHARACTERS or not text.isprintable():
        raise BadInput(f"a Git address is up to {_CHARACTERS:,} printable characters. Check it.")
    location, _, folder = text.removeprefix(PREFIX).partition("#")
    parts = _URL.fullmatch(location) or _SHORT_SSH.fullmatch(location)
    scheme = parts.groupdict().get("scheme", "ssh") if parts else ""
    if not parts or scheme not in SCHEMES or "?" in location or not _has_its_host(parts, scheme):
        raise BadInput(
            "a Git address looks like git+https://HOST/PATH[@REF][#FOLDER], or begins with "
            "git+ssh://, git+file:/// or git+USER@HOST:. It has no query. In a password, write "
            "/, # and ? as %2F, %23 and %3F."
        )
    if scheme != "file" and parts.re is _URL and _may_hold_login(f"{parts['path']}#{folder}"):
        raise BadInput(
            "a Git address has an @ that could end a password. In a password or a token, write "
            "/ and # as %2F and %23. If it begins a branch with a / in its name, write "
            "@refs/heads/BRANCH."
        )
    if scheme in _UNENCRYPTED and not (
        allow_http or proxies.is_loopback(parts["host"].strip("[]"))
    ):
        raise BadInput(
            f"with git+{scheme}://, anyone on the way could change the scripts. Use git+https:// "
            "or git+ssh://, or set KEYTURN_ALLOW_HTTP=1 on a network that you trust."
        )
    # An @ before the path belongs to the user's name.
    url, _, ref = location.rpartition("@") if "@" in parts["path"] else (location, "", "HEAD")
    if not _REF.fullmatch(ref):
        raise BadInput("what follows a Git address's @ must be a branch, a tag or a commit.")
    login = parts.groupdict().get("login") or ""
    user, _, password = login.partition(":")
    public_login = f"{user}@" if scheme == "ssh" else ""
    return GitAddress(
        url=url,
        ref=ref,
        folder=_folder(folder),
        public_url=url.replace(f"{login}@", public_login, 1) if login else url,
        secret=password if password or scheme == "ssh" else user,
    )


def _may_hold_login(after_host: str) -> bool:
    """Say whether the true host may come later, as in https://to/ken@host/path."""
    found = re.search("@(?!refs/)[^@#/]*/", after_host)
    return found is not None and not re.match(r"[^@#]*\.git/?[@#]", after_host)


def _has_its_host(parts: re.Match[str], scheme: str) -> bool:
    return scheme == "file" or parts["host"] is not None


def _folder(given: str) -> str:
    folder = "/".join(part for part in given.split("/") if part not in ("", "."))
    if folder and not files.is_below(folder):
        raise BadInput("what follows a Git address's # must be a folder inside the repository.")
    return folder
