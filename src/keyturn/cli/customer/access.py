"""What a tier's commands really get from the customer's agent, in words."""

from keyturn.protocol.request import Tier
from keyturn.protocol.view import TierAccess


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
