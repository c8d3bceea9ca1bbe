"""What the latest cycle found, as the status for the next poll and as log lines and metrics."""

import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import structlog

from keyturn import __version__
from keyturn.agent.clock import Clock
from keyturn.agent.observe import metrics
from keyturn.cloud.aws_address import split_region
from keyturn.cloud.kube_address import KubeAddress
from keyturn.protocol.codes import Code
from keyturn.protocol.policy import ANYWHERE, Policy
from keyturn.protocol.request import TIERS, Tier
from keyturn.protocol.wire import LISTED, Pin, Status, Verdict
from keyturn.rules.decide import Waiting
from keyturn.rules.trust import Trust

_WAITING_FOR = {
    Code.AWAITING_APPROVAL: "approval",
    Code.AWAITING_RELEASE: "release",
    Code.PAUSED: "policy",
    Code.TIER_DENIED: "policy",
    Code.BAD_POLICY: "policy",
    Code.NETWORK_UNENFORCEABLE: "policy",
}

logger = structlog.get_logger()


@dataclass(frozen=True)
class Backlog:
    """The work that has all the consent that it needs, and waits only for the agent."""

    starts: int = 0
    handovers: int = 0
    unjudged: int = 0
    """How many commands a cycle has left for the next ones to judge."""
    waiting_since: float | None = None
    """Since when the oldest of it has waited, on the monotonic clock."""


@dataclass(frozen=True)
class CycleResult:
    """What one cycle read in the vault, and why each command waits."""

    number: int
    trust: Trust | None
    verdicts: Mapping[str, Waiting]
    executing: Sequence[str]
    """The commands that are approved and have no result yet."""


