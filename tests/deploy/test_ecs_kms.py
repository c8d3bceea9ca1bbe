"""Who may sign with an approver's key in KMS, by a simulator. Tiers have AdministratorAccess."""

import json
import re

from tests.support.iam import Call, simulate
from tests.support.stack import EVERY_TIER, HERE, TEMPLATE, Stack

TIERS = ("ReadOnlyRole", "ReadWriteRole", "AdminRole")
PAGE = (TEMPLATE.parents[2] / "docs" / "keys.md").read_text()
APPROVERS_POLICY, DENY = map(json.loads, re.findall(r"```json\n(.*?)```", PAGE, re.S))
APPROVERS_KEY = APPROVERS_POLICY["Statement"][0]["Resource"]
COMMANDS_KEY = f"arn:aws:kms:{HERE}:key/0b"
STACK = Stack(TierEd25519Keys=f"{COMMANDS_KEY},{COMMANDS_KEY}0", **EVERY_TIER)
ALLOW_ALL = {"Effect": "Allow", "Action": "*", "Resource": "*"}
OPEN_TO_ALL = {"Version": "2012-10-17", "Statement": [ALLOW_ALL | {"Principal": "*"}]}
# Roles outside the stack that follow the page.
APPROVER = json.dumps(APPROVERS_POLICY)
TIER_ELSEWHERE = json.dumps(APPROVERS_POLICY | {"Statement": [ALLOW_ALL, DENY]})


def calls(actions, key=APPROVERS_KEY, spec="ECC_NIST_EDWARDS25519", key_policy=None):
    context = {"kms:KeySpec": spec}
    return [Call(f"kms:{action}", key, context, key_policy) for action in actions.split()]


GUARDED = [
    *calls("Sign CreateGrant PutKeyPolicy ReplicateKey CreateAlias UpdateAlias DeleteAlias"),
    *calls("TagResource UntagResource EnableKey DisableKey ScheduleKeyDeletion"),
    *calls("Sign CreateGrant PutKeyPolicy", key_policy=OPEN_TO_ALL),
]
UNAFFECTED = [
    *calls("DescribeKey GetPublicKey ListGrants Verify"),
    *calls("CreateKey", "*"),
    *calls("Sign CreateGrant UpdateAlias", spec="ECC_NIST_P256"),
    Call("s3:GetObject", "arn:aws:s3:::shop/report"),
]
ALLOWED, DENIED, NOT_ALLOWED = "Allowed", "ExplicitlyDenied", "ImplicitlyDenied"


def check(stack, *claims):
    """Each claim is of whom, which calls, and their verdict."""
    asked = [(who, call, v) for whom, made, v in claims for who in whom for call in made]
    answers = simulate(stack, [(who, call) for who, call, _ in asked])
    found = zip(asked, answers, strict=True)
    assert [f"{who}: {call}: {said}" for (who, call, v), said in found if said != v] == []


def test_only_an_approver_who_is_given_the_key_signs_with_it():
    check(
        Stack(**EVERY_TIER),
        (["TaskRole", *TIERS, TIER_ELSEWHERE], GUARDED, DENIED),
        (["administrator"], GUARDED, ALLOWED),
        ([*TIERS, TIER_ELSEWHERE], UNAFFECTED, ALLOWED),
        (["approver"], calls("Sign"), NOT_ALLOWED),
        ([APPROVER], calls("GetPublicKey Sign"), ALLOWED),
        ([APPROVER], calls("Sign", COMMANDS_KEY), NOT_ALLOWED),
    )


def test_a_key_that_is_named_for_the_tiers_is_theirs_and_no_other_is():
    check(
        STACK,
        (TIERS, calls("Sign PutKeyPolicy", COMMANDS_KEY), ALLOWED),
        (TIERS, GUARDED, DENIED),
        (["TaskRole"], calls("Sign", COMMANDS_KEY, key_policy=OPEN_TO_ALL), DENIED),
    )


def test_a_wildcard_gives_the_tiers_back_every_key():
    stack = Stack(TierEd25519Keys="arn:aws:kms:*:*:key/*", **EVERY_TIER)
    check(stack, (["AdminRole"], GUARDED, ALLOWED))
