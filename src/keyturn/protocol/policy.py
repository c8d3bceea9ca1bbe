"""Section 6: the customer's policy."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

from keyturn.destinations import Destination
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, load_json
from keyturn.protocol.model import Message
from keyturn.protocol.patterns import check_redaction_pattern
from keyturn.protocol.request import TIERS, Tier
from keyturn.text import nearest_word

ANYWHERE: Literal["any"] = "any"

Reach = list[str] | Literal["any"]
"""Where a tier's commands can connect: to the destinations in a list, or anywhere."""


def _read_reach(value: object) -> Reach:
    """Check one tier's value, and put its destinations in their plain form."""
    if value == ANYWHERE:
        return ANYWHERE
    if not isinstance(value, list) or not all(isinstance(each, str) for each in value):
        raise ValueError('write a list of destinations, [] for none, or "any"')
    if len(value) > limits.DESTINATIONS:
        raise ValueError(f"more than {limits.DESTINATIONS} destinations")
    destinations = []
    for number, text in enumerate(value, start=1):
        try:
            destinations.append(str(Destination.parse(text)))
        except ValueError as error:
            raise ValueError(f"entry {number}: {error}") from None
    return destinations


def _searchable(pattern: str) -> str:
    try:
        check_redaction_pattern(pattern)
    except Malformed as error:
        raise ValueError(str(error)) from None
    return pattern


class Redaction(Message):
    """What is masked in output, besides the credentials that were minted for the run."""

    model_config = ConfigDict(extra="forbid")

    builtin: bool = True
    patterns: Annotated[
        list[Annotated[str, AfterValidator(_searchable)]], Field(max_length=limits.REDACT_PATTERNS)
    ] = Field(default_factory=list)


class Policy(Message):
    """The customer's standing limits, from `trust/policy`."""

    # A misspelt field would silently loosen the policy.
    model_config = ConfigDict(extra="forbid")

    paused: bool = False
    max_tier: Tier = "Admin"
    quorum: dict[Tier, Annotated[int, Field(ge=1, le=limits.QUORUM)]] = Field(default_factory=dict)
    network: dict[Tier, Annotated[Reach, BeforeValidator(_read_reach)]] | None = None
    redact: Redaction | None = None

    def allows(self, tier: Tier) -> bool:
        """Say whether the tier is at most `maxTier`."""
        return TIERS.index(tier) <= TIERS.index(self.max_tier)

    def quorum_for(self, tier: Tier) -> int:
        """Return how many different keys must consent to a command of this tier."""
        return self.quorum.get(tier, 1)

    def reach(self, tier: Tier) -> Reach:
        """Return where this tier can connect. If `network` does not name it, that is nowhere."""
        return ANYWHERE if self.network is None else self.network.get(tier, [])


POLICY_FIELDS = tuple(field.alias or name for name, field in Policy.model_fields.items())


def read_policy(data: bytes | None) -> Policy:
    """Read `trust/policy`, or give the defaults if there is none. Raises Malformed."""
    if data is None:
        return Policy()
    if len(data) > limits.VAULT_ENTRY_BYTES:
        raise Malformed(f"larger than {limits.VAULT_ENTRY_BYTES:,} bytes")
    value = load_json(data)
    if isinstance(value, dict):
        _check_spelling(value)
        for name in ("network", "redact"):
            # A tool that has lost a value writes null, and that must not switch a control off.
            if value.get(name, {}) is None:
                raise Malformed(f"{name}: null; to switch it off, leave it out")
    return Policy.from_value(value)


def _check_spelling(policy: dict[str, object]) -> None:
    """Raise Malformed, with the right spelling, for a field or a tier that is not known."""
    for name in policy:
        _check_word("", "field", name, POLICY_FIELDS)
    max_tier = policy.get("maxTier")
    if isinstance(max_tier, str):
        _check_word("maxTier: ", "tier", max_tier, TIERS)
    for name, kind, known in (
        ("quorum", "tier", TIERS),
        ("network", "tier", TIERS),
        ("redact", "field", list(Redaction.model_fields)),
    ):
        inner = policy.get(name)
        for word in inner if isinstance(inner, dict) else ():
            _check_word(f"{name}: ", kind, word, known)


def _check_word(place: str, kind: str, given: str, known: Sequence[str]) -> None:
    """Raise Malformed unless the word is known.

    The message goes to the vendor, and a stray word may be a secret. So it is quoted only if it is
    nearly a known one.
    """
    if given in known:
        return
    meant = nearest_word(given, known)
    if meant:
        raise Malformed(f'{place}{given[:24]}: not a known {kind}; write "{meant}"')
    raise Malformed(f"{place}an unknown {kind}; the {kind}s are {', '.join(known)}")