class Findings:
    """The decide thread publishes each cycle's findings here, for the other threads to read."""

    def __init__(
        self,
        vault_address: str,
        store_address: str,
        credentials: Mapping[Tier, list[str]] | None = None,
    ) -> None:
        self._credentials = credentials
        self._vault_context = None
        if vault_address.startswith("k8s://"):
            self._vault_context = KubeAddress.parse(vault_address).context
            vault_address = vault_address.partition("?")[0]
        self._vault_address, self._vault_region = split_region(vault_address)
        self._store_address, self._store_region = split_region(store_address)
        self._published = threading.Condition()
        self._cycles = 0
        self._inbox_version = -1
        self._trust: Trust | None = None
        self._verdicts: Mapping[str, Waiting] = {}
        self._wire_verdicts: dict[str, Verdict] = {}
        self._executing: Sequence[str] = ()
        self._backlog = Backlog()

    def publish(
        self,
        inbox_version: int,
        trust: Trust | None,
        verdicts: Mapping[str, Waiting],
        executing: Sequence[str],
        backlog: Backlog,
    ) -> None:
        """Keep a cycle's findings, and log what has changed. `trust` is None if it was not read."""
        if trust and trust is not self._trust:
            self._note_trust(trust)
        wire_verdicts = self._wire_verdicts
        if verdicts != self._verdicts:
            wire_verdicts = {cmd_id: self._note(cmd_id, each) for cmd_id, each in verdicts.items()}
        with self._published:
            self._cycles += 1
            self._inbox_version = inbox_version
            self._trust = trust
            self._verdicts = verdicts
            self._wire_verdicts = wire_verdicts
            self._executing = executing
            self._backlog = backlog
            self._published.notify_all()

    def latest_cycle(self) -> CycleResult:
        """Return what the latest cycle found."""
        with self._published:
            return CycleResult(self._cycles, self._trust, self._verdicts, self._executing)

    def wait_for_cycle_after(self, number: int) -> int:
        """Wait until a later cycle than this one has ended, and return the latest's number."""
        with self._published:
            self._published.wait_for(lambda: self._cycles > number)
            return self._cycles

    def wait_for(self, inbox_version: int, seconds: float) -> None:
        """Wait, for at most this long, until a cycle has seen this version of the inbox."""
        with self._published:
            self._published.wait_for(lambda: self._inbox_version >= inbox_version, seconds)

    def wait_until_all_are_judged(self, seconds: float) -> None:
        """Wait, for at most this long, until a cycle leaves no command for later."""
        with self._published:
            self._published.wait_for(lambda: not self._backlog.unjudged, seconds)

    def status(self, features: list[str] | None = None) -> Status:
        """Make the status that a poll carries."""
        with self._published:
            trust = self._trust
            verdicts = list(self._wire_verdicts.values())
        pins = trust.pins if trust else {}
        policy = trust.policy if trust else None
        kinds = self._credentials or {}
        allowed: dict[str, list[str]] = {
            tier: kinds[tier] for tier in kinds if not policy or policy.allows(tier)
        }
        return Status(
            version=__version__,
            vault=self._vault_address,
            store=self._store_address,
            pins=[Pin(name=name, fingerprint=key.fingerprint) for name, key in pins.items()],
            grants=trust.switched_on() if trust else [],
            quorum={tier: policy.quorum_for(tier) for tier in TIERS} if policy else None,
            verdicts=verdicts,
            features=features,
            credentials=allowed if kinds else None,
            network=_network_for_the_wire(policy),
            vault_region=self._vault_region,
            vault_context=self._vault_context,
            store_region=self._store_region,
        )

    def count_waiting(self, waiting_for: str) -> int:
        """Count the commands that wait for one of `metrics.WAITING_FOR`."""
        if waiting_for == "start":
            return self._backlog.starts
        if waiting_for == "handover":
            return self._backlog.handovers
        return sum(_WAITING_FOR.get(each.code) == waiting_for for each in self._verdicts.values())

    def age_of_backlog(self, clock: Clock) -> float:
        """Return for how many seconds the oldest work has waited. It grows if cycles stop too."""
        waiting_since = self._backlog.waiting_since
        return 0.0 if waiting_since is None else clock.monotonic() - waiting_since

    def _note(self, cmd_id: str, waiting: Waiting) -> Verdict:
        """Log and count a verdict if it is new, and return it in the form that a poll carries."""
        before = self._verdicts.get(cmd_id)
        if waiting is before or waiting == before:
            return self._wire_verdicts[cmd_id]
        _note_verdict(cmd_id, waiting, before)
        return _for_the_wire(cmd_id, waiting)

    def _note_trust(self, trust: Trust) -> None:
        metrics.PINNED_KEYS.set(len(trust.pinned))
        metrics.TRUST_PROBLEMS.set(len(trust.problems))
        before = self._trust
        if not before or before.pinned != trust.pinned:
            logger.info("pinned keys", fingerprints=sorted(trust.pinned))
        for name, problem in trust.problems.items():
            if not before or before.problems.get(name) != problem:
                logger.warning("cannot use a vault entry", entry=f"trust/{name}", problem=problem)


def _network_for_the_wire(policy: Policy | None) -> dict[str, str] | None:
    if policy is None or policy.network is None:
        return None
    return {tier: ANYWHERE if policy.reach(tier) == ANYWHERE else LISTED for tier in TIERS}


def _for_the_wire(cmd_id: str, waiting: Waiting) -> Verdict:
    consents = [str(code) for code in waiting.consent_failures]
    return Verdict(cmd_id=cmd_id, code=str(waiting.code), consents=consents)


def _note_verdict(cmd_id: str, waiting: Waiting, before: Waiting | None) -> None:
    consents = sorted({str(code) for code in waiting.consent_failures})
    logger.info("verdict", cmd_id=cmd_id, code=str(waiting.code), consents=consents)
    if not before or before.code != waiting.code:
        metrics.VERDICTS.labels(waiting.code).inc()
    newly_refused = Counter(waiting.consent_failures) - Counter(
        before.consent_failures if before else ()
    )
    for code, count in newly_refused.items():
        metrics.CONSENTS_REFUSED.labels(code).inc(count)
