"""What the benchmarks share: clocks, a process's memory and CPU, and the floor."""

import os
import re
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import median


def timed(action, *arguments):
    """Milliseconds."""
    began = time.perf_counter()
    action(*arguments)
    return 1000 * (time.perf_counter() - began)


def interleaved(rounds, **actions):
    """The median of what each returns. They take turns, so that noise falls on all alike."""
    results = {name: [] for name in actions}
    for _ in range(rounds):
        for name, action in actions.items():
            results[name].append(action())
    return {name: median(values) for name, values in results.items()}


def spawn_bash():
    return timed(subprocess.run, ["/bin/bash", "-c", "true"])


def mebibytes(pid, field="VmRSS"):
    return int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def cpu_seconds(pid):
    """Of its threads that are alive, to the nanosecond."""
    stats = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(stat.read_text().split()[0]) for stat in stats) / 1e9


def cpu_ticks_ms(pid):
    """Of all its threads and reaped children, to the clock tick."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return 1000 * sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def machine_ticks():
    """All of them, and those that the host of this virtual machine gave to others."""
    ticks = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return sum(ticks), ticks[-1]


@contextmanager
def noting_steal(what):
    before = machine_ticks()
    yield
    total, stolen = (now - was for now, was in zip(machine_ticks(), before, strict=True))
    report(f"  CPU time that the host took away during {what}", f"{stolen / total:.0%}")


def children(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for listed in lists for child in listed.read_text().split()]


def report(what, figure, target=None, met=None):
    verdict = f"  [{'met' if met else 'MISSED'}: {target}]" if target else ""
    print(f"{what}: {figure}{verdict}", flush=True)
