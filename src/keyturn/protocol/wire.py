"""Section 8: the unsigned bodies between agent and control plane."""

from typing import Annotated

from pydantic import Field, StringConstraints

from keyturn.protocol import limits
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.log import Entry
from keyturn.protocol.model import (
    ApplianceId,
    Base64,
    CmdId,
    Count,
    Fingerprint,
    GrantId,
    Items,
    Message,
    is_none,
)

CodeText = Annotated[str, StringConstraints(pattern="^[a-z0-9-]{1,64}$")]
Label = Annotated[str, StringConstraints(max_length=4096)]
Url = Annotated[str, StringConstraints(pattern=r"^https?://\S+$", max_length=limits.URL_CHARACTERS)]

INTERPRETER_LINE = "interpreter-line"
"""The feature of an agent that obeys a script's `#!` line."""

AWS_ROLE = "aws-role"
SERVICE_ACCOUNT = "service-account"
"""The two kinds of credentials that a tier can get."""

LISTED = "list"
"""The network of a tier that has a network list. The control plane is not told its entries."""


class Verdict(Message):
    """Why nothing was done in this cycle, and the code of each consent that did not count."""

    cmd_id: CmdId
    code: CodeText
    consents: Annotated[list[CodeText], Field(max_length=limits.ITEM_CONSENTS + limits.QUORUM)]


class Pin(Message):
    """A key that the agent found pinned."""

    name: Label
    fingerprint: Fingerprint


class Status(Message):
    """What the agent's latest cycle found, sent with each poll."""

    version: Label
    vault: Label
    store: Label
    pins: Items[Pin]
    grants: Items[GrantId]
    verdicts: Items[Verdict]
    quorum: Annotated[dict[Label, Count], Field(fail_fast=True)] | None = None
    """By tier. None if the policy is not known."""
    features: Items[Label] | None = None
    """What the agent can do that the first release could not, such as `INTERPRETER_LINE`."""
    credentials: Annotated[dict[Label, Items[Label]], Field(fail_fast=True)] | None = Field(
        default=None, exclude_if=is_none
    )
    """The kinds that each allowed tier gets, such as `AWS_ROLE`. Any other tier is refused."""
    network: Annotated[dict[Label, Label], Field(fail_fast=True)] | None = Field(
        default=None, exclude_if=is_none
    )
    """By tier, `LISTED` or `any`. None if the policy has no `network`, or is not known."""
    # What follows the `?` of an address goes apart: the first release's page cannot read it.
    vault_region: Label | None = Field(default=None, exclude_if=is_none)
    vault_context: Label | None = Field(default=None, exclude_if=is_none)
    store_region: Label | None = Field(default=None, exclude_if=is_none)


class Poll(Message):
    """The agent asks for the commands that have changed since `cursor`."""

    appliance_id: ApplianceId
    cursor: Count
    wait: Annotated[int | float, Field(ge=0, le=2**53 - 1)]
    status: Status | None = None


class Item(Message):
    """One command as the control plane offers it to the agent."""

    cmd_id: CmdId
    request: Base64
    consents: list[Envelope]
    cancel: bool
    want_output: bool
    closed: bool


class PollReply(Message):
    """The control plane's answer to a poll."""

    cursor: Count
    next: Count
    last: Envelope | None
    commands: list[Item]
    current_appliance_id: ApplianceId | None = Field(default=None, exclude_if=is_none)
    """The appliance that new commands are addressed to, if that is not the one that polls."""


class LogPush(Message):
    """Entries that the agent sends for the control plane's copy of the log."""

    appliance_id: ApplianceId
    entries: Items[Entry]


class LogReply(Message):
    """How many entries the control plane holds."""

    next: Count


class Links(Message):
    """Fresh presigned URLs for released output in S3."""

    stdout: Url
    stderr: Url
