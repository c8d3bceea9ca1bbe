"""Whom a command is said to wait for, and the filters on the list."""

import pytest

from tests.support.parties import Customer, statement_of
from tests.support.server import status, verdict


def wait_of(site, request):
    shown = site.view(request)
    (listed,) = site.plane.get("/commands", name=request["name"], **site.names)["items"]
    assert listed == shown
    wait = shown["wait"]
    return wait["on"], " ".join(wait["reasons"])


def report(site, request, code, *consents, pins=None, quorum=1, grants=()):
    pins = [site.customer] if pins is None else pins
    reported = status(pins, grants, [verdict(request, code, *consents)] if code else [])
    site.poll(status=reported | {"quorum": {"ReadOnly": quorum}})


def test_a_command_waits_for_each_party_in_turn_and_then_for_no_one(site):
    request = site.create()
    report(site, request, "awaiting-approval")
    assert wait_of(site, request) == (
        "customer",
        "Waiting for the customer to approve the command.",
    )
    site.consent(request, site.customer.approve(request))
    on, reasons = wait_of(site, request)
    assert (on, "has signed" in reasons) == ("agent", True)
    site.start(request)
    assert wait_of(site, request) == ("agent", "The command is running.")
    output = site.finish(request)
    on, reasons = wait_of(site, request)
    assert (on, "release the output" in reasons) == ("customer", True)
    site.release(request, output)
    assert "hand it over" in wait_of(site, request)[1]
    site.upload(output)
    assert "wait" not in site.view(request)


def test_a_dead_agent_does_not_pass_for_a_slow_customer(site):
    request = site.create()
    report(site, request, "awaiting-approval")
    site.fall_silent()
    (install,) = site.plane.get("/installs", **site.names)["items"]
    on, reasons = wait_of(site, request)
    assert (on, f"silent since {install['silentSince']}" in reasons) == ("agent", True)
    created = site.plane.post("/commands", site.names | {"command": "true"}, 201)
    assert install["silentSince"] in created["warnings"][0]


def test_no_pin_is_called_out_unless_the_vault_could_not_be_read(site):
    request = site.create()
    report(site, request, "awaiting-approval", pins=[])
    assert "no pinned key" in wait_of(site, request)[1]
    assert site.plane.get(f"/installs/{site.id}")["pinnedKeys"] == 0
    report(site, request, "vault-unavailable", pins=[])
    on, reasons = wait_of(site, request)
    assert (on, "no pinned key" in reasons) == ("agent", False)


def test_only_pinned_keys_count_and_each_once_whether_by_decision_or_grant(site):
    request, second = site.create(), Customer()
    grant = second.grant(request)
    pins = [site.customer, second]
    report(site, request, "awaiting-approval", pins=pins, quorum=3)
    for consent in (site.customer.approve(request), site.customer.approve(request, reason="again")):
        site.consent(request, consent)
    site.consent(request, Customer().approve(request))
    site.consent(request, grant)
    assert "1 of 3 signatures is in. That takes more keys" in wait_of(site, request)[1]
    on = [statement_of(grant)["grantId"]]
    report(site, request, "awaiting-approval", pins=pins, quorum=3, grants=on)
    wait = site.view(request)["wait"]
    assert (wait["on"], wait["signatures"], wait["signaturesNeeded"]) == ("customer", 2, 3)


@pytest.mark.parametrize(
    ("code", "consents", "on"),
    [
        ("paused", (), "customer"),
        ("awaiting-approval", ("clock-skew",), "customer"),
        ("store-unavailable", (), "agent"),
        ("wrong-appliance", (), "vendor"),
    ],
)
def test_a_signed_command_waits_for_whoever_can_lift_the_agents_objection(site, code, consents, on):
    request = site.create()
    site.consent(request, site.customer.approve(request))
    report(site, request, code, *consents)
    assert wait_of(site, request)[0] == on


def test_the_list_is_filtered_by_state(site):
    waiting, running, cancelled = (site.create() for _ in range(3))
    site.start(running)
    site.cancel(cancelled)
    found = site.plane.get("/commands", state=["Submitted", "Cancelled"], **site.names)["items"]
    assert [each["cmdId"] for each in found] == [cancelled["cmdId"], waiting["cmdId"]]
    assert "state" in site.plane.get("/commands", 400, state="Done")["detail"]
