import pytest

from keyturn.rules.permit import Permit, permit_start
from tests.support.parties import canonical, new_id

GRANT_ID = "grant-" + "1" * 32


@pytest.fixture
def approved(world):
    grant = world.grant(grantId=GRANT_ID, maxRuns=1, expiresAt=world.time(seconds=1))
    world.appliance.command_approval(world.request, grant)
    return world.logged(1)


def test_a_logged_approval_permits_its_request_even_as_a_grants_last_run(world, approved):
    permit = permit_start(approved, False, world.situation())
    assert permit.request.raw == canonical(world.request)


@pytest.mark.parametrize(
    ("code", "change"),
    [
        ("revoked", lambda world: world.revoke(world.request["cmdId"])),
        ("bad-policy", lambda world: world.policy(unknown=1)),
        ("paused", lambda world: world.policy(paused=True)),
        ("tier-denied", lambda world: world.tiers.clear()),
        ("key-not-pinned", lambda world: world.unpin(world.customer)),
        ("grant-revoked", lambda world: world.revoke(GRANT_ID)),
        ("grant-revoked", lambda world: world.trust.pop(f"grants/{GRANT_ID}")),
        ("grant-expired", lambda world: world.wait(seconds=1)),
        ("awaiting-approval", lambda world: world.policy(quorum={"ReadOnly": 2})),
    ],
)
def test_a_change_of_trust_since_the_approval_stops_the_start(world, approved, code, change):
    change(world)
    assert permit_start(approved, False, world.situation()) == code


def test_a_manual_approval_permits_a_start_while_each_of_its_keys_is_pinned(world):
    second = world.pin()
    world.policy(quorum={"ReadOnly": 2})
    world.appliance.command_approval(world.request, world.approval(), world.approval(second))
    assert isinstance(permit_start(world.logged(1), False, world.situation()), Permit)
    world.unpin(second)
    assert permit_start(world.logged(1), False, world.situation()) == "key-not-pinned"


def test_a_cancel_since_the_approval_stops_the_start(world, approved):
    assert permit_start(approved, True, world.situation()) == "cancelled"


def test_an_approval_that_is_not_in_the_log_permits_nothing(world, approved):
    world.appliance.entries.pop()
    assert permit_start(approved, False, world.situation()) == "awaiting-approval"
    world.appliance.command_approval(world.request, world.approval(), worker=new_id("worker"))
    assert permit_start(approved, False, world.situation()) == "awaiting-approval"


def test_a_rejected_command_has_no_permit(world):
    world.appliance.command_approval(world.request, world.approval(decision="reject"))
    assert permit_start(world.logged(1), False, world.situation()) == "awaiting-approval"


def test_a_command_with_a_result_has_no_permit(world):
    world.run()
    assert permit_start(world.logged(1), False, world.situation()) == "awaiting-approval"


def test_nothing_else_makes_a_permit(world, approved):
    with pytest.raises(TypeError, match="only permit_start"):
        Permit(approved.request, world.situation().trust.policy, object())
