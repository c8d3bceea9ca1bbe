"""What the customer is told of their vault, and where it is unlikely to do what they mean.

The warnings change no ruling: a stored policy keeps its meaning.
"""

from collections.abc import Iterator
from itertools import islice

from keyturn.destinations import Destination
from keyturn.protocol import names
from keyturn.protocol.policy import ANYWHERE, Policy
from keyturn.protocol.request import TIERS, Tier
from keyturn.protocol.view import PolicyInForce, RedactionInForce, TrustInForce
from keyturn.protocol.wire import Pin
from keyturn.rules.trust import Trust
from keyturn.rules.wide_destinations import why_too_wide
from keyturn.text import visible

_MOST_WARNINGS = 20


def in_force(trust: Trust) -> TrustInForce:
    """Sum a reading of the vault up as the view has it, with its warnings."""
    return TrustInForce(
        pins=[Pin(name=name, fingerprint=key.fingerprint) for name, key in trust.pins.items()],
        policy=policy_in_force(trust.policy) if trust.policy else None,
        warnings=list(islice(_trust_warnings(trust), _MOST_WARNINGS)),
    )


def policy_in_force(policy: Policy) -> PolicyInForce:
    """Spell a policy out for every tier."""
    redact = None
    if policy.redact:
        redact = RedactionInForce(builtin=policy.redact.builtin, patterns=policy.redact.patterns)
    return PolicyInForce(
        paused=policy.paused,
        max_tier=policy.max_tier,
        quorum={tier: policy.quorum_for(tier) for tier in TIERS},
        network=None if policy.network is None else {tier: policy.reach(tier) for tier in TIERS},
        redact=redact,
    )


def _trust_warnings(trust: Trust) -> Iterator[str]:
    """Yield each thing in the vault that keeps commands from running, or weakens a control."""
    if not trust.pins:
        yield "no key is pinned, so nothing can run. Run `keyturn key pin`."
    if trust.policy:
        yield from policy_warnings(trust.policy, len(trust.pinned))
    # The policy's problem comes first, since it stops everything.
    for name in sorted(trust.problems, key=lambda name: name != names.POLICY):
        yield visible(
            f"trust/{name} cannot be used: {trust.problems[name]}. Write it again, or delete it."
        )


def policy_warnings(policy: Policy, pinned_keys: int) -> Iterator[str]:
    """Yield each way in which a policy is unlikely to do what is meant."""
    yield from quorum_warnings(policy, pinned_keys)
    for tier in filter(policy.allows, TIERS):
        yield from network_warnings(policy, tier)


def network_warnings(policy: Policy, tier: Tier) -> Iterator[str]:
    """Yield a warning for each entry of a tier's list that lets more through than it seems to."""
    reach = policy.reach(tier)
    for entry in [] if reach == ANYWHERE else reach:
        if why := why_too_wide(Destination.parse(entry)):
            yield f"{tier} can reach {entry}, which is wide: {why}. List the hosts that it needs."


def unenforceable_warning(policy: Policy | PolicyInForce, problem: str | None) -> str | None:
    """Return a warning if some tier has a network list, and the runner has this problem."""
    listed = [tier for tier in TIERS if policy.reach(tier) != ANYWHERE]
    if not (listed and problem):
        return None
    return (
        f"your agent cannot enforce a network list, so no {' or '.join(listed)} command starts: "
        f"{problem}."
    )


def quorum_warnings(policy: Policy, pinned_keys: int) -> Iterator[str]:
    """Yield a warning for each allowed tier that needs fewer keys than a lower one, or too many."""
    allowed = [tier for tier in TIERS if policy.allows(tier)]
    for place, tier in enumerate(allowed):
        quorum = policy.quorum_for(tier)
        strictest = max(allowed[: place + 1], key=policy.quorum_for)
        most = policy.quorum_for(strictest)
        if quorum < most:
            yield (
                f"{tier} needs fewer keys ({quorum}) than the lower tier {strictest} ({most}), "
                f"and the vendor chooses the tier. Raise its quorum: "
                f"`keyturn policy set --quorum {tier}={most}`."
            )
        if quorum > max(pinned_keys, 1):
            yield (
                f"{tier} has a quorum of {quorum} keys, which exceeds the {pinned_keys} pinned, so "
                "no such command can run or be released. Pin more keys, or lower the quorum."
            )
