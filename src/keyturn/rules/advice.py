"""What the customer is told of their vault, and where it is unlikely to do what they mean.

The warnings change no ruling: a stored policy keeps its meaning.
"""

from collections.abc import Iterator
from itertools import islice

from keyturn.protocol import names
from keyturn.protocol.policy import Policy
from keyturn.protocol.request import TIERS
from keyturn.protocol.view import PolicyInForce, TrustInForce
from keyturn.protocol.wire import Pin
from keyturn.rules.trust import Trust
from keyturn.text import visible

_MOST_WARNINGS = 20


def in_force(trust: Trust) -> TrustInForce:
    """Sum a reading of the vault up as the view has it, with its warnings."""
    policy = None
    if trust.policy:
        policy = PolicyInForce(
            paused=trust.policy.paused,
            max_tier=trust.policy.max_tier,
            quorum={tier: trust.policy.quorum_for(tier) for tier in TIERS},
        )
    return TrustInForce(
        pins=[Pin(name=name, fingerprint=key.fingerprint) for name, key in trust.pins.items()],
        policy=policy,
        warnings=list(islice(_trust_warnings(trust), _MOST_WARNINGS)),
    )


def _trust_warnings(trust: Trust) -> Iterator[str]:
    """Yield each thing in the vault that keeps commands from running, or weakens a quorum."""
    if not trust.pins:
        yield "no key is pinned, so nothing can run. Run `keyturn key pin`."
    if trust.policy:
        yield from quorum_warnings(trust.policy, len(trust.pinned))
    # The policy's problem comes first, since it stops everything.
    for name in sorted(trust.problems, key=lambda name: name != names.POLICY):
        yield visible(
            f"trust/{name} cannot be used: {trust.problems[name]}. Write it again, or delete it."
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
