"""The bodies of the vendor's API. A released field keeps its name and its meaning."""

from typing import Annotated, Generic, TypeVar

from pydantic import ConfigDict, Field, StringConstraints

from keyturn.protocol import limits
from keyturn.protocol.model import (
    ApplianceId,
    CmdId,
    Count,
    Digest,
    Fingerprint,
    GrantId,
    InstallId,
    Message,
    Time,
    VariableName,
    is_none,
)
from keyturn.protocol.record import State
from keyturn.protocol.request import Template, Tier
from keyturn.protocol.statements import Level, Outcome
from keyturn.protocol.wire import Links, Pin, Verdict

TEMPLATE_NAME = "[A-Za-z0-9][A-Za-z0-9._-]{0,63}"
IMPORT_TEMPLATES = 100
NAME_CHARACTERS = 200
CUSTOMERS_AT_ONCE = 1000
_DAY = 86_400
MAX_OVERLAP_SECONDS = 90 * _DAY

Name = Annotated[str, StringConstraints(min_length=1, max_length=NAME_CHARACTERS)]
Text = Annotated[str, StringConstraints(max_length=limits.REQUEST_BYTES)]

T = TypeVar("T")


class Page(Message, Generic[T]):
    """Part of a list. Unless `next` is null, pass it as `after` to get more."""

    items: list[T]
    next: str | None = None


class Order(Message):
    """What a vendor sends. A misspelt field is an error, since it could change what is run."""

    model_config = ConfigDict(extra="forbid")


class NewInstall(Order):
    """Asks for an install of one app at one customer."""

    app_name: Name
    customer_name: Name


class InstallView(Message):
    """An install, and what is known of its current appliance."""

    install_id: InstallId
    app_name: str
    customer_name: str
    created_at: Time
    # These four are the current appliance's, and null until one has registered.
    appliance_id: ApplianceId | None
    ops_cmd_pub_key: str | None
    fingerprint: Fingerprint | None
    last_poll_at: Time | None
    version: str | None
    """The agent's, as it last reported."""
    key_changed_at: Time | None
    """When the current key took another's place. Null if it is the install's first."""
    silent_since: Time | None = None
    """The agent's last sign of life, if it has given none for two minutes."""
    pinned_keys: Count | None = None
    """How many keys the agent reports as pinned. Null until it has reported."""
    retired_at: Time | None = None


class CreatedInstall(InstallView):
    """A new install, with the token that is shown only this once."""

    install_token: str
    control_plane: str


class Rotation(Order):
    """Asks for a new install token."""

    overlap_seconds: int = Field(ge=0, le=MAX_OVERLAP_SECONDS)
    """How long the install's earlier tokens go on working, at most."""


class RotatedToken(Message):
    """A new install token, and when the earlier ones stop working."""

    install_id: InstallId
    install_token: str
    earlier_tokens_end_by: Time


class TokenView(Message):
    """A vendor's or an install's token, without its secret."""

    id: str
    """The start of the token's SHA-256."""
    kind: str
    name: str
    read_only: bool
    active: bool
    created_at: Time
    expires_at: Time | None
    revoked_at: Time | None


class AgentStatus(Message):
    """The agent's status without its verdicts, which go with their commands."""

    version: str
    vault: str
    store: str
    pins: list[Pin]
    grants: list[GrantId]
    quorum: dict[str, int] | None = None
    features: list[str] | None = Field(default=None, exclude_if=is_none)
    credentials: dict[str, list[str]] | None = Field(default=None, exclude_if=is_none)
    network: dict[str, str] | None = Field(default=None, exclude_if=is_none)
    vault_region: str | None = Field(default=None, exclude_if=is_none)
    vault_context: str | None = Field(default=None, exclude_if=is_none)
    store_region: str | None = Field(default=None, exclude_if=is_none)

    @property
    def whole_vault(self) -> str:
        """The vault's address with its region or context. Like its parts, it is anyone's text."""
        return _with_query(self.vault, region=self.vault_region, context=self.vault_context)

    @property
    def whole_store(self) -> str:
        """The store's address with its region."""
        return _with_query(self.store, region=self.store_region)


def _with_query(address: str, **options: str | None) -> str:
    # Only these mean something else in a query, and an EKS context is clearer as it is.
    escapes = {ord(char): f"%{ord(char):02X}" for char in "%&"}
    query = "&".join(f"{name}={text.translate(escapes)}" for name, text in options.items() if text)
    return f"{address}?{query}" if query else address


