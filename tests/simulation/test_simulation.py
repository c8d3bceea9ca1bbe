"""`python -m tests.simulation SEED` replays a seed that fails here."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.simulation.world import World

# The last two have each kind of backlog.
SEEDS = [*range(30), 49, 99]


def test_every_promise_holds_through_every_kind_of_fault():
    seen = Counter()
    for seed in SEEDS:
        world = World(seed)
        assert (seed, world.run()) == (seed, None)
        seen += world.seen
    faults = {"SIGKILL", "SIGTERM", "clock jump", "vault: stale", "store: write lands late"}
    crashes = {f"store: crash {when} a write" for when in ("before", "after")}
    lies = {f"lie: {lie}" for lie in ("replay", "reorder", "withhold", "alter", "invent")}
    ends = {
        "Completed",
        "OutputRejected",
        "CmdRejected",
        "interrupted",
        "failedToStart",
        "cancelled",
    }
    scenarios = {
        "act on a long vault",
        "disk: write refused",
        "disk: freed by withholding",
        "truncated",
        "reported as replaced",
        "waiting commands",
        "unreleased commands",
    }
    assert faults | crashes | lies | ends | scenarios <= (+seen).keys()


@pytest.mark.parametrize("scenario", ["", "past_vault_entries=40, entries_per_call=4"])
def test_a_seed_replays_exactly_in_another_process(scenario):
    script = (
        "from tests.simulation.scenario import Scenario;"
        f"from tests.simulation.world import World; w = World(6, Scenario({scenario})); w.run();"
        "print(w.kernel.steps, w.kernel.time, w.objects)"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
        )
        for hash_seed in "12"
    )
    assert first == second
    assert b"000000000005.json" in first
