import json

import pytest

from keyturn.protocol.encoding import Malformed
from keyturn.protocol.policy import read_policy


@pytest.mark.parametrize(
    ("policy", "advice"),
    [
        ({"maxTier": "readonly"}, 'write "ReadOnly"'),
        ({"maxTier": "read-write"}, 'write "ReadWrite"'),
        ({"quorum": {"Admin": 2, "READ_ONLY": 1}}, 'write "ReadOnly"'),
        ({"max_tier": "Admin"}, 'write "maxTier"'),
        ({"pasued": True}, 'write "paused"'),
        ({"qourum": {}}, 'write "quorum"'),
        ({"SECRET": 1}, "paused, maxTier, quorum"),
        ({"paused SECRET": 1}, "paused, maxTier, quorum"),
        ({"maxTier": "SECRET"}, "ReadOnly, ReadWrite, Admin"),
        ({"quorum": {"SECRET": 1}}, "ReadOnly, ReadWrite, Admin"),
        ({"quorum": {"Admin": "SECRET"}}, "integer"),
        (["SECRET"], "not a JSON object"),
        ({"netwrok": {}}, 'write "network"'),
        ({"network": None}, "leave it out"),
        ({"network": ["SECRET:1"]}, "network: .*dictionary"),
        ({"network": {"readonly": []}}, 'write "ReadOnly"'),
        ({"network": {"Admin": "none"}}, r"\[\] for none"),
        ({"network": {"Admin": "SECRET:1"}}, "a list of destinations"),
        ({"network": {"Admin": None}}, "a list of destinations"),
        ({"network": {"Admin": [443]}}, "a list of destinations"),
        ({"network": {"Admin": ["a:1", "SECRET"]}}, "network.Admin: entry 2: .*port"),
        ({"network": {"Admin": ["any"]}}, "entry 1"),
        ({"network": {"Admin": ["a:1"] * 257}}, "more than 256"),
        ({"redact": None}, "leave it out"),
        ({"redact": True}, "redact: not a JSON object"),
        ({"redact": {"builtIn": True}}, 'write "builtin"'),
        ({"redact": {"builtin": "true"}}, "boolean"),
        ({"redact": {"patterns": "SECRET"}}, "list"),
        ({"redact": {"patterns": ["a", "(SECRET"]}}, "redact.patterns.1: not an RE2 pattern"),
        ({"redact": {"patterns": ["a"] * 17}}, "at most 16"),
    ],
)
def test_a_misspelt_policy_is_unreadable_and_the_spelling_is_named(policy, advice):
    with pytest.raises(Malformed, match=advice) as caught:
        read_policy(json.dumps(policy).encode())
    assert "SECRET" not in str(caught.value)


def test_without_network_a_tier_reaches_anything_and_with_it_only_what_it_is_given():
    assert read_policy(b"{}").reach("ReadOnly") == "any"
    network = {"ReadOnly": ["DB.Shop.svc.:5432", "10.8.0.0/16:443"], "Admin": "any"}
    policy = read_policy(json.dumps({"network": network}).encode())
    assert policy.reach("ReadOnly") == ["db.shop.svc:5432", "10.8.0.0/16:443"]
    assert (policy.reach("ReadWrite"), policy.reach("Admin")) == ([], "any")
    assert read_policy(b'{"network": {}}').reach("Admin") == []


def test_redact_has_the_built_in_rules_unless_it_says_otherwise():
    assert read_policy(b"{}").redact is None
    assert read_policy(b'{"redact": {"patterns": ["a+"]}}').redact.builtin
    assert not read_policy(b'{"redact": {"builtin": false}}').redact.builtin
