"""The real agent against a control plane that does next to nothing."""

import subprocess
import threading
import time
from contextlib import closing

from tests.benchmarks.measure import interleaved, mebibytes, report, spawn_bash, timed
from tests.support.agent import Rig
from tests.support.control_plane import FakeControlPlane
from tests.support.parties import item, statement_of
from tests.support.processes import wait_for

BURST = 200
GIBIBYTE = f"head -c {2**30} /dev/zero"


class Watched(FakeControlPlane):
    def __init__(self):
        super().__init__()
        self.mirrored = threading.Condition()

    def push(self, body):
        reply = super().push(body)
        with self.mirrored:
            self.mirrored.notify_all()
        return reply

    def until_logged(self, items, entries):
        """Milliseconds from the poll's reply until that many more entries are mirrored."""
        (log,) = self.logs.values()
        length, began = len(log) + entries, time.perf_counter()
        self.put(*items)
        with self.mirrored:
            assert self.mirrored.wait_for(lambda: len(log) >= length, 120)
        spent = 1000 * (time.perf_counter() - began)
        self.put(*(each | {"closed": True} for each in items))
        time.sleep(0.05)
        return spent


def latency(rig):
    grant = rig.grant(request := rig.request("true"), level="FullyPreApprove", maxRuns=10**6)

    def run(count):
        items = [item(request | {"cmdId": rig.request()["cmdId"]}, grant) for _ in range(count)]
        return rig.plane.until_logged(items, 3 * count) / count

    interleaved(10, warming=lambda: run(1))
    one = interleaved(60, agent=lambda: run(1), floor=spawn_bash)
    each = interleaved(3, agent=lambda: run(BURST))["agent"]
    for what, spent, most in (("one job", one["agent"], 15), ("each job of a burst", each, 8)):
        spawns = spent / one["floor"]
        figure = f"{spent:.1f} ms, {spawns:.1f} bash spawns"
        report(f"the agent alone, {what}", figure, f"{most} spawns", spawns <= most)


def output(rig):
    def capture():
        request = rig.request(GIBIBYTE)
        spent = rig.plane.until_logged([item(request, rig.customer.approve(request))], 2)
        (blob,) = rig.store.glob(f"output/{request['cmdId']}/*/stdout")
        assert blob.stat().st_size == 2**30
        blob.unlink()
        return spent

    def floor():
        script = f"{GIBIBYTE} | tee {rig.root}/floor | openssl dgst -sha256 >/dev/null"
        spent = timed(subprocess.check_call, ["bash", "-c", script])
        (rig.root / "floor").unlink()
        return spent

    spent = interleaved(5, agent=capture, floor=floor)
    ratio, peak = spent["agent"] / spent["floor"], mebibytes(rig.agents[-1].process.pid, "VmHWM")
    figure = f"{spent['agent'] / 1000:.2f} s, {ratio:.2f} times tee's {spent['floor'] / 1000:.2f} s"
    report("1 GiB of output", figure, "1.5 times", ratio <= 1.5)
    report("  the agent's peak", f"{peak:.0f} MiB", "80 MiB", peak < 80)


def revocation(rig):
    grant = rig.grant(request := rig.request(rig.marks.leave("late")))
    rig.write(f"revoked/{statement_of(grant)['grantId']}")
    rig.plane.put(item(request, grant))
    rig.wait_for_verdict(request, "awaiting-approval", ["grant-revoked"])
    runs = rig.marks.count("late")
    report("a start just after a revocation", f"{runs} runs", "none", runs == 0)

    running = rig.submit(rig.marks.leave() + "sleep 600")
    wait_for(rig.marks.count)
    # The cycle that started it has just ended, so this is close to the worst case.
    rig.write(f"revoked/{running['cmdId']}")
    seconds = timed(wait_for, lambda: rig.agents[-1].events("stopping a command")) / 1000
    report("a running command is stopped after", f"{seconds:.2f} s", "5 s", seconds <= 5)


def main(root, cleanup):
    rig = cleanup.enter_context(closing(Rig(root, Watched())))
    for measure in (revocation, output, latency):
        agent = rig.start(KEYTURN_INTERVAL="5")
        measure(rig)
        agent.stop()
