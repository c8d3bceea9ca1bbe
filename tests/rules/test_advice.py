"""What the customer is told of their vault and of a waiting command. None of it is a ruling."""

import pytest

from keyturn.rules.advice import in_force
from keyturn.rules.decide import decide_command
from keyturn.rules.trust import read_trust


def warnings(world):
    return in_force(read_trust(world.trust)).warnings


def test_a_sound_vault_is_summed_up_with_no_warning(world):
    world.pin()
    world.policy(paused=True, quorum={"Admin": 2})
    found = in_force(read_trust(world.trust))
    assert found.policy.model_dump() == {
        "paused": True,
        "maxTier": "Admin",
        "quorum": {"ReadOnly": 1, "ReadWrite": 1, "Admin": 2},
        "network": None,
        "redact": None,
    }
    assert (len(found.pins), found.warnings) == (2, [])


@pytest.mark.parametrize(
    ("policy", "said"),
    [
        ({"quorum": {"ReadWrite": 2}}, ["Admin needs fewer keys (1) than the lower tier ReadW"]),
        ({"quorum": {"ReadOnly": 2}}, ["ReadWrite needs fewer", "Admin needs fewer"]),
        ({"quorum": {"ReadWrite": 2}, "maxTier": "ReadWrite"}, []),
        ({"quorum": {"Admin": 3}}, ["Admin has a quorum of 3 keys, which exceeds the 2 pinned"]),
        ({"quorum": {"Admin": 3}, "maxTier": "ReadOnly"}, []),
    ],
)
def test_a_quorum_that_is_weaker_above_or_out_of_reach_is_called_out(world, policy, said):
    world.pin()
    world.policy(**policy)
    found = warnings(world)
    assert [text[: len(start)] for text, start in zip(found, said, strict=True)] == said


def test_one_key_under_two_names_counts_once(world):
    world.trust["pins/again"] = world.customer.pem
    world.policy(quorum={"Admin": 2})
    assert "exceeds the 1 pinned" in warnings(world)[0]


def test_an_unreadable_policy_comes_first_among_a_bounded_number_of_problems(world):
    world.trust = {f"pins/{number}": b"no key" for number in range(50)} | {"policy": b"{"}
    first, second, *rest = warnings(world)
    assert ("no key is pinned" in first, "trust/policy cannot" in second) == (True, True)
    assert len(rest) == 18


def test_a_verdict_names_each_key_that_counts_once(world):
    world.policy(quorum={"ReadOnly": 2})
    stranger = world.pin()
    world.unpin(stranger)
    offer = world.offer(world.approval(), world.approval(reason="again"), world.approval(stranger))
    assert decide_command(offer, world.situation()).signers == (world.customer.fingerprint,)


def test_the_history_lists_only_the_commands_that_await_release(world):
    world.appliance.command_approval(world.request, world.approval(decision="reject"))
    world.request = world.new_request()
    world.run()
    (waiting,) = world.situation().history.compact.awaiting_release()
    assert (waiting.cmd_id, waiting.integrity_seq) == (world.request["cmdId"], 3)