class ApplianceView(Message):
    """An appliance that has registered, and the length of its log."""

    appliance_id: ApplianceId
    key: str
    fingerprint: Fingerprint
    registered_at: Time
    entries: Count
    last_poll_at: Time | None = None


class ChosenAppliance(Order):
    """Asks for new commands to be addressed to one of an install's earlier appliances."""

    appliance_id: ApplianceId


class AppView(Message):
    """An app, which exists as soon as it has an install or a template."""

    name: str


class InstallDetail(InstallView):
    """An install, with its agent's status and its appliances."""

    status: AgentStatus | None
    appliances: list[ApplianceView]
    """Every appliance that the install has had, the current one first."""


class NewTemplates(Order):
    """Templates to import for one app."""

    app_name: Name
    templates: Annotated[list[Template], Field(min_length=1, max_length=IMPORT_TEMPLATES)]


class TemplateVersion(Message):
    """One version of a template, without its script."""

    name: str
    version: int
    template_sha256: Digest
    description: str
    tier: Tier
    imported_at: Time
    retired_at: Time | None = None


class ImportedTemplate(TemplateVersion):
    """A template's newest version, and whether the import made it or brought it back."""

    changed: bool


class GrantView(Message):
    """The terms of a grant that the control plane holds."""

    grant_id: GrantId
    install_id: InstallId
    template_sha256: Digest
    level: Level
    max_runs: Count
    expires_at: Time
    signer: Fingerprint
    runs_left: Count | None = None
    """By the agent's log, as far as the control plane has it. An older one does not say."""


class TemplateDetail(TemplateVersion):
    """A template, with its versions and the grants on them."""

    template: Template
    versions: list[TemplateVersion]
    pre_approvals: list[GrantView]


class WhatToRun(Order):
    """Give either `template`, which is a name, or `command`, which is bash."""

    app_name: Name
    template: Name | None = None
    command: Text | None = None
    permissions: Tier | None = None
    vars: dict[VariableName, Text] = Field(default_factory=dict, max_length=limits.VARIABLES)
    reason: Text = ""
    approval_seconds: int = Field(default=7 * _DAY, ge=1, le=limits.APPROVAL_WINDOW.days * _DAY)


class NewCommand(WhatToRun):
    """Asks one customer for a command."""

    customer_name: Name
    name: Name | None = None


class NewCommands(WhatToRun):
    """Asks several customers for one command each, all with the same name."""

    customer_names: Annotated[list[Name], Field(min_length=1, max_length=CUSTOMERS_AT_ONCE)]
    name: Name


class Wait(Message):
    """Whom an open command waits for, and why."""

    on: str
    """`customer`, `agent`, or `vendor` if only a new command can help."""
    reasons: list[str]
    """Whole sentences, the most pressing first."""
    silent_since: Time | None
    """The agent's last sign of life, if it has given none for two minutes."""
    pinned_keys: Count | None
    """Null if the agent has not reported its pins."""
    signatures: Count | None
    """How many pinned keys have consented to the next step. Null if that step needs none."""
    signatures_needed: Count | None
    """Null if the agent has not reported its quorum, or the next step needs no signature."""


class CommandView(Message):
    """A command, and how far it has got."""

    cmd_id: CmdId
    name: str
    install_id: InstallId
    app_name: str
    customer_name: str
    template_name: str
    tier: Tier
    requested_by: str
    created_at: Time
    expires_at: Time
    state: State
    cancel: bool
    exit_code: int | None
    outcome: Outcome | None
    verdict: Verdict | None
    want_output: bool
    closed: bool
    """Whether the agent has nothing more to do for it."""
    revision: Count
    """Goes up whenever the command changes."""
    wait: Wait | None = Field(default=None, exclude_if=is_none)
    """Given for an open command by the two routes that read commands."""


class CreatedCommand(CommandView):
    """A command, with a link for the customer that is shown only this once."""

    link: str
    warnings: list[str] = Field(default_factory=list)
    """Why it may not do what the vendor expects."""


class AskedCommand(CreatedCommand):
    """One customer's command, of a request to several."""

    is_new: bool
    """False if an earlier try had made it. `link` is then a further link."""


class NotAsked(Message):
    """A customer who could not be asked, or of whom that is not known."""

    customer_name: str
    reason: str
    may_be_asked: bool = False
    """Whether a reply was lost, so that the command may exist all the same. A retry finds out."""


class AskedCommands(Message):
    """What came of a request to several customers. Each of them is in one of the two lists."""

    commands: list[AskedCommand]
    failed: list[NotAsked]


class OutputView(Message):
    """Where released output can be fetched."""

    links: Links | None
    """The newest links that the agent has sent for output in S3."""
