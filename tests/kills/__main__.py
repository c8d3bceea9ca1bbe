"""python -m tests.kills: SIGKILL real processes in the middle of their work, and check the rest.

The seed fixes who is killed and after what pause. What each was doing then is up to the scheduler.
"""

import argparse
import os
import random
import shutil
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from tests.kills.checks import check
from tests.kills.fleet import Fleet
from tests.support import aws
from tests.support.environment import seal_environment, start_outside_pytest
from tests.support.processes import wait_for

BATCH = 10
WORKERS = 4
PATIENCE_SECONDS = 300


def run(fleet, commands, chance):
    kills, earlier = Counter(), []
    for first in range(0, commands, BATCH):
        batch = [fleet.submit("full", chance) for _ in range(min(BATCH, commands - first))]
        if first % (5 * BATCH) == 0:
            fleet.submit("commands-only", chance)
            fleet.submit("no-consent", chance)
        for _ in range(chance.choice([1, 1, 2])):
            time.sleep(chance.uniform(0, 0.5))
            kills[fleet.kill(chance.choice(["agent", "runner", "control plane"]), chance)] += 1
        # Work is always waiting, but never so much that the kills end long before it does.
        wait_until(fleet, earlier, lambda view: view["state"] != "Submitted")
        earlier = batch
    wait_until(fleet, fleet.of("full"), lambda view: view["closed"])
    wait_until(fleet, fleet.of("commands-only"), lambda view: view["state"] == "AwaitingRelease")
    wait_until(fleet, fleet.of("no-consent"), lambda view: view["verdict"])
    kills.pop(None, None)
    return kills


def wait_until(fleet, cmd_ids, reached):
    for cmd_id in cmd_ids:
        path = f"/commands/{cmd_id}"
        wait_for(lambda path=path: reached(fleet.vendor.get(path)), cmd_id, PATIENCE_SECONDS)


def store_settings(kind, root, cleanup):
    if kind == "directory":
        return {"KEYTURN_STORE": (root / "store").as_uri()}
    s3 = start_outside_pytest(aws.seaweed, root, cleanup)
    return s3.env | {"KEYTURN_STORE": f"s3://{s3.bucket}/kills"}


def trial(kind, commands, seed):
    root, began = Path(tempfile.mkdtemp(prefix="keyturn-kills-")), time.monotonic()
    print(f"{kind} store, seed {seed}; a failure leaves its logs in {root}", flush=True)
    with ExitStack() as cleanup:
        seal_environment(root)
        os.environ.update(store_settings(kind, root, cleanup))
        fleet = Fleet(root, cleanup)
        kills = run(fleet, commands, random.Random(seed))
        figures = check(fleet)
        # A dying runner can spoil only the starts that are under way.
        spoilt = {what: n for what, n in figures.items() if what.startswith("not started")}
        assert sum(spoilt.values()) <= WORKERS * kills["runner"], spoilt
    shutil.rmtree(root)
    for what, count in ({f"kills: {who}": n for who, n in sorted(kills.items())} | figures).items():
        print(f"{count:8,}  {what}")
    print(f"passed in {time.monotonic() - began:.0f} s", flush=True)


parser = argparse.ArgumentParser(prog="python -m tests.kills")
parser.add_argument("--store", choices=["directory", "s3"], help="default: one after the other")
parser.add_argument("--commands", type=int, default=500)
parser.add_argument("--seed", type=int, default=0)
given = parser.parse_args()
for store in [given.store] if given.store else ["directory", "s3"]:
    trial(store, given.commands, given.seed)
