"""D5 to D9, for a release, and the answer to `wantOutput`."""

import pytest

from keyturn.rules.decide import may_hand_over
from tests.support import parties
from tests.support.parties import new_id

GRANT_ID = "grant-" + "1" * 32
FULL = {"level": "FullyPreApprove", "grantId": GRANT_ID}
WAITS = "awaiting-release"


def test_D8_a_release_needs_a_consent_of_its_own(world):
    approval = world.approval()
    world.run(approval)
    release = world.release()
    assert world.decide_release(approval) == [WAITS]
    assert world.decide_release(approval, "junk", release) == ["approve", release]


def test_D9_a_release_that_does_not_count_has_its_code(world):
    world.run()
    assert world.decide_release(
        "junk",
        world.release(parties.Customer()),
        world.release(installId="other"),
        world.release(applianceId=new_id("appl")),
        world.release(cmdId=new_id("cmd")),
        world.release(releaseSha256=world.output.sha256),
        world.release(at=world.time(minutes=5, seconds=1)),
    ) == [WAITS, "bad-signature", "key-not-pinned", *["wrong-subject"] * 4, "clock-skew"]


def test_D5_withholding_outranks_a_release_a_grant_a_revocation_and_a_pause(world):
    world.run(world.grant(**FULL))
    withhold = world.release(decision="reject", at=world.time(days=1))
    assert world.decide_release(world.release(), withhold) == ["reject", withhold]
    world.revoke(world.request["cmdId"])
    world.policy(paused=True)
    assert world.decide_release(withhold) == ["reject", withhold]


def test_D5_a_late_reject_of_the_command_is_not_a_withholding(world):
    world.run()
    assert world.decide_release(world.approval(decision="reject")) == [WAITS]


def test_D6_D7_hold_a_release_by_the_tier_in_the_log(world):
    world.request = world.new_request("Admin")
    world.run()
    world.request["template"]["tier"] = "ReadOnly"
    world.policy(maxTier="ReadWrite")
    assert world.decide_release(world.release()) == ["tier-denied"]
    world.policy(paused=True)
    assert world.decide_release(world.release()) == ["paused"]
    world.policy(unknown=1)
    assert world.decide_release(world.release()) == ["bad-policy"]
    world.revoke(world.request["cmdId"])
    assert world.decide_release(world.release()) == ["revoked"]


def test_D4_and_the_tiers_credentials_play_no_part_in_a_release(world):
    world.run()
    world.wait(days=60)
    world.tiers.clear()
    assert world.decide_release(world.release())[0] == "approve"


def test_a_full_grant_releases_even_its_last_run_with_no_word_from_the_control_plane(world):
    world.run(grant := world.grant(**FULL, maxRuns=1))
    assert world.decide_release() == ["approve", grant]


def test_no_other_grant_releases(world):
    world.run(grant := world.grant())
    assert world.decide_release(grant, world.grant(**FULL)) == [WAITS]


def test_C2_C5_C6_still_bind_a_full_grant_and_then_release_is_manual(world):
    world.run(world.grant(**FULL, expiresAt=world.time(hours=1)))
    world.wait(hours=1)
    assert world.decide_release() == [WAITS, "grant-expired"]
    world.revoke(GRANT_ID)
    assert world.decide_release() == [WAITS, "grant-revoked"]
    world.unpin(world.customer)
    assert world.decide_release() == [WAITS, "key-not-pinned"]
    release = world.release(world.pin())
    assert world.decide_release(release) == ["approve", release]


def test_D8_a_release_needs_the_quorum_of_today_from_distinct_keys(world):
    world.run(grant := world.grant(**FULL))
    world.policy(quorum={"ReadOnly": 2})
    assert world.decide_release(world.release()) == [WAITS]
    second = world.release(world.pin())
    assert world.decide_release(second) == ["approve", second, grant]


@pytest.mark.parametrize("decision", ["approve", "reject"])
def test_output_is_handed_over_only_if_wanted_released_and_not_revoked(world, decision):
    wanted = world.offer(wantOutput=True)
    assert not may_hand_over(wanted, world.situation())
    world.run()
    assert not may_hand_over(wanted, world.situation())
    world.appliance.output_approval(world.request, world.output, world.release(decision=decision))
    assert may_hand_over(wanted, world.situation()) == (decision == "approve")
    assert not may_hand_over(world.offer(), world.situation())
    world.revoke(world.request["cmdId"])
    assert not may_hand_over(wanted, world.situation())
