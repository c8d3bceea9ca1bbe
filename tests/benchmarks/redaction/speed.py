"""How fast redaction runs and how much memory it takes, on ordinary and on hostile output."""

import json
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from random import Random

from keyturn.redaction import Redactor
from tests.benchmarks.measure import mebibytes, report
from tests.support.redaction import CASES, HARMLESS, KEY, noise, unmarked

MB = 10**6
READ_BYTES = 65536
TARGET = 40
PATTERNS = ["CUST-[0-9]{8}", r"\b\d{3}-\d\d-\d{4}\b", r"[\w.]+@corp\.example", r"(?i)iban \w+"]
LITERALS = [noise(length).encode() for length in (20, 40, 800)]


def log(secret_every=None):
    """Return 8 MB of a service's log. One line in 100 looks like a secret and is none."""
    random, lines = Random(0), []
    for number in range(1, 50_000):
        event = {
            "time": f"2026-01-05T10:{number // 60 % 60:02}:{number % 60:02}Z",
            "level": random.choice(["info", "warn", "error"]),
            "path": f"/v1/{random.choice(['orders', 'users', 'sessions'])}/{number}",
            "trace": random.randbytes(16).hex(),
            "ms": random.randrange(900),
            "msg": random.choice(["request served", "token refreshed", "cache miss for key"]),
        }
        lines.append(json.dumps(event).encode())
        if number % 100 == 0:
            lines.append(random.choice(HARMLESS).encode())
        if secret_every and number % secret_every == 0:
            lines.append(unmarked(random.choice(CASES)[1]))
    return b"\n".join(lines) + b"\n"


def hostile(size):
    """Output that costs the most: what a rule looks for, again and again."""
    units = {
        "names": "password token secret ",
        "secrets": "&pwd=a",
        "secrets that several rules match": " --password=a1 token: b2",
        "stand-ins": " token=$A",
        "tokens": f"hf_{noise(34)} ",
        "programs with no flag": "mysql curl cookie: redis-cli -a x ",
        "keys with no end": f"-----BEGIN {KEY}-----\n{noise(64)}\n",
        "keys with no beginning": f"{noise(64)}\n" * 50 + f".\n-----END {KEY}-----\n",
        "URLs with no host": "a://b:c/",
        "open quotes": 'token=\\"',
        "tags with no end": "<token>a",
    }
    repeated = {name: (unit * (size // len(unit))).encode() for name, unit in units.items()}
    # These lead RE2 through the most states, and so take the most memory.
    random = Random(0)
    cases = [unmarked(case) for _, case in random.choices(CASES, k=size // 20)]
    scraps = [case[random.randrange(len(case)) :][:40] for case in cases]
    return repeated | {"scraps of every rule": b"".join(scraps)}


def run(data, megabytes, start=b"", **options):
    """Return MB for each second of CPU, and the MiB by which the peak memory grew."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, began = mebibytes(os.getpid()), time.process_time()
    redactor, fed = Redactor(**{"builtin": True} | options), 0
    redactor.feed(start)
    while fed < megabytes * MB:
        offset = fed % len(data)
        chunk = data[offset : offset + READ_BYTES]
        redactor.feed(chunk)
        fed += len(chunk)
    redactor.finish()
    return fed / MB / (time.process_time() - began), mebibytes(os.getpid(), "VmHWM") - before


def measure(what, data, megabytes, target=None, **options):
    """Run in a new process, so that compiling the rules and filling RE2's caches count."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        speed, memory = pool.submit(partial(run, data, megabytes, **options)).result()
    verdict = (f"{target} MB/s", speed >= target) if target else ()
    report(what, f"{speed:.2f} MB/s, {memory:.0f} MiB more at the peak", *verdict)


def main():
    sparse = log(secret_every=1000)
    measure("A log", log(), 100, TARGET)
    measure("A log with a secret in 1,000 lines", sparse, 100, TARGET)
    measure(
        "  with 4 patterns, 3 literals", sparse, 100, TARGET, patterns=PATTERNS, literals=LITERALS
    )
    measure("A log with a secret in 10 lines", log(secret_every=10), 30, TARGET)
    measure("Random bytes", Random(0).randbytes(20 * MB), 100, TARGET)
    measure("One line of 350 MB", sparse.replace(b"\n", b" "), 350, TARGET)
    measure("One secret of 350 MB", noise(MB).encode(), 350, TARGET, start=b"TOKEN=")
    # At two sizes, since a cost that grows faster than the output would show as a lower speed.
    for name, data in hostile(2 * MB).items():
        for megabytes in (0.5, 2):
            measure(f"Hostile, {megabytes} MB of {name}", data, megabytes)
    measure("A pattern that matches every byte", b"a" * MB, 0.5, patterns=["a"])
    # Each match reads on to the end of the line, or of the block.
    measure("A pattern that looks far ahead", b"a".ljust(100) * 10_000, 1, patterns=["a(.*z)?"])
