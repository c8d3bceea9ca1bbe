"""Short-lived credentials for a command's tier. A command never gets the agent's own."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import httpx

from keyturn.agent.errors import CredentialsUnavailable
from keyturn.agent.settings import Settings
from keyturn.cloud.aws_address import split_region
from keyturn.destinations import Destination
from keyturn.errors import KeyturnError
from keyturn.protocol.request import TIERS, Tier
from keyturn.protocol.wire import AWS_ROLE, SERVICE_ACCOUNT

if TYPE_CHECKING:
    from keyturn.cloud.aws import Roles
    from keyturn.cloud.kube import Accounts

# Beyond the command's timeout, for its start and its last seconds.
_MARGIN_SECONDS = 60
_AWS_SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


@dataclass(frozen=True)
class Minted:
    """Credentials as a command gets them: variables, and files below its HOME."""

    env: dict[str, str] = field(default_factory=dict, repr=False)
    files: dict[str, bytes] = field(default_factory=dict, repr=False)
    secrets: list[str] = field(default_factory=list, repr=False)
    """The values in both that redaction masks."""
    destinations: list[str] = field(default_factory=list)
    """Where the command can connect whatever its network list says: its cluster's API server."""


class Credentials:
    """Gets each tier's credentials from STS or Kubernetes."""

    def __init__(self, settings: Settings) -> None:
        self._role_arns = settings.aws_roles
        self._addresses = (settings.vault, settings.store)
        self._account_names = settings.service_accounts
        self.configured_tiers: frozenset[Tier] = frozenset([*self._role_arns, *self._account_names])
        """The tiers that have a role or a ServiceAccount."""
        self.allowed_tiers = self.configured_tiers or frozenset(TIERS)
        """The tiers that may run. With none configured, all do, with no cloud credentials."""

    def kinds(self) -> dict[Tier, list[str]]:
        """Return the kinds of credentials that each allowed tier gets, without their names."""
        sources = {AWS_ROLE: self._role_arns, SERVICE_ACCOUNT: self._account_names}
        return {
            tier: [kind for kind, names in sources.items() if tier in names]
            for tier in TIERS
            if tier in self.allowed_tiers
        }

    def mint(self, tier: Tier, cmd_id: str, timeout_seconds: int) -> Minted:
        """Get credentials for one command. Raises CredentialsUnavailable.

        The cmdId names the AWS session, so CloudTrail ties each call to its approval.
        """
        minted = Minted()
        seconds = timeout_seconds + _MARGIN_SECONDS
        role_arn = self._role_arns.get(tier)
        account = self._account_names.get(tier)
        try:
            if role_arn:
                minted.env.update(self._roles.assume(role_arn, cmd_id, seconds))
                minted.secrets.extend(minted.env[name] for name in _AWS_SECRETS)
            if account:
                namespace, _, name = account.partition("/")
                _add_kubeconfig(minted, self._accounts.kubeconfig(namespace, name, seconds))
        except KeyturnError as error:
            raise CredentialsUnavailable(f"no credentials for {tier}: {error}") from None
        return minted

    # Each cloud's library takes tens of MiB, so it is loaded only if a tier needs it.
    @cached_property
    def _roles(self) -> "Roles":
        from keyturn.cloud.aws import Roles

        in_aws = [each for each in self._addresses if each.startswith(("ssm://", "s3://"))]
        regions = (split_region(address)[1] for address in in_aws)
        return Roles(fallback_region=next(filter(None, regions), None))

    @cached_property
    def _accounts(self) -> "Accounts":
        from keyturn.cloud.kube import Accounts

        return Accounts()


def _add_kubeconfig(minted: Minted, kubeconfig: bytes) -> None:
    minted.files[".kube/config"] = kubeconfig
    fields = json.loads(kubeconfig)
    minted.secrets.append(fields["users"][0]["user"]["token"])
    server = httpx.URL(fields["clusters"][0]["cluster"]["server"])
    host = server.raw_host.decode()
    port = server.port or (80 if server.scheme == "http" else 443)
    # A server that no list could name stays out of a listed command's reach.
    with suppress(ValueError):
        entry = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        minted.destinations.append(str(Destination.parse(entry)))
