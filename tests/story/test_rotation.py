"""A customer replaces their signing key, with the real control plane and agent."""

import re
from contextlib import ExitStack

import pytest

from tests.support.world import World


@pytest.fixture
def world(tmp_path):
    with ExitStack() as cleanup:
        world = World(tmp_path, cleanup)
        world.start_agent()
        yield world


def pin_new_key(world, name):
    key = ("--key", world.root / f"{name}.pem")
    world.run("key", "new", *key)
    return key, re.search(r"sha256:\w+", world.run("key", "pin", *key, "--name", name).out)[0]


def test_rotation(world):
    job = ("--command", world.marks.leave("job"))
    old, old_fingerprint = pin_new_key(world, "old")
    world.run("grant", world.create("before", *job), *old, "--level", "FullyPreApprove", "--yes")
    world.command("retrieve", "before", "--wait")

    # With both keys pinned, the old key's grant still counts.
    new, new_fingerprint = pin_new_key(world, "new")
    world.create("during", *job)
    world.command("retrieve", "during", "--wait")

    # Without its pin, neither its grant nor a fresh signature does.
    world.run("key", "unpin", "old")
    link = world.create("after", *job)
    world.wait_for_verdict(link, "awaiting-approval", "key-not-pinned")
    assert [(g["status"], g["runsUsed"]) for g in world.json("grants")] == [("key-not-pinned", 2)]
    assert "not pinned" in world.run("approve", link, *old, "--yes").err
    world.wait_for_verdict(link, "awaiting-approval", "key-not-pinned", "key-not-pinned")
    assert world.marks.count("job") == 2

    world.run("approve", link, *new, "--yes")
    world.wait_for_state(link, "AwaitingRelease")
    world.run("release", link, *new, "--yes")
    world.command("retrieve", "after", "--wait")
    assert world.marks.count("job") == 3

    world.command("audit verify", "before", "--strict")
    for name, signer, other in [
        ("before", old_fingerprint, new_fingerprint),
        ("after", new_fingerprint, old_fingerprint),
    ]:
        verify = ("audit verify", name, "--strict", "--customer-key")
        world.command(*verify, signer)
        world.command(*verify, other, "--customer-key", signer)
        assert "[FAIL]" in world.command(*verify, other, status=1).out
