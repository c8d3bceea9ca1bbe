"""What a tier's commands really get from the customer's agent, in words."""

from keyturn.protocol.policy import ANYWHERE, Reach
from keyturn.protocol.request import Tier
from keyturn.protocol.view import RedactionInForce, TierAccess


def credentials_in_words(tier: Tier, access: TierAccess) -> str:
    """Name the tier's credentials, or say that it has none and what follows from that."""
    if not access.allowed:
        return f"none are set up for {tier}, so your agent refuses it"
    given = []
    if access.aws_role:
        given.append(f"the AWS role {access.aws_role}")
    if access.service_account:
        given.append(f"the Kubernetes ServiceAccount {access.service_account}")
    return " and ".join(given) or f"no credentials, so the label {tier} restricts nothing"


def reach_in_words(reach: Reach, access: TierAccess | None) -> str:
    """Say where a tier's commands can connect. `access` is None if the agent has not said."""
    if reach == ANYWHERE:
        return "anywhere"
    places = list(reach)
    if access and access.service_account:
        places.append("your cluster's API server")
    words = f"only to {', '.join(places)}" if places else "nowhere"
    return words if access else f"{words} (and to the API server, if the tier has a ServiceAccount)"


def redaction_in_words(redaction: RedactionInForce | None) -> str:
    """Say what is masked in output."""
    if redaction is None:
        return "off"
    masked = ["the built-in rules"] if redaction.builtin else []
    masked.append("each run's own credentials")
    masked += [f'the pattern "{pattern}"' for pattern in redaction.patterns]
    return f"on: {', '.join(masked)}"
