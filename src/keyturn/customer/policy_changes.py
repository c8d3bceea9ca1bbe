"""Turning the flags of `keyturn policy set` into the policy's fields."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from keyturn.destinations import Destination
from keyturn.errors import BadInput
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.patterns import check_redaction_pattern
from keyturn.protocol.policy import ANYWHERE, Reach
from keyturn.protocol.request import TIERS, Tier
from keyturn.text import same_word


@dataclass(frozen=True)
class PolicyChange:
    """What a customer asks to change. Everything else in the policy stays as it is."""

    quorum: Mapping[Tier, int]
    max_tier: Tier | None
    network: Mapping[Tier, Reach]
    redact: bool | None
    patterns: Sequence[str]

    @classmethod
    def from_flags(
        cls,
        quorum: Sequence[str],
        max_tier: str | None,
        network: Sequence[str],
        redact: bool | None,
        patterns: Sequence[str],
    ) -> "PolicyChange":
        """Read the flags. Raises BadInput."""
        if not (quorum or network or patterns) and max_tier is None and redact is None:
            raise BadInput(
                "nothing to set. Give --quorum TIER=N, --max-tier TIER, --network TIER=HOST:PORT, "
                "--redact on or --redact-pattern RE2."
            )
        if patterns and redact is False:
            raise BadInput("--redact off removes every pattern. Give it, or --redact-pattern.")
        lists = _by_tier("--network", network, "HOST:PORT,HOST:PORT (or =none, or =any)")
        return cls(
            quorum={tier: _read_quorum(text) for tier, text in _by_tier("--quorum", quorum, "N")},
            max_tier=None if max_tier is None else _read_tier("--max-tier", max_tier),
            network={tier: _read_reach(tier, text) for tier, text in lists},
            redact=redact,
            patterns=[_read_pattern(text) for text in patterns],
        )

    def apply(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return the fields of the policy after this change."""
        fields = dict(stored)
        if self.max_tier:
            fields["maxTier"] = self.max_tier
        if self.quorum:
            fields["quorum"] = self._quorums(stored.get("quorum", {}))
        if self.network:
            fields["network"] = {**stored.get("network", {}), **self.network}
            # That means the same as no `network`, which an older agent can read.
            if all(fields["network"].get(tier) == ANYWHERE for tier in TIERS):
                del fields["network"]
        if self.redact is False:
            fields.pop("redact", None)
        elif self.redact or self.patterns:
            fields["redact"] = self._redaction(stored.get("redact", {}))
        return fields

    def _redaction(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Switch redaction on, and add the new patterns to those that are there."""
        patterns = list(dict.fromkeys([*stored.get("patterns", ()), *self.patterns]))
        if len(patterns) > limits.REDACT_PATTERNS:
            raise BadInput(
                f"that makes more than {limits.REDACT_PATTERNS} patterns. Join some with |, or "
                "begin again with --redact off."
            )
        return {"builtin": self.redact or stored.get("builtin", True), "patterns": patterns}

    def _quorums(self, stored: Mapping[str, int]) -> dict[str, int]:
        """Set the quorums that were named, and raise those above them to at least as many."""
        quorums = dict(stored)
        least = 1
        for tier in TIERS:
            if tier in self.quorum:
                quorums[tier] = self.quorum[tier]
                least = max(least, self.quorum[tier])
            elif quorums.get(tier, 1) < least:
                quorums[tier] = least
        return {tier: quorums[tier] for tier in TIERS if tier in quorums}


def _by_tier(flag: str, given: Sequence[str], form: str) -> Iterator[tuple[Tier, str]]:
    seen = set()
    for text in given:
        name, equals, value = text.partition("=")
        if not equals:
            raise BadInput(f"{flag} takes TIER={form}. The tiers are {', '.join(TIERS)}.")
        tier = _read_tier(flag, name)
        if tier in seen:
            raise BadInput(f"{flag} names {tier} twice. Give each tier once.")
        seen.add(tier)
        yield tier, value.strip()


def _read_tier(flag: str, name: str) -> Tier:
    tier = same_word(name, TIERS)
    if tier is None:
        raise BadInput(f"{flag}: {name[:40]!r} is not a tier. The tiers are {', '.join(TIERS)}.")
    return tier


def _read_quorum(text: str) -> int:
    if not re.fullmatch("[0-9]{1,2}", text) or not 1 <= int(text) <= limits.QUORUM:
        raise BadInput(f"--quorum takes a number of keys from 1 to {limits.QUORUM}, as in Admin=2.")
    return int(text)


def _read_reach(tier: Tier, text: str) -> Reach:
    if text.lower() == ANYWHERE:
        return ANYWHERE
    if text.lower() == "none":
        return []
    entries = text.replace(",", " ").split()
    # An unset variable in a shell gives an empty value, which must not pass for a choice.
    if not 1 <= len(entries) <= limits.DESTINATIONS:
        raise BadInput(
            f"--network {tier}= takes none, any, or from 1 to {limits.DESTINATIONS} destinations."
        )
    destinations = []
    for entry in entries:
        try:
            destinations.append(str(Destination.parse(entry)))
        except ValueError as error:
            raise BadInput(f"--network {tier}: {entry[:80]!r} cannot be used: {error}.") from None
    return list(dict.fromkeys(destinations))


def _read_pattern(text: str) -> str:
    try:
        check_redaction_pattern(text)
    except Malformed as error:
        raise BadInput(f"--redact-pattern: {error}. Write it in RE2's syntax.") from None
    return text
