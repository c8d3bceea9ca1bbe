"""What a connected customer does every day, with a real agent on directories."""

import re
import signal
from contextlib import ExitStack

import pytest

from tests.support.owner import Owner
from tests.support.parties import new_id
from tests.support.processes import wait_for
from tests.support.world import World

CONFIRMED, NOT_CONFIRMED = "Your agent has confirmed", "NOT confirmed"


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with ExitStack() as cleanup:
        world = World(tmp_path_factory.mktemp("world"), cleanup)
        world.start_agent()
        yield world


@pytest.fixture(scope="module")
def owner(world):
    owner = Owner(world.root / "home")
    owner.run("connect", "--store", world.root / "store", "--yes")
    return owner


def test_at_a_terminal_one_command_goes_from_a_choice_to_the_release(world, owner):
    for name in ("other", "wanted"):
        world.create(name, "--command", world.marks.leave(name) + "echo $((6 * 7))-out")
        owner.wait_until_pending(name, "approval")
    number = list(owner.pending()).index("wanted") + 1
    with owner.at_a_terminal("approve", "--wait") as terminal:
        terminal.answer("Which one? [1-2]", number)
        terminal.answer("Let this command run?", "y")
        terminal.answer("Give all of this output to the vendor?", "y")
        shown = terminal.end()
    assert "no credentials, so the label ReadOnly restricts nothing" in shown
    assert "0 of 1 so far; yours makes 1" in shown
    assert shown.index("42-out") < shown.index("Give all of this output")
    assert world.command("retrieve", "wanted", "--wait").out == "42-out\n"

    with owner.at_a_terminal("reject") as terminal:
        terminal.answer("Reject it?", "y")
        assert CONFIRMED in terminal.end()
    assert (world.marks.count("other"), owner.pending()) == (0, {})
    assert "name the command" in owner.run("approve", status=2).err


def test_at_a_terminal_neither_a_no_nor_yes_in_advance_releases(world, owner):
    world.create("declined", "--command", "echo $((6 * 7))-out")
    with owner.at_a_terminal("approve", "declined", "--wait") as terminal:
        terminal.answer("Let this command run?", "y")
        terminal.answer("Give all of this output to the vendor?", "")
        assert "holds no release" in terminal.end()
    world.create("in-advance", "--command", "echo $((6 * 7))-out")
    with owner.at_a_terminal("approve", "in-advance", "--wait", "--yes") as terminal:
        assert "42-out" in terminal.end()
    for name in ("declined", "in-advance"):
        assert owner.wait_until_pending(name, "release")["signers"] == []
        assert CONFIRMED in owner.run("withhold", name, "--yes").out
        assert world.command("retrieve", name, "--wait", status=1).out == ""


def test_a_replaced_link_locks_no_one_out(world, owner):
    link = world.create("relinked", "--command", "echo mine")
    owner.run("approve", link, "--yes")
    world.command("new-link", "relinked")
    assert "give the command's name" in owner.run("release", link, "--yes", status=2).err
    owner.run("release", "relinked", "--wait", "--yes")
    assert world.command("retrieve", "relinked", "--wait").out == "mine\n"


def test_a_revocation_is_confirmed_once_the_command_has_stopped(world, owner):
    link = world.create("long", "--command", world.marks.leave("long") + "sleep 600")
    owner.run("approve", "long", "--yes")
    wait_for(lambda: world.marks.count("long"), "the command to start")
    assert "Still running: long" in owner.run("pause").out
    owner.run("resume")
    assert owner.json("revoke", "long", "--confirm")["confirmed"]
    assert owner.json("status")["running"] == []
    world.wait_for_state(link, "AwaitingRelease")
    assert not (world.root / "vault/trust/questions").exists()


@pytest.mark.parametrize("kind", ["cmd", "grant"])
def test_an_id_that_the_agent_has_never_seen_is_called_out(world, owner, kind):
    said = owner.run("revoke", id_ := new_id(kind), "--confirm", status=1).out
    assert (NOT_CONFIRMED in said, f"never seen {id_}" in said) == (True, True)
    assert (world.root / "vault/trust/revoked" / id_).exists()


def test_a_quorum_is_counted_before_each_signature_and_makes_a_lone_grant_useless(world, owner):
    second = ("--key", world.root / "second.pem")
    owner.run("key", "new", *second)
    fingerprint = owner.json("key", "pin", *second)["fingerprint"]
    assert CONFIRMED in owner.run("policy", "set", "--quorum", "ReadOnly=2", "--yes").out
    world.create("two", "--command", world.marks.leave("two"))
    grant_id = owner.json("grant", "two", "--max-runs", "7", "--yes")["grantId"]
    elsewhere = Owner(world.root / "elsewhere")
    places = ("--vault", world.root / "vault", "--store", world.root / "store")
    (grant,) = wait_for(lambda: [g for g in elsewhere.json("grants", *places) if g["maxRuns"]])
    assert (grant["runsLeft"], "runs nothing by itself" in grant["warning"]) == (7, True)
    assert CONFIRMED in owner.run("revoke", grant_id).out

    assert "still needs 1 more" in owner.run("approve", "two", "--yes").out
    wait_for(lambda: owner.pending()["two"]["signers"], "the first signature")
    assert world.marks.count("two") == 0
    said = owner.run("approve", "two", *second, "--wait", "--yes").out
    assert ("1 of 2 so far; yours makes 2" in said, world.marks.count("two")) == (True, 1)

    assert CONFIRMED in owner.run("key", "unpin", fingerprint, "--confirm").out
    assert "exceeds the 1 pinned" in owner.json("status")["warnings"][-1]
    (world.root / "vault/trust/policy").unlink()
    owner.run("withhold", "two", "--yes")


def test_a_key_that_is_not_pinned_is_refused_without_a_link(world, owner):
    stranger = ("--key", world.root / "stranger.pem")
    owner.run("key", "new", *stranger)
    world.create("strange", "--command", world.marks.leave("strange"))
    assert "pinned" in owner.run("approve", "strange", *stranger, "--yes", status=1).err
    assert (owner.pending()["strange"]["signers"], world.marks.count("strange")) == ([], 0)


def test_connect_saves_nothing_for_a_vault_that_is_not_the_agents(world):
    newcomer = Owner(world.root / "newcomer")
    wrong = ("--store", world.root / "store", "--vault", world.root / "wrong", "--yes")
    assert "not this agent's vault" in newcomer.run("connect", *wrong, status=1).err
    assert not newcomer.config.parent.exists()


def test_connect_at_a_terminal_asks_before_it_makes_or_pins_a_key(world, owner):
    newcomer = Owner(world.root / "careful")
    with newcomer.at_a_terminal("connect", "--store", world.root / "store") as terminal:
        terminal.answer("Make a signing key", "y")
        terminal.answer("assphrase", "")
        terminal.answer("so that your agent obeys it?", "n")
        assert "count only once" in terminal.end()
    assert len(newcomer.json("status")["pins"]) == 1


def test_with_the_vendor_gone_and_then_the_agent_dead(world, owner):
    """This is the last test of its file, since it ends both."""
    world.create("orphan", "--command", "echo still mine")
    owner.run("approve", "orphan", "--wait", "--yes")
    world.server.kill()
    assert "still mine" in owner.run("review", "orphan").out
    assert CONFIRMED in owner.run("revoke", "orphan").out

    world.agent.process.send_signal(signal.SIGKILL)
    said = owner.run("pause").out
    assert re.search(f"{NOT_CONFIRMED}: your agent has (not answered|given no sign)", said)
    assert CONFIRMED not in said
    assert "still mine" in owner.run("review", "orphan").out
