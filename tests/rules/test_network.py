"""The network list in the rules, and in the advice."""

import pytest

from keyturn.rules.advice import in_force, unenforceable_warning
from keyturn.rules.permit import permit_start
from keyturn.rules.trust import read_trust


@pytest.mark.parametrize(
    ("network", "waits"),
    [({"ReadOnly": ["a:1"]}, True), ({"Admin": "any"}, True), ({"ReadOnly": "any"}, False)],
)
def test_a_tier_with_a_list_waits_where_it_cannot_be_enforced(world, network, waits):
    world.policy(network=network)
    approval = world.approval()
    assert world.decide(approval)[0] == "approve"
    world.can_enforce_network = False
    assert world.decide(approval)[0] == ("network-unenforceable" if waits else "approve")
    assert world.decide(world.approval(decision="reject"))[0] == "reject"


def test_a_list_that_cannot_be_enforced_holds_up_no_release(world):
    world.run()
    world.policy(network={})
    world.can_enforce_network = False
    assert world.decide_release(world.release())[0] == "approve"


def test_the_permit_has_the_policy_that_was_read_for_the_start(world):
    world.policy(network={"ReadOnly": "any"})
    world.appliance.command_approval(world.request, world.approval())
    world.policy(network={"ReadOnly": ["db:5432"]})
    permit = permit_start(world.logged(1), False, world.situation())
    assert permit.policy.reach("ReadOnly") == ["db:5432"]
    world.can_enforce_network = False
    assert permit_start(world.logged(1), False, world.situation()) == "network-unenforceable"


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ("*.com:443", "anyone can get a name"),
        ("*.co.uk:443", "anyone can get a name"),
        ("*.amazonaws.com:443", "anyone can get a name"),
        ("*.s3.eu-west-1.amazonaws.com:443", "anyone can get a name"),
        ("0.0.0.0/0:443", "public addresses"),
        ("10.0.0.0/7:443", "public addresses"),
        ("[::]/0:443", "public addresses"),
        ("169.254.0.0/16:80", "metadata"),
        ("[fd00::]/8:80", "metadata"),
        ("10.96.0.10:53", "name server"),
        ("s3.eu-west-1.amazonaws.com:443", "every account's buckets"),
        ("logs.s3.eu-west-1.amazonaws.com:443", None),
        ("*.example.com:443", None),
        ("*.svc:443", None),
        ("sts.amazonaws.com:443", None),
        ("10.0.0.0/8:443", None),
        ("203.0.113.0/24:443", None),
    ],
)
def test_a_wide_entry_is_called_out(world, entry, said):
    world.policy(network={"ReadOnly": [entry], "Admin": "any"})
    warnings = in_force(read_trust(world.trust)).warnings
    assert [said in each for each in warnings] == ([True] if said else [])


def test_the_summary_spells_the_list_out_for_every_tier(world):
    world.policy(network={"Admin": "any"}, redact={})
    policy = in_force(read_trust(world.trust)).policy
    assert policy.network == {"ReadOnly": [], "ReadWrite": [], "Admin": "any"}
    assert policy.redact.model_dump() == {"builtin": True, "patterns": []}
    assert "no ReadOnly or ReadWrite command starts: why." in unenforceable_warning(policy, "why")
    assert unenforceable_warning(policy, None) is None
