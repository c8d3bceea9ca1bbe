"""Every Prometheus metric. No label holds an id or free text."""

from typing import get_args

import prometheus_client
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from keyturn import __version__
from keyturn.agent.disk_space import DiskSpace
from keyturn.protocol.codes import CONSENT_CODES, Code
from keyturn.protocol.output import STREAMS
from keyturn.protocol.statements import Outcome

CYCLE_RESULTS = ("ok", "vault-unavailable", "store-unavailable", "log-broken")
WATCHED = ("control-plane", "vault", "store", "log", "runner")
WAITING_FOR = ("approval", "release", "policy", "start", "handover")
DEPENDENCIES = (*WATCHED, "credentials")

prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
REGISTRY = CollectorRegistry()
ProcessCollector(namespace="keyturn", registry=REGISTRY)


def _counter(name: str, meaning: str, label: str, values: tuple[str, ...]) -> Counter:
    counter = Counter(name, meaning, [label], registry=REGISTRY)
    # A series that starts at 0 lets an alert see its first increase.
    for value in values:
        counter.labels(value)
    return counter


def _gauge(name: str, meaning: str, *labels: str) -> Gauge:
    return Gauge(name, meaning, labels, registry=REGISTRY)


CYCLES = _counter("keyturn_decide_cycles_total", "Decide cycles.", "result", CYCLE_RESULTS)
CYCLE_SECONDS = Histogram(
    "keyturn_decide_cycle_duration_seconds",
    "How long a decide cycle took.",
    buckets=(0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60),
    registry=REGISTRY,
)
LAST_GOOD_CYCLE = _gauge(
    "keyturn_last_good_cycle_timestamp_seconds", "When a cycle last read everything and finished."
)
VERDICTS = _counter(
    "keyturn_verdicts_total", "Times that a command's verdict became this.", "code", tuple(Code)
)
CONSENTS_REFUSED = _counter(
    "keyturn_consents_refused_total", "Consents found not to count.", "code", CONSENT_CODES
)
COMMANDS = _counter(
    "keyturn_commands_total", "Results that this agent logged.", "outcome", get_args(Outcome)
)
COMMANDS_RUNNING = _gauge("keyturn_commands_running", "Commands that this agent is running.")
OUTPUT_BYTES = _counter("keyturn_output_bytes_total", "Output captured.", "stream", STREAMS)
MIRROR_BACKLOG = _gauge("keyturn_mirror_backlog_entries", "Entries that the control plane lacks.")
ERRORS = _counter("keyturn_errors_total", "Failed calls.", "dependency", DEPENDENCIES)
DEPENDENCY_UP = _gauge("keyturn_dependency_up", "0 while calls to it fail.", "dependency")
PINNED_KEYS = _gauge("keyturn_pinned_keys", "Distinct sound keys that are pinned.")
TRUST_PROBLEMS = _gauge("keyturn_trust_problems", "Pins, or the policy, that cannot be read.")
COMMANDS_WAITING = _gauge("keyturn_commands_waiting", "Open commands that wait.", "waiting_for")
OLDEST_WORK = _gauge(
    "keyturn_oldest_pending_work_seconds", "Age of the oldest work that waits only for the agent."
)
REPLACED = _gauge("keyturn_appliance_replaced", "1 if the control plane addresses another one.")
VIEW_FAILING = _gauge("keyturn_view_failing", "1 while the view cannot be written to the store.")
_DISK_FREE = _gauge("keyturn_disk_free_bytes", "Room in the store or the work directory.", "disk")
_DISK_NEARLY_FULL = _gauge("keyturn_disk_nearly_full", "1 while it is nearly full.", "disk")
_gauge("keyturn_build_info", "Always 1.", "version").labels(__version__).set(1)
for _what in WAITING_FOR:
    COMMANDS_WAITING.labels(_what)


def note_disk(disk: str, space: DiskSpace | None) -> None:
    """Set the metrics of the disk `store` or `work`. One whose room is not known has none."""
    if space:
        _DISK_FREE.labels(disk).set(space.free)
        _DISK_NEARLY_FULL.labels(disk).set(space.nearly_full)
