"""A vendor's flags as people type them, against the real control plane."""

import base64
import json
from contextlib import ExitStack
from datetime import datetime, timedelta

from tests.support.processes import wait_for
from tests.support.world import INSTALL_FLAGS, World


def test_a_duration_in_words_and_a_tier_in_any_spelling(tmp_path):
    with ExitStack() as cleanup:
        world = World(tmp_path, cleanup)
        world.start_agent()
        wait_for(lambda: "appl-" in world.run("ops", "install", "list", "--output", "json").out)
        create = ("ops", "command", "create", *INSTALL_FLAGS, "--command", "true", "--output=json")
        for timeout, days, tier in (("2 days", 2, "readonly"), ("1w", 7, "read-only")):
            done = world.run(*create, "--timeout", timeout, "--permissions", tier)
            record = world.view(json.loads(done.out)["link"])["record"]
            request = json.loads(base64.b64decode(record["request"]))
            start, end = (datetime.fromisoformat(request[at]) for at in ("createdAt", "expiresAt"))
            assert (end - start, request["template"]["tier"]) == (timedelta(days), "ReadOnly")
