"""What the page offers to paste into a terminal.

A snippet fetches the request as data, so it holds others' text only as a grant's patterns, in
base64. Every value is quoted as it is filled in.
"""

import base64
import shlex
from dataclasses import dataclass
from datetime import timedelta

import jinja2

from keyturn.protocol.encoding import canonical, digest, format_time
from keyturn.server.page.facts import PageFacts
from keyturn.server.page.places import Places
from keyturn.server.page.terms import GrantTerms

_MOST_LINES = 60
_BYTES_A_LINE = 45


def _quote(value: object) -> str:
    if isinstance(value, bytes):
        starts = range(0, len(value), _BYTES_A_LINE)
        value = "\n".join(
            base64.b64encode(value[at : at + _BYTES_A_LINE]).decode() for at in starts
        )
    # Always in quotes, so that a reader can tell data from code.
    return "'" + str(value).replace("'", "'\\''") + "'"


_SNIPPETS = jinja2.Environment(  # noqa: S701 - this is bash, and the page escapes it as a whole
    loader=jinja2.PackageLoader("keyturn.server.page", "snippets"),
    undefined=jinja2.StrictUndefined,
    finalize=_quote,
    # With the space, since bash writes a length as ${#name}.
    comment_start_string="{# ",
    trim_blocks=True,
    keep_trailing_newline=True,
    auto_reload=False,
)


@dataclass(frozen=True)
class Snippet:
    """The bash for one step, which a customer can run without installing Keyturn."""

    code: str
    patterns: str | None = None
    """An `export` to paste first, if a grant's patterns would make the code too long to read."""


def snippet(
    name: str, facts: PageFacts, link: str, places: Places, terms: GrantTerms | None = None
) -> Snippet:
    """Fill in the snippet of this name for the install's vault and store."""
    template = _SNIPPETS.get_template(f"{name}.sh")
    values: dict[str, object] = {
        "vault": places.vault,
        "store": places.store,
        "link": link,
        "request": facts.request,
        "command": facts.request.command,
        "integrity": facts.logged.get("outputIntegrity"),
    }
    if terms is None:
        return Snippet(template.render(values))
    constraints = canonical(terms.constraints)
    values["terms"] = terms
    values["expires_at"] = format_time(facts.now + timedelta(days=terms.days))
    code = template.render(values, constraints=constraints)
    if code.count("\n") <= _MOST_LINES:
        return Snippet(code)
    # Named for its value, so that patterns which were pasted earlier cannot be taken for these.
    variable = f"KEYTURN_{digest(constraints)[:8]}"
    code = template.render(values, constraints_variable=variable)
    return Snippet(code, f"export {variable}={_quote(constraints)}\n")


def one_liner(verb: str, link: str, places: Places | None, terms: GrantTerms | None = None) -> str:
    """Return the `keyturn` command for one step.

    With `places`, it spells out the reported addresses. Without, it uses the customer's own.
    """
    vault = ["--vault", places.vault.address] if places else []
    store = ["--store", places.store.address] if places else []
    key = ["--key", places.key.address] if places and places.key else []
    if verb == "key":
        new = ["key", "new", *key, *vault, *store]
        pin = ["key", "pin", *key, *vault]
        return f"keyturn {shlex.join(new)} && keyturn {shlex.join(pin)}"
    flags = _flags(terms) if terms else []
    if verb == "approve" and not places:
        return shlex.join(["keyturn", verb, "--wait", link])
    return shlex.join(["keyturn", verb, link, *flags, *vault, *store, *key])


def installation(source: str) -> str:
    """Return the command that installs `keyturn` from the vendor's wheel or repository."""
    return shlex.join(["pipx", "install", source])


def revocation(grant_id: str, places: Places) -> str:
    """Return the command that removes a grant from the customer's vault."""
    vault = places.vault
    if vault.kind == "file":
        return shlex.join(["rm", f"{vault.path}/trust/grants/{grant_id}"])
    if vault.kind == "ssm":
        name = f"{vault.path}/trust/grants/{grant_id}"
        region = ["--region", vault.region] if vault.region else []
        return shlex.join(["aws", "ssm", "delete-parameter", "--name", name, *region])
    patch = canonical({"data": {f"grants.{grant_id}": None}}).decode()
    context = ["--context", vault.context] if vault.context else []
    secret = ["-n", vault.namespace, "patch", "secret", f"{vault.name}-trust"]
    return shlex.join(["kubectl", *context, *secret, "--field-manager=keyturn", "-p", patch])


def second_key(places: Places | None) -> str:
    """Return the line that chooses a new place for a signing key."""
    if places and places.key:
        return f"export KEYTURN_KEY={shlex.quote(places.key.beside('-2').address)}"
    return "export KEYTURN_KEY=~/.config/keyturn/second.pem"


def _flags(terms: GrantTerms) -> list[str]:
    flags = ["--level", terms.level, "--max-runs", str(terms.runs), "--days", str(terms.days)]
    for name, pattern in terms.constraints.items():
        flags += ["--constraint", f"{name}={pattern}"]
    return flags
