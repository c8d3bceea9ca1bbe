"""Section 12: the view, in which the agent tells its owner what it sees.

The agent signs it and keeps it in the customer's store. No decision of the agent's rests on it.
"""

from datetime import datetime, timedelta
from typing import Literal

from pydantic import Field

from keyturn.protocol import limits
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.model import (
    ApplianceId,
    Base64,
    CmdId,
    Count,
    Fingerprint,
    InstallId,
    Items,
    Message,
    Time,
)
from keyturn.protocol.policy import ANYWHERE, Reach
from keyturn.protocol.request import Tier
from keyturn.protocol.store_note import StoreNote, read_note, write_note
from keyturn.protocol.wire import Pin

_FORMAT = b"keyturn view 1\n"
# For the write itself, and for two clocks that differ a little.
_MARGIN = timedelta(seconds=10)

Stage = Literal["approval", "running", "release"]


class RedactionInForce(Message):
    """The policy's `redact`, as the agent reads it."""

    builtin: bool
    patterns: Items[str]


class PolicyInForce(Message):
    """The policy as the agent reads it. Unlike `Policy`, it may have fields that are not known."""

    paused: bool
    max_tier: Tier
    quorum: dict[Tier, Count]
    network: dict[Tier, Reach] | None = None
    redact: RedactionInForce | None = None

    def reach(self, tier: Tier) -> Reach:
        """Return where this tier can connect."""
        return ANYWHERE if self.network is None else self.network.get(tier, [])


class TrustInForce(Message):
    """What the agent's last cycle found in its vault."""

    pins: Items[Pin]
    policy: PolicyInForce | None
    """None if it is unreadable."""
    warnings: Items[str]


class TierAccess(Message):
    """What the commands of one tier get from this agent."""

    allowed: bool
    aws_role: str | None
    service_account: str | None


class OpenCommand(Message):
    """A command that awaits its approval, is running, or awaits the release of its output."""

    cmd_id: CmdId
    stage: Stage
    name: str
    template: str
    tier: Tier
    requested_by: str
    created_at: Time
    expires_at: Time
    code: str | None = None
    """The agent's verdict, if it has one."""
    signers: Items[Fingerprint]
    """The keys whose consent to the next step counts so far."""
    request: Base64 | None = None
    """The request's bytes, while it awaits approval. After that they are in the log."""
    approval_seq: Count | None = None


class KnownGrant(Message):
    """A grant, and its template's tier, which the grant does not state."""

    envelope: Envelope
    tier: Tier


class Answer(Message):
    """The agent has run a whole cycle since it found this question in its vault."""

    nonce: str
    knows_subject: bool
    """Whether the id in the question is in its log, or is offered for this appliance."""


class View(StoreNote):
    """What the agent sees. All of it is the agent's own word, but for the requests' text."""

    install_id: InstallId
    appliance_id: ApplianceId
    worker: str
    version: str
    written_at: Time
    rewritten_every_seconds: Count
    interval_seconds: Count
    """Rounded up."""
    stopped: bool
    control_plane: str
    vault: str
    problems: Items[str]
    """Why the agent is not ready, as `/readyz` has it."""
    trust: TrustInForce | None
    """None if the vault could not be read."""
    tiers: dict[Tier, TierAccess]
    confinement: Items[str] | None
    """Each thing that confines a command. None while the runner has not said."""
    policy_fields: Items[str] = Field(default_factory=list)
    """The fields of a policy that this agent knows. Any other would make it run nothing."""
    network_problem: str | None = None
    """Why the runner cannot enforce a network list, whether or not one is set."""
    commands: Items[OpenCommand]
    omitted: Count
    """How many open commands there was no room for."""
    running: Items[CmdId]
    """Each command that is approved and has no result, whether or not `commands` has it."""
    grants: Items[KnownGrant]
    answers: Items[Answer]

    def is_alive(self, now: datetime) -> bool:
        """Say whether the agent that wrote this has missed at most one sign of life."""
        longest = timedelta(seconds=2 * self.rewritten_every_seconds) + _MARGIN
        return not self.stopped and -limits.CLOCK_SKEW <= now - self.written_at <= longest

    def find(self, cmd_id: str) -> OpenCommand | None:
        """Return the open command with this id, if it is listed."""
        return next((each for each in self.commands if each.cmd_id == cmd_id), None)

    def name_of(self, cmd_id: str) -> str:
        """Return a command's name, or its id if it is not listed."""
        listed = self.find(cmd_id)
        return listed.name if listed else cmd_id

    def quorum_for(self, tier: Tier) -> int | None:
        """Return how many keys must consent for this tier, or None if the policy is not known."""
        policy = self.trust.policy if self.trust else None
        return policy.quorum.get(tier, 1) if policy else None


def write_view(view: View, key: SigningKey) -> bytes:
    """Write a view, signed."""
    return write_note(view, _FORMAT, key)


def read_view(data: bytes, fingerprint: str) -> View:
    """Read a view back. Raises Malformed unless the key with this fingerprint signed it."""
    return read_note(data, View, _FORMAT, fingerprint, limits.VIEW_BYTES)
