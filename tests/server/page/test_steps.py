"""The step that the page shows, as signatures, pins and verdicts come and go."""

import re

import pytest

from tests.support.page import text_of
from tests.support.parties import Customer, statement_of
from tests.support.server import verdict


def shown(reader):
    """The current step, and the heading of what the page asks for. Each look is a fresh load."""
    page = reader.page()
    action = re.search('id="action".*?<h[23]>(.*?)</h', page, re.S)
    return re.search('aria-current="step">(\\w+)', page)[1], text_of(action[1])


def test_no_step_goes_back_from_the_first_key_to_the_end(reader):
    site, request = reader.site, reader.request
    both = [site.customer, Customer()]
    settled = {"pins": both, "quorum": {"ReadOnly": 2}}
    reader.report(pins=[])
    assert shown(reader) == ("Approve", "To sign, first set up a key")
    reader.report(**settled)
    site.consent(request, both[0].approve(request))
    assert shown(reader) == ("Approve", "Approve it")
    site.consent(request, both[1].approve(request))
    restarted, blind = (
        {"pins": []},
        {"pins": [], "verdicts": [verdict(request, "vault-unavailable")]},
    )
    stale = settled | {"verdicts": [verdict(request, "awaiting-approval")]}
    for status in (settled, restarted, blind, stale):
        reader.report(**status)
        assert shown(reader) == ("Approve", "Signed")
    site.start(request)
    assert shown(reader) == ("Run", "To stop it")
    output = site.finish(request)
    assert shown(reader) == ("Release", "Read it, and release it")
    reader.report(pins=[])
    assert shown(reader) == ("Release", "To sign, first set up a key")
    site.release(request, output)
    assert shown(reader)[0] == "Done"


@pytest.mark.parametrize("step", ["Approve", "Release"])
def test_a_pinned_keys_refusal_outlasts_a_reload_and_a_strangers_changes_nothing(reader, step):
    site, request = reader.site, reader.request
    output = site.start(request) or site.finish(request) if step == "Release" else None
    for key, is_in in ((Customer(), False), (site.customer, True)):
        no = key.withhold(request, output.release_sha256) if output else key.reject(request)
        site.consent(request, no)
        assert (shown(reader) == (step, "Your refusal is in")) == is_in


def test_output_that_a_grant_will_release_is_not_offered_for_signing(reader):
    site, request = reader.site, reader.request
    site.consent(request, grant := site.customer.grant(request, level="FullyPreApprove"))
    reader.report(grants=[statement_of(grant)["grantId"]], quorum={"ReadOnly": 1})
    site.push([site.appliance.command_approval(request, grant)])
    site.finish(request)
    assert shown(reader) == ("Release", "Signed")
    assert "waiting for you" not in text_of(reader.page()).partition("To add a signature")[0]
