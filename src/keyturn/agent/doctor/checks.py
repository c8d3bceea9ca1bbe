"""Checking what the agent needs, without minting a key, writing the log or running a command."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import timedelta

import tenacity
from prometheus_client.parser import text_string_to_metric_families

from keyturn.agent.clock import Clock
from keyturn.agent.disk_space import DiskSpace
from keyturn.agent.doctor.notes import Level, Notes
from keyturn.agent.doctor.outflow import examine_network, examine_redaction
from keyturn.agent.execute.confinement import is_unconfined, open_runner
from keyturn.agent.execute.credentials import Credentials
from keyturn.agent.identity import Identity, read_identity
from keyturn.agent.log.chain import Log
from keyturn.agent.observe.findings import Findings
from keyturn.agent.settings import Settings, load_settings
from keyturn.agent.uplink.control_plane import ControlPlane
from keyturn.errors import KeyturnError, Refused, Unavailable
from keyturn.protocol import limits, names
from keyturn.protocol.model import new_id
from keyturn.protocol.request import TIERS
from keyturn.protocol.wire import Poll
from keyturn.rules.advice import policy_warnings
from keyturn.rules.trust import Trust, read_trust
from keyturn.runner.client.connection import NoRoomToWork
from keyturn.store import StoreUnavailable, open_store
from keyturn.vault import open_vault
from keyturn.web import Client, HttpError

_NOTABLE_SKEW = timedelta(seconds=30)
_STUCK_SECONDS = 900
_PROBE_PIN = names.PINS + "keyturn-doctor"
_PROBE_VIEW = names.VIEWS + "probe"
_NO_COMMAND = "cmd-" + "0" * 32
# As a one-off task, the doctor starts at the same moment as the runner's container.
_retry_briefly = tenacity.retry(
    retry=tenacity.retry_if_exception_type(Unavailable)
    & tenacity.retry_if_not_exception_type(NoRoomToWork),
    wait=tenacity.wait_fixed(0.5),
    stop=tenacity.stop_after_delay(3),
    reraise=True,
)


@dataclass(frozen=True)
class Diagnosis:
    """One thing that a check found."""

    check: str
    level: Level
    message: str


def examine(flags: dict[str, str]) -> Iterator[Diagnosis]:
    """Run every check, and yield what each finds. One that fails stops no other."""
    try:
        doctor = _Doctor(load_settings(flags))
    except KeyturnError as error:
        yield Diagnosis("settings", "fail", str(error))
        return
    yield Diagnosis("settings", "ok", f"install {doctor.settings.install_id}")
    checks: dict[str, Callable[[], Notes]] = {
        "vault": doctor.vault,
        "trust": doctor.trust,
        "store": doctor.store,
        "control plane": doctor.control_plane,
        "clock": doctor.clock,
        "confinement": doctor.confinement,
        "tiers": doctor.tiers,
        "network": doctor.network,
        "redaction": doctor.redaction,
        "kubernetes": doctor.kubernetes,
        "running agent": doctor.running_agent,
    }
    for name, check in checks.items():
        try:
            yield from (Diagnosis(name, level, message) for level, message in check())
        except KeyturnError as error:
            yield Diagnosis(name, "fail", str(error))


class _Doctor:
    """The checks. Each yields notes, or raises a KeyturnError that counts as its failure."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._vault = open_vault(settings.vault, settings.kms_key)
        self._store = open_store(settings.store)
        self._control_plane = ControlPlane(settings)
        self._identity: Identity | None = None
        self._appliance_id: str | None = None
        self._trust: Trust | None = None
        self._network_problem: str | None = "the runner has not answered"

    def vault(self) -> Notes:
        stored = self._vault.read_identity()
        if self.settings.vault.startswith("ssm://") and not self.settings.kms_key:
            yield (
                "warn",
                "KEYTURN_KMS_KEY is not set. An identity that is made without it is under the key "
                "aws/ssm, so any role that may get parameters can read it, as ReadOnlyAccess may. "
                "Name a key of the install's own, or deny the vault in each such role.",
            )
        if stored is None:
            yield "ok", f"{self._vault.address} has no identity yet; the first start makes one"
            return
        self._identity = read_identity(stored, self._vault.address)
        yield "ok", f"{self._vault.address} holds the key {self._identity.key.public.fingerprint}"

    def trust(self) -> Notes:
        entries = self._vault.read_trust()
        trust = read_trust(entries)
        self._trust = trust
        if trust.pins:
            yield "ok", f"pinned: {', '.join(trust.pins)}"
        else:
            yield "warn", "no key is pinned, so nothing can run. Run `keyturn key pin`."
        for name, problem in trust.problems.items():
            level: Level = "fail" if name == names.POLICY else "warn"
            yield level, f"trust/{name} cannot be used: {problem}. Write it again, or delete it."
        if trust.policy:
            yield from (("warn", each) for each in policy_warnings(trust.policy, len(trust.pinned)))
        if trust.policy and trust.policy.paused:
            yield "warn", "the policy is paused, so nothing runs. `keyturn resume` ends that."
        if _PROBE_PIN not in entries and self._can_write_a_pin():
            advice = "Let the agent's user or role only read trust/, and write it as another."
            yield "warn", f"the agent can write trust/, so it could pin a key itself. {advice}"

    def store(self) -> Notes:
        space = self._store.disk_space()
        if space:
            yield from _check_store_room(DiskSpace(*space))
        self._store.probe()
        name = names.WORKERS + new_id("worker")
        value = secrets.token_bytes(16)
        self._store.create(name, value)
        found = self._store.read(name, len(value))
        self._store.delete(name)
        if found != value:
            raise StoreUnavailable("it does not give back what was written. Use another store.")
        yield "ok", f"{self._store.address} can be written, read and tidied"
        yield from self._check_view()
        if self._identity:
            log = Log(self._store, self._identity.key, self.settings.install_id)
            log.read_forward()
            yield "ok", f"the log verifies; its length is {log.length:,}"
            self._appliance_id = log.appliance_id if log.length else None

    def control_plane(self) -> Notes:
        # As an appliance that it has never met, so that a running agent's status is left alone.
        status = Findings(self._vault.address, self._store.address).status()
        try:
            with closing(self._control_plane) as plane:
                poll = Poll(appliance_id=new_id("appl"), cursor=0, wait=0, status=status)
                current = plane.poll(poll).current_appliance_id
        except HttpError as error:
            advice = "Check KEYTURN_CONTROL_PLANE, KEYTURN_INSTALL_ID and the install token."
            said = str(error).removesuffix(".")
            raise Unavailable(f"{said}." if "KEYTURN_" in said else f"{said}. {advice}") from None
        yield "ok", f"{self.settings.control_plane} accepts the install token"
        if current and self._appliance_id and current != self._appliance_id:
            raise Refused(
                f"this appliance, {self._appliance_id}, was replaced by {current}, which gets all "
                "new commands. If that was a mistake, ask the vendor to run `keyturn ops install "
                f"use-appliance --appliance-id {self._appliance_id}`."
            )

    def clock(self) -> Notes:
        theirs = self._control_plane.date
        if theirs is None:
            yield "warn", "not checked: the control plane gave no time. Compare `date -u` yourself."
            return
        skew = abs(Clock().now() - theirs)
        apart = f"{skew.total_seconds():,.0f} s from the control plane's"
        if skew <= _NOTABLE_SKEW:
            yield "ok", apart
        else:
            level: Level = "fail" if skew > limits.CLOCK_SKEW else "warn"
            yield level, f"{apart}; at 300 s requests are refused. Set the wrong one by NTP."

    def confinement(self) -> Notes:
        with closing(open_runner(self.settings, quiet=True)) as runner:
            try:
                found = _retry_briefly(runner.describe)()
            except NoRoomToWork as error:
                found = error.confinement
                yield "fail", str(error)
            else:
                yield from _check_work_room(runner.work_space())
            self._network_problem = runner.network_problem()
        used = {"a uid of its own": found.own_uid, "Landlock": found.landlock}
        if is_unconfined(found, self.settings):
            yield "warn", "none: a command can read the agent's key. Run as root or with Landlock."
        elif any(used.values()):
            yield "ok", f"each command gets {' and '.join(filter(used.get, used))}"
        else:
            advice = "Mount nothing of the agent's there. A kernel with Landlock runs several."
            yield "warn", f"only the runner's container, one command at a time. {advice}"

    def tiers(self) -> Notes:
        credentials = Credentials(self.settings)
        trust = self._trust
        policy = trust.policy if trust else None
        if not credentials.configured_tiers:
            yield (
                "warn",
                "no tier has credentials, so a tier's label restricts nothing: a ReadOnly command "
                "can do all that an Admin one can. To tell them apart, set KEYTURN_AWS_ROLES or "
                "KEYTURN_SERVICE_ACCOUNTS.",
            )
        for tier in TIERS:
            sources = {
                "the AWS role": self.settings.aws_roles.get(tier),
                "the ServiceAccount": self.settings.service_accounts.get(tier),
            }
            gets = " and ".join(f"{kind} {name}" for kind, name in sources.items() if name)
            if tier not in credentials.allowed_tiers:
                yield "ok", f"{tier} is refused, since it has no role or ServiceAccount"
            elif policy and not policy.allows(tier):
                yield "ok", f"{tier} is refused, since the policy's maxTier is {policy.max_tier}"
            elif gets:
                try:
                    credentials.mint(tier, _NO_COMMAND, timeout_seconds=1)
                    yield "ok", f"{tier} gets {gets}, whose rights were not checked"
                except Unavailable as error:
                    yield "fail", f"{tier} should get {gets}, but there are {error}"
        if trust and policy:
            needed = ", ".join(f"{policy.quorum_for(tier)} for {tier}" for tier in TIERS)
            yield "ok", f"signatures needed: {needed}. Keys pinned: {len(trust.pinned)}"

    def network(self) -> Notes:
        # The check of trust/ has said why there is no policy.
        if self._trust and self._trust.policy:
            yield from examine_network(self._trust.policy, self.settings, self._network_problem)

    def redaction(self) -> Notes:
        if self._trust and self._trust.policy:
            yield from examine_redaction(self._trust.policy)

    def kubernetes(self) -> Notes:
        if self.settings.vault.startswith("k8s://") or self.settings.service_accounts:
            from keyturn.agent.doctor.kube import examine_clusters

            yield from examine_clusters(self.settings)

    def running_agent(self) -> Notes:
        """Ask the agent at KEYTURN_LISTEN whether its work moves. If none is there, say nothing."""
        host, port = self.settings.listen_address
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)  # noqa: S104
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        age = _read_metric(url, "keyturn_oldest_pending_work_seconds") if port else None
        if age is None:
            return
        if age >= _STUCK_SECONDS:
            raise Unavailable(
                f"at {url}, work that has its consent has not moved for {age:,.0f} s. If long "
                "commands fill every slot, raise KEYTURN_WORKERS. Otherwise mend what the other "
                "checks or the agent's log name, or restart the agent."
            )
        yield "ok", f"at {url}, the oldest work that waits for it is {age:,.0f} s old"

    def _check_view(self) -> Notes:
        try:
            self._store.write(_PROBE_VIEW, b"`keyturn agent doctor` wrote this")
        except StoreUnavailable as error:
            yield (
                "warn",
                f"{error} The agent works without view/, but `keyturn status`, `pending` and the "
                "confirmation of a stop need it. On ECS, update the stack to the current template.",
            )
        else:
            with suppress(StoreUnavailable):  # The agent needs no right to delete there.
                self._store.delete(_PROBE_VIEW)

    def _can_write_a_pin(self) -> bool:
        try:
            self._vault.write_trust(_PROBE_PIN, b"not a key: `keyturn agent doctor` wrote this")
        except Unavailable:
            return False
        with suppress(Unavailable):
            self._vault.delete_trust(_PROBE_PIN)
        return True


def _check_store_room(space: DiskSpace) -> Notes:
    advice = "Withhold output that is not needed, lower KEYTURN_RETENTION_DAYS, or enlarge it."
    if not space.has_room_for_a_command:
        yield "fail", f"it is full ({space}), so no command starts. {advice}"
    elif space.nearly_full:
        yield "warn", f"it is nearly full ({space}). {advice}"


def _check_work_room(work_space: tuple[int, int] | None) -> Notes:
    space = DiskSpace(*work_space) if work_space else None
    if space and space.nearly_full:
        yield "warn", f"the work directory is nearly full ({space}). Free or enlarge /var/tmp."


def _read_metric(url: str, name: str) -> float | None:
    """Return a gauge of the agent at this URL, or None if nothing there serves it."""
    with suppress(KeyturnError, ValueError), Client(url, allow_http=True) as client:
        text = client.call("GET", "/metrics", limit=limits.MIB, timeout=3).decode()
        for family in text_string_to_metric_families(text):
            if family.name == name and family.samples:
                return family.samples[0].value
    return None
