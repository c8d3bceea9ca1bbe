"""The page's plain words, addressed to the customer."""

from datetime import datetime

from keyturn.protocol.codes import Code, in_words
from keyturn.protocol.vendor import AgentStatus
from keyturn.protocol.wire import AWS_ROLE, LISTED, SERVICE_ACCOUNT

OUTCOMES = {
    "exited": "The command ran to its end",
    "timedOut": "The command ran out of time and was stopped",
    "cancelled": "The command was stopped, because it was cancelled or revoked",
    "interrupted": "The agent stopped during the run, so the result is unknown",
    "failedToStart": "The command could not be started",
}

_CODES: dict[str, str] = {
    Code.BAD_SIGNATURE: "A signature does not verify. Sign again.",
    Code.KEY_NOT_PINNED: (
        "A signature or pre-approval is from a key that is not pinned, so it does not count."
    ),
    Code.WRONG_SUBJECT: "A signature is for something else, or another version. Sign this one.",
    Code.REVOKED: "This command is revoked in your vault, so your agent will not act on it.",
    Code.BAD_POLICY: "Your agent cannot read trust/policy, and does nothing until you mend it.",
    Code.PAUSED: "Your agent is paused. Run “keyturn resume” to let it go on.",
    Code.TIER_DENIED: "Your agent does not allow this tier. Allow it, or ask for a lower one.",
    Code.NETWORK_UNENFORCEABLE: (
        "Your agent cannot enforce your network list, so it does not start this command. "
        "“keyturn status” says why."
    ),
    Code.OUTPUT_REMOVED: (
        "The output is no longer in your store, which keeps it only for its retention period."
    ),
    Code.OUTPUT_CHANGED: (
        "The output was changed in your store, so your agent does not hand it over. "
        "Find out what changed it."
    ),
    Code.VAULT_UNAVAILABLE: "Your agent cannot read its vault, and waits. Its log says why.",
    Code.STORE_UNAVAILABLE: "Your agent cannot use its store, and waits. Its log says why.",
}
_CREDENTIALS = {AWS_ROLE: "the AWS role", SERVICE_ACCOUNT: "the Kubernetes ServiceAccount"}
_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60))


def verdict(code: str) -> str:
    """Explain one of the agent's codes to the customer."""
    return _CODES.get(code) or in_words(code)


def credentials(status: AgentStatus | None, tier: str) -> str:
    """Say what a command of this tier gets, as far as the agent has reported it."""
    if status is None or status.credentials is None:
        return (
            "Your agent has not reported which credentials this tier gets. "
            "If it gets none, the label restricts nothing."
        )
    kinds = status.credentials.get(tier)
    if kinds is None:
        return "Your agent does not allow this tier, and starts no command of it."
    if not kinds:
        return (
            "It gets no credentials for this tier, and the label restricts nothing: "
            "the script can change whatever it can reach."
        )
    named = dict.fromkeys(_CREDENTIALS.get(kind, "other credentials") for kind in kinds)
    return (
        f"It gets {' and '.join(named)} that you set up for this tier. "
        "The rights that you gave there are the limit, and not the label."
    )


def network(status: AgentStatus | None, tier: str) -> str:
    """Say where a command of this tier can connect, as far as the agent has reported it."""
    if status is None or status.network is None:
        return "Your agent has reported no network list, and without one it can connect anywhere."
    if status.network.get(tier) == LISTED:
        return (
            "It can connect only where your network list allows. The vendor is not told the list, "
            "and “keyturn status” shows it."
        )
    return "It can connect anywhere, so it could send out what it reads without your release."


def time(instant: datetime) -> str:
    """Write a time like 3 May 2026, 14:05 UTC."""
    return f"{instant.day} {instant:%b %Y, %H:%M} UTC"


def duration(seconds: int) -> str:
    """Write a duration in the largest unit that is exact."""
    unit, size = next(((u, size) for u, size in _UNITS if seconds % size == 0), ("second", 1))
    return counted(seconds // size, unit)


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, like 1 run or 2 runs."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
