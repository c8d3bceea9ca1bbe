"""Section 12: the view, in which the agent tells its owner what it sees.

The agent signs it and keeps it in the customer's store. No decision of the agent's rests on it.
"""

from datetime import datetime, timedelta
from typing import Literal

from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.keys import SigningKey, public_key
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
from keyturn.protocol.request import Tier
from keyturn.protocol.wire import Pin

# Signed with the rest, so that no statement or checkpoint can pass for a view.
_FORMAT = b"keyturn view 1\n"
_SIGNATURE_BYTES = 64
# For the write itself, and for two clocks that differ a little.
_MARGIN = timedelta(seconds=10)

Stage = Literal["approval", "running", "release"]


class PolicyInForce(Message):
    """The policy as the agent reads it. Unlike `Policy`, it may have fields that are not known."""

    paused: bool
    max_tier: Tier
    quorum: dict[Tier, Count]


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


class View(Message):
    """What the agent sees. All of it is the agent's own word, but for the requests' text."""

    install_id: InstallId
    appliance_id: ApplianceId
    signer_key: str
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
    commands: Items[OpenCommand]
    omitted: Count
    """How many open commands there was no room for."""
    running: Items[CmdId]
    """Each command that is approved and has no result, whether or not `commands` has it."""
    grants: Items[KnownGrant]
    answers: Items[Answer]

    @property
    def signer(self) -> str:
        """The fingerprint of the appliance's key."""
        return public_key(self.signer_key).fingerprint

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
    """Write the format's line, a line of JSON, and a signature of both."""
    data = _FORMAT + view.to_json() + b"\n"
    return data + key.sign(data)


def read_view(data: bytes, fingerprint: str) -> View:
    """Read a view back. Raises Malformed unless the key with this fingerprint signed it."""
    if len(data) > limits.VIEW_BYTES:
        raise Malformed(f"larger than {limits.VIEW_BYTES:,} bytes")
    signed = data[:-_SIGNATURE_BYTES]
    if not signed.startswith(_FORMAT):
        raise Malformed("not in a format that this version reads")
    view = View.from_json(signed.removeprefix(_FORMAT))
    if view.signer != fingerprint:
        raise Malformed("it is signed by another key than the appliance's")
    public_key(view.signer_key).verify(data[-_SIGNATURE_BYTES:], signed)
    return view
