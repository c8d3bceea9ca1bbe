"""Section 7's codes, and what each means to a person."""

from enum import StrEnum
from itertools import takewhile


class Code(StrEnum):
    """A reason why nothing was done. Codes are reported to the vendor, and never signed."""

    # Why a consent does not count: C1 to C8. `clock-skew` is also D4's.
    BAD_SIGNATURE = "bad-signature"
    KEY_NOT_PINNED = "key-not-pinned"
    WRONG_SUBJECT = "wrong-subject"
    CLOCK_SKEW = "clock-skew"
    GRANT_REVOKED = "grant-revoked"
    GRANT_EXPIRED = "grant-expired"
    GRANT_USED_UP = "grant-used-up"
    GRANT_CONSTRAINT = "grant-constraint"
    # Why a command or its output waits: D1 to D9.
    BAD_REQUEST = "bad-request"
    WRONG_APPLIANCE = "wrong-appliance"
    EXPIRED = "expired"
    REVOKED = "revoked"
    CANCELLED = "cancelled"
    BAD_POLICY = "bad-policy"
    PAUSED = "paused"
    TIER_DENIED = "tier-denied"
    NETWORK_UNENFORCEABLE = "network-unenforceable"
    AWAITING_APPROVAL = "awaiting-approval"
    AWAITING_RELEASE = "awaiting-release"
    # Why output can never reach the vendor.
    OUTPUT_REMOVED = "output-removed"
    OUTPUT_CHANGED = "output-changed"
    # Why a cycle decided nothing.
    VAULT_UNAVAILABLE = "vault-unavailable"
    STORE_UNAVAILABLE = "store-unavailable"


CONSENT_CODES = tuple(takewhile(lambda code: code != Code.BAD_REQUEST, Code))

_WORDS: dict[str, str] = {
    Code.BAD_SIGNATURE: "A signature does not verify. The customer must sign again.",
    Code.KEY_NOT_PINNED: (
        "A signature was made with a key that is not pinned. The customer must pin that key, "
        "or sign with one that is pinned."
    ),
    Code.WRONG_SUBJECT: (
        "A signature is for another command, template version or appliance. "
        "The customer must sign this one."
    ),
    Code.CLOCK_SKEW: (
        "A time is over 5 minutes ahead of the agent's clock. Put the wrong clock right."
    ),
    Code.GRANT_REVOKED: "A pre-approval is revoked or not switched on, so approval is manual.",
    Code.GRANT_EXPIRED: "A pre-approval has expired, so approval is manual.",
    Code.GRANT_USED_UP: "A pre-approval has no runs left, so approval is manual.",
    Code.GRANT_CONSTRAINT: "A pre-approval does not cover these values, so approval is manual.",
    Code.BAD_REQUEST: "The agent cannot read the request. The vendor must create it again.",
    Code.WRONG_APPLIANCE: (
        "The request names another appliance, as after a rebuild. The vendor must create it again."
    ),
    Code.EXPIRED: "The time for approval has passed. The vendor must create the command again.",
    Code.REVOKED: "The customer has revoked this command.",
    Code.CANCELLED: "The vendor has cancelled this command.",
    Code.BAD_POLICY: "The agent cannot read the policy. The customer must mend trust/policy.",
    Code.PAUSED: "The customer has paused the agent. `keyturn resume` lets it go on.",
    Code.TIER_DENIED: (
        "The customer does not allow this tier. Ask for a lower tier, or for the customer to "
        "allow this one."
    ),
    Code.NETWORK_UNENFORCEABLE: (
        "The customer has set a network list that the agent cannot enforce, so the command does "
        "not start. `keyturn status` tells the customer why."
    ),
    Code.AWAITING_APPROVAL: "Waiting for the customer to approve the command.",
    Code.AWAITING_RELEASE: "The command has run. Waiting for the customer to release the output.",
    Code.OUTPUT_REMOVED: (
        "The output is no longer in the customer's store, which keeps it only for its retention "
        "period. The vendor must create the command again."
    ),
    Code.OUTPUT_CHANGED: (
        "The output was changed in the customer's store, so the agent does not hand it over. "
        "The customer should find out what changed it."
    ),
    Code.VAULT_UNAVAILABLE: (
        "The agent cannot read its vault, so it does nothing. Its log tells the customer why."
    ),
    Code.STORE_UNAVAILABLE: (
        "The agent cannot use its store, so it does nothing. Its log tells the customer why."
    ),
}


def in_words(code: str) -> str:
    """Explain a code to a person. A newer agent may report one that is not known here."""
    return _WORDS.get(code, f"The agent reports {code}.")
