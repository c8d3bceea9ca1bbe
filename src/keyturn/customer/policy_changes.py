"""Turning the flags of `keyturn policy set` into the policy's fields."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from keyturn.errors import BadInput
from keyturn.protocol import limits
from keyturn.protocol.request import TIERS, Tier
from keyturn.text import same_word


@dataclass(frozen=True)
class PolicyChange:
    """What a customer asks to change. Everything else in the policy stays as it is."""

    quorum: Mapping[Tier, int]
    max_tier: Tier | None

    @classmethod
    def from_flags(cls, quorum: Sequence[str], max_tier: str | None) -> "PolicyChange":
        """Read the flags. Raises BadInput."""
        if not quorum and max_tier is None:
            raise BadInput("nothing to set. Give --quorum TIER=N or --max-tier TIER.")
        quorums = {tier: _read_quorum(text) for tier, text in _by_tier("--quorum", quorum, "N")}
        return cls(quorums, None if max_tier is None else _read_tier("--max-tier", max_tier))

    def apply(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return the fields of the policy after this change."""
        fields = dict(stored)
        if self.max_tier:
            fields["maxTier"] = self.max_tier
        if self.quorum:
            fields["quorum"] = self._quorums(stored.get("quorum", {}))
        return fields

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
