"""A cycle with many commands waiting, and a start with a long log."""

import json
import time
from contextlib import closing

import structlog.testing

from keyturn.agent.identity import load_or_mint
from keyturn.vault import open_vault
from tests.benchmarks.measure import interleaved, mebibytes, report, timed
from tests.support import parties
from tests.support.agent import Rig
from tests.support.processes import wait_for
from tests.support.stepped import Lab


def cycles(root):
    """Each waiting command comes with a grant that does not cover it."""

    def waiting(count):
        lab = Lab(root / f"waiting-{count}")
        worker = lab.worker().settle()
        requests = [lab.request(values={"N": str(n)}) for n in range(count)]
        grant = lab.grant(requests[0], constraints={"N": "[a-z]+"})
        lab.plane.put(*(parties.item(request, grant) for request in requests))
        worker.settle()
        assert len(lab.plane.status["verdicts"]) == count
        return lambda: timed(worker.parts.cycle.run)

    spent = interleaved(30, few=waiting(100), many=waiting(1000))
    growth = spent["many"] / spent["few"]
    report("a cycle, 1,000 waiting", f"{spent['many']:.1f} ms", "50 ms", spent["many"] < 50)
    figure = f"{spent['few']:.1f} ms; ten times the commands take {growth:.1f} times as long"
    report("a cycle, 100 waiting", figure, "linear", growth <= 10)


def write_log(rig, length):
    """By the tests' own appliance, under the agent's key. The control plane has all of it."""
    key = load_or_mint(open_vault(rig.vault.as_uri())).key
    log = parties.Appliance(key=key._key)
    template = parties.template("true")
    grant = rig.customer.grant(
        parties.request(log.id, template), level="FullyPreApprove", maxRuns=length
    )
    while len(log.entries) < length:
        request = parties.request(log.id, template)
        output = parties.Output(request["cmdId"])
        log.command_approval(request, grant)
        log.output_integrity(request, output)
        log.output_approval(request, output, grant)
    (folder := rig.store / "log" / parties.sha256(log.der)).mkdir(parents=True)
    for seq, entry in enumerate(log.entries):
        (folder / f"{seq:012d}.json").write_text(json.dumps(entry))
    rig.plane.logs[log.id] = log.entries


def start(rig):
    """Milliseconds until it is ready."""
    began, agent = time.perf_counter(), rig.launch(KEYTURN_INTERVAL="5")
    wait_for(lambda: agent.get("/readyz")[0] == 200, "the agent", seconds=600)
    spent = 1000 * (time.perf_counter() - began)
    rig.peak = mebibytes(agent.process.pid, "VmHWM")
    agent.stop()
    return spent


def main(root, cleanup):
    with structlog.testing.capture_logs():
        cycles(root)
    short, long = (cleanup.enter_context(closing(Rig(root / name))) for name in ("short", "long"))
    write_log(short, 1000)
    write_log(long, 100_000)
    start(short)
    report("the first start, 100,000 entries and no checkpoint", f"{start(long) / 1000:.0f} s")
    spent = interleaved(7, short=lambda: start(short), long=lambda: start(long))
    ratio = spent["long"] / spent["short"]
    report("a start, 1,000 entries", f"{spent['short']:.0f} ms, {short.peak:.0f} MiB")
    figure = f"{spent['long']:.0f} ms, {long.peak:.0f} MiB; {ratio:.2f} times as long"
    report("a start, 100,000 entries", figure, "1.5 times", ratio <= 1.5)
