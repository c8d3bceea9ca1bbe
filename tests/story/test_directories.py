"""Every party for real, on the directory vault and store."""

import base64
import json
import re
import secrets
import shutil
from contextlib import ExitStack

import pytest

from tests.support.kms import ARN
from tests.support.parties import Customer
from tests.support.processes import wait_for
from tests.support.world import INSTALL_FLAGS, World


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with ExitStack() as cleanup:
        world = World(tmp_path_factory.mktemp("world"), cleanup)
        world.start_agent()
        world.run("key", "new")
        world.fingerprint = re.search(r"sha256:\w+", world.run("key", "pin").out)[0]
        yield world


def encodings(secret):
    """As it is, as hex, and in base64 at each of its three alignments."""
    shifted = (base64.b64encode(secret[start:])[:-4] for start in range(3))
    return [secret, secret.hex().encode(), *shifted]


def seen_by_the_vendor(world):
    """All traffic, the database, blobs and log, with every run of base64 also decoded, twice."""
    files = [*world.server_folder.rglob("*"), world.root / "server.log"]
    layers = [b"\n".join([*world.tap.flows, *(f.read_bytes() for f in files if f.is_file())])]
    for _ in range(2):
        runs = re.findall(rb"(?:[A-Za-z0-9+/]{4}){8,}", layers[-1])
        layers.append(b"\n".join(map(base64.b64decode, runs)))
    return b"\n".join(layers)


def test_no_byte_of_output_reaches_the_control_plane_before_its_release(world):
    out, err = (secrets.token_hex(24).encode() for _ in range(2))
    for name, secret in (("out", out), ("err", err)):
        (world.marks.path / name).write_bytes(secret)
        (world.marks.path / name).chmod(0o644)
    link = world.create("secret", "--command", f"cd {world.marks.path}; cat out; cat err >&2")
    world.run("approve", link, stdin=b"y\n")
    world.wait_for_verdict(link, "awaiting-release")
    assert out.decode() in world.run("review", link).out
    assert "not released" in world.command("retrieve", "secret", status=1).err

    cmd_id = world.view(link)["record"]["cmdId"]
    (review_file,) = (p for p in (world.root / "store/output" / cmd_id).iterdir() if p.is_file())
    # The blobs' digests and their random folder would confirm a guess.
    folder, *digests = re.findall(
        rb"(?<=/)[0-9a-f]{32}(?=/stdout,)|[0-9a-f]{64}", review_file.read_bytes()
    )
    telltales = [out, err, folder, *digests]
    seen = seen_by_the_vendor(world)
    assert b"outputIntegrity" in seen
    assert not [form for secret in telltales for form in encodings(secret) if form in seen]

    world.run("release", link, "--yes")
    retrieved = world.command("retrieve", "secret", "--wait")
    assert (retrieved.stdout, err in retrieved.stderr) == (out, True)
    seen = seen_by_the_vendor(world)
    assert all(secret in seen for secret in telltales)

    appliance = world.json("ops", "install", "show", *INSTALL_FLAGS)["fingerprint"]
    script = "ops command audit verify --appName shop --commandName secret --strict"
    keys = ("--appliance-key", appliance, "--customer-key", world.fingerprint)
    first, *rest = world.run(*script.split(), *keys).out.splitlines()
    assert appliance in first
    for statement in ("commandApproval", "outputIntegrity", "outputApproval"):
        assert any(line.startswith(f"[OK] {statement}") for line in rest)


def test_keys_in_an_ssh_agent_and_in_kms_approve_and_release(world, ssh_agent, kms):
    ssh_agent.add(Customer().key)
    in_ssh, in_kms = ("--key", "ssh-agent:"), ("--key", f"awskms:///{ARN}")
    pins = [world.json("key", "pin", *key)["fingerprint"] for key in (in_ssh, in_kms)]
    link = world.create("remote", "--command", "echo signed elsewhere")
    world.run("approve", link, *in_ssh, "--yes")
    world.wait_for_state(link, "AwaitingRelease")
    world.run("release", link, *in_kms, "--yes")
    assert world.command("retrieve", "remote", "--wait").out == "signed elsewhere\n"
    world.command("audit verify", "remote", "--strict", *(f"--customer-key={pin}" for pin in pins))


def test_a_rejected_command_never_runs_and_its_record_verifies(world):
    link = world.create("rejected", "--command", world.marks.leave("rejected"))
    world.run("reject", link, "--yes", "--reason", "not today")
    assert "rejected" in world.command("retrieve", "rejected", "--wait", status=1).err
    assert "not today" in world.command("audit verify", "rejected", "--strict").out
    assert world.marks.count("rejected") == 0


def test_withheld_output_is_deleted_and_its_record_verifies(world):
    link = world.create("withheld", "--command", "echo private")
    world.run("approve", link, "--yes")
    world.wait_for_state(link, "AwaitingRelease")
    world.run("withhold", link, "--yes")
    assert world.command("retrieve", "withheld", "--wait", status=1).out == ""
    world.command("audit verify", "withheld", "--strict")
    folder = world.root / "store/output" / world.view(link)["record"]["cmdId"]
    wait_for(lambda: not folder.exists(), "the output to go")


def test_a_pause_holds_an_approved_command_and_a_cancel_stops_it(world):
    link = world.create("paused", "--command", world.marks.leave("paused") + "sleep 600")
    world.run("pause")
    world.run("approve", link, "--yes")
    world.wait_for_verdict(link, "paused")
    assert world.marks.count("paused") == 0

    world.run("resume")
    wait_for(lambda: world.marks.count("paused"))
    world.command("cancel", "paused")
    world.wait_for_state(link, "AwaitingRelease")
    assert "cancelled" in world.run("review", link).out


def test_a_rebuilt_appliance_breaks_no_old_record(world):
    link = world.create("old", "--command", "true")
    world.run("grant", link, "--yes", "--level", "FullyPreApprove")
    world.command("retrieve", "old", "--wait")
    before = world.json("ops", "install", "show", *INSTALL_FLAGS)

    assert world.agent.stop() == 0
    (world.root / "vault/identity").unlink()
    shutil.rmtree(world.root / "store")
    world.start_agent()
    after = world.json("ops", "install", "show", *INSTALL_FLAGS)
    assert after["opsCmdPubKey"] not in (None, before["opsCmdPubKey"])
    keys = ("--appliance-key", before["fingerprint"], "--output", "json")
    assert json.loads(world.command("audit verify", "old", "--strict", *keys).out)["ok"]
    world.wait_for_verdict(world.create("new", "--command", "true"), "awaiting-approval")
