"""A customer connects once, and then needs no link and no variable. Every party is real."""

import json
import secrets
from contextlib import ExitStack

import pytest

from tests.support.kube import Kube
from tests.support.kube_chart import Release
from tests.support.kube_cluster import account
from tests.support.kubectl_exec import path_with_exec
from tests.support.loopback import serving
from tests.support.owner import Owner
from tests.support.world import World

CONFIRMED, NOT_CONFIRMED = "Your agent has confirmed", "NOT confirmed"


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


def go_from_nothing_to_a_release(world, owner, store):
    assert CONFIRMED in owner.run("connect", "--store", store, "--yes").out
    status = owner.json("status")
    assert (status["alive"], status["paused"], len(status["pins"])) == (True, False, 1)

    world.create("first", "--command", "echo $((6 * 7))-out")
    cmd_id = owner.wait_until_pending("first", "approval")["cmdId"]
    assert "42-out" in owner.run("approve", "first", "--wait", "--yes").out
    owner.wait_until_pending("first", "release")
    assert world.command("retrieve", "first", status=1).out == ""
    owner.run("release", cmd_id, "--yes")
    assert world.command("retrieve", "first", "--wait").out == "42-out\n"

    events = map(json.loads, owner.run("log", "--output", "json").out.splitlines())
    ran = [event["event"] for event in events if event.get("cmdId") == cmd_id]
    assert ran == ["commandApproval", "outputIntegrity", "outputApproval"]


def check_only_the_right_pause_is_confirmed(owner, *wrong_flags, **wrong_env):
    said = owner.run("pause", *wrong_flags, env=wrong_env).out
    assert (NOT_CONFIRMED in said, CONFIRMED in said) == (True, False)
    assert not owner.json("status")["paused"]
    assert CONFIRMED in owner.run("pause", "--confirm").out
    assert owner.json("status")["paused"]


def test_on_directories(tmp_path, cleanup):
    world, owner = World(tmp_path, cleanup), Owner(tmp_path / "home")
    world.start_agent()
    go_from_nothing_to_a_release(world, owner, world.env["KEYTURN_STORE"])
    check_only_the_right_pause_is_confirmed(owner, KEYTURN_VAULT=str(tmp_path / "forgotten"))


def test_on_ssm_and_s3(tmp_path, cleanup, moto, seaweed):
    name = secrets.token_hex(4)
    vault, store = f"ssm:///keyturn/{name}", f"s3://{seaweed.bucket}/{name}?region=eu-west-1"
    places = {"KEYTURN_VAULT": f"{vault}?region=eu-west-1", "KEYTURN_STORE": store}
    world = World(tmp_path, cleanup, **moto.env | seaweed.env | places)
    world.start_agent()
    # The customer's own region is another.
    owner = Owner(tmp_path / "home", **moto.env | seaweed.env)
    go_from_nothing_to_a_release(world, owner, store)
    check_only_the_right_pause_is_confirmed(owner, "--vault", vault)


def test_on_kubernetes_secrets(tmp_path, cleanup, kube):
    """The agent has only what the chart's RBAC allows. Another cluster has the same release."""
    namespace = f"ns-{secrets.token_hex(4)}"
    release = Release(namespace=namespace)
    (tmp_path / "other").mkdir()
    other = Kube(tmp_path / "other")
    cleanup.enter_context(serving(other.server))
    for cluster in (kube, other):
        cluster.apply(release.manifests, namespace)
    address = release.env()["KEYTURN_VAULT"]
    world = World(tmp_path, cleanup, KEYTURN_VAULT=address)
    world.start_agent(**kube.env_of(account(namespace, "keyturn")))
    path = path_with_exec(tmp_path, address, tmp_path / "store")
    owner = Owner(tmp_path / "home", PATH=path, **kube.env)
    go_from_nothing_to_a_release(world, owner, address)
    assert f'vault = "{address}?context=x"' in owner.config.read_text()
    # The stand-in for `kubectl exec` still reaches the agent, as a store in S3 would.
    check_only_the_right_pause_is_confirmed(owner, **other.env)
