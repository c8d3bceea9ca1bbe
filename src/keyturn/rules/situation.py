"""The inputs that the rules trust. None of them comes from the control plane."""

from dataclasses import dataclass
from datetime import datetime

from keyturn.protocol.request import Tier
from keyturn.rules.history import History
from keyturn.rules.trust import Trust


@dataclass(frozen=True)
class Situation:
    """This appliance, its log, the customer's vault and the time, at the moment of a decision."""

    install_id: str
    appliance_id: str
    history: History
    trust: Trust
    tiers: frozenset[Tier]
    """The tiers that this agent can give credentials for."""
    now: datetime
    can_enforce_network: bool = False
    """Whether the runner can hold a command to a network list."""
