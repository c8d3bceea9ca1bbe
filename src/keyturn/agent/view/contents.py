"""What goes in the view."""

import math

from keyturn import __version__
from keyturn.agent.clock import Clock
from keyturn.agent.execute.pool import Pool
from keyturn.agent.log.chain import Log
from keyturn.agent.observe.findings import CycleResult
from keyturn.agent.observe.health import Health
from keyturn.agent.settings import Settings
from keyturn.agent.uplink.inbox import Inbox
from keyturn.agent.view.commands import OpenCommands
from keyturn.protocol import limits
from keyturn.protocol.envelope import open_consent
from keyturn.protocol.keys import PublicKey
from keyturn.protocol.policy import POLICY_FIELDS
from keyturn.protocol.questions import Question
from keyturn.protocol.request import TIERS, Tier
from keyturn.protocol.statements import PreApproval
from keyturn.protocol.view import (
    Answer,
    KnownGrant,
    TierAccess,
    View,
)
from keyturn.rules.advice import in_force
from keyturn.rules.trust import Trust

# A cycle makes three calls to AWS, so one write in six intervals adds at most an eighteenth.
_INTERVALS_BETWEEN_WRITES = 6
_LEAST_SECONDS_BETWEEN_WRITES = 10
_GRANTS_BYTES = 128 * limits.KIB
# For the format's line, the signature, and the digits of `omitted`.
_FRAME_BYTES = 256


class Contents:
    """Makes the view from what the other parts know. Only the view's thread calls it."""

    def __init__(
        self,
        settings: Settings,
        vault_address: str,
        key: PublicKey,
        allowed_tiers: frozenset[Tier],
        commands: OpenCommands,
        inbox: Inbox,
        log: Log,
        pool: Pool,
        health: Health,
        clock: Clock,
    ) -> None:
        self._settings = settings
        self._vault_address = vault_address
        self._key = key
        self._allowed_tiers = allowed_tiers
        self._commands = commands
        self._inbox = inbox
        self._log = log
        self._pool = pool
        self._health = health
        self._clock = clock
        # By digest. A grant comes only with an open command, and is listed for longer than that.
        self._grants: dict[str, KnownGrant] = {}

    def remember(self, earlier: View) -> None:
        """Take over what this appliance's last view had found."""
        if earlier.appliance_id == self._log.appliance_id:
            self._commands.remember(earlier.commands)
            self._grants = {open_consent(each.envelope).digest: each for each in earlier.grants}

    def make(self, cycle: CycleResult, answered: list[Question]) -> View:
        """Make the view after a cycle."""
        settings = self._settings
        between_writes = _INTERVALS_BETWEEN_WRITES * settings.interval
        if cycle.trust:
            self._update_grants(cycle.trust)
        view = View(
            install_id=self._log.install_id,
            appliance_id=self._log.appliance_id,
            signer_key=self._key.text,
            worker=self._log.worker,
            version=__version__,
            written_at=self._clock.now(),
            rewritten_every_seconds=math.ceil(max(between_writes, _LEAST_SECONDS_BETWEEN_WRITES)),
            interval_seconds=math.ceil(settings.interval),
            stopped=False,
            control_plane=settings.control_plane,
            vault=self._vault_address,
            problems=self._health.why_unhealthy() + self._health.what_fails(),
            trust=in_force(cycle.trust) if cycle.trust else None,
            tiers={tier: self._access(tier) for tier in TIERS},
            confinement=self._confinement(),
            policy_fields=list(POLICY_FIELDS),
            network_problem=self._pool.network_problem(),
            commands=[],
            omitted=0,
            running=list(cycle.executing[: limits.OPEN_COMMANDS]),
            grants=list(self._grants.values()),
            answers=[
                Answer(nonce=question.nonce, knows_subject=self._knows(question.subject, cycle))
                for question in answered
            ],
        )
        room = limits.VIEW_BYTES - _FRAME_BYTES - len(view.to_json())
        commands, omitted = self._commands.collect(cycle, room)
        return view.model_copy(update={"commands": commands, "omitted": omitted})

    def _access(self, tier: Tier) -> TierAccess:
        return TierAccess(
            allowed=tier in self._allowed_tiers,
            aws_role=self._settings.aws_roles.get(tier),
            service_account=self._settings.service_accounts.get(tier),
        )

    def _confinement(self) -> list[str] | None:
        found = self._pool.confinement
        if found is None:
            return None
        means = {
            "a uid of its own": found.own_uid,
            "Landlock": found.landlock,
            "a separate runner": self._settings.runner is not None,
        }
        return [name for name, is_used in means.items() if is_used]

    def _knows(self, id_: str, cycle: CycleResult) -> bool:
        """Say whether an id is this appliance's. The control plane can offer it any other."""
        if id_.startswith("cmd-"):
            offer = self._inbox.current(id_)
            request = offer.request if offer else None
            is_ours = request and request.command.appliance_id == self._log.appliance_id
            return bool(is_ours or self._log.history.find(id_))
        pinned = cycle.trust.pinned if cycle.trust else frozenset()
        offered = (
            each.statement for offer in self._inbox.offers() for each in offer.consents if each
        )
        is_offered = any(
            isinstance(each, PreApproval)
            and (each.grant_id, each.appliance_id) == (id_, self._log.appliance_id)
            and each.signer in pinned
            for each in offered
        )
        return is_offered or self._log.history.runs[id_] > 0

    def _update_grants(self, trust: Trust) -> None:
        """Keep the terms of as many grants as fit, of those that are on and have not run."""
        unused = {digest for id_, digest in trust.grants.items() if not self._log.history.runs[id_]}
        grants = {digest: grant for digest, grant in self._grants.items() if digest in unused}
        for offer in self._inbox.offers() if unused - grants.keys() else ():
            for consent in offer.consents:
                if consent and consent.digest in unused and offer.request:
                    grant = consent.statement
                    template_sha256 = offer.request.template_sha256
                    if isinstance(grant, PreApproval) and grant.template_sha256 == template_sha256:
                        tier = offer.request.command.template.tier
                        grants[consent.digest] = KnownGrant(envelope=consent.envelope, tier=tier)
        self._grants = {}
        room = _GRANTS_BYTES
        for digest, known in grants.items():
            room -= len(known.to_json())
            if room >= 0:
                self._grants[digest] = known
