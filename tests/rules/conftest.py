"""One install with one open command, on a clock that stands still until a test moves it."""

from datetime import timedelta

import pytest

from keyturn.protocol.log import Entry, open_entry
from keyturn.rules.decide import Waiting, decide_command, decide_release
from keyturn.rules.history import History
from keyturn.rules.offer import read_offer
from keyturn.rules.situation import Situation
from keyturn.rules.trust import read_trust
from tests.support import parties


class World:
    def __init__(self):
        self.now = parties.now()
        self.appliance = parties.Appliance()
        self.trust = {}
        self.tiers = {"ReadOnly", "ReadWrite", "Admin"}
        self.can_enforce_network = True
        self.customer = self.pin()
        self.request = self.new_request()

    def time(self, **shift):
        return parties.stamp(self.now, **shift)

    def wait(self, **shift):
        self.now += timedelta(**shift)

    def new_request(self, tier="ReadOnly", pod="web-1", **fields):
        template = parties.template(tier=tier, variables={"POD": parties.variable()})
        return parties.request(self.appliance.id, template, vars={"POD": pod}, **fields)

    def pin(self):
        customer = parties.Customer()
        self.trust[f"pins/{customer.fingerprint}"] = customer.pem
        return customer

    def unpin(self, customer):
        del self.trust[f"pins/{customer.fingerprint}"]

    def policy(self, **fields):
        self.trust["policy"] = parties.canonical(fields)

    def revoke(self, name):
        self.trust[f"revoked/{name}"] = b""

    def approval(self, by=None, **fields):
        return (by or self.customer).approve(self.request, **fields)

    def grant(self, by=None, **fields):
        """Sign a grant and switch it on."""
        grant = (by or self.customer).grant(self.request, **fields)
        grant_id = parties.statement_of(grant)["grantId"]
        self.trust[f"grants/{grant_id}"] = parties.digest_of(grant).encode()
        return grant

    def run(self, *basis):
        """Log the command's approval and its output."""
        self.output = parties.Output(self.request["cmdId"])
        self.appliance.command_approval(self.request, *basis or [self.approval()])
        self.appliance.output_integrity(self.request, self.output)

    def release(self, by=None, **fields):
        return (by or self.customer).release(self.request, self.output.release_sha256, **fields)

    def logged(self, seq):
        return open_entry(Entry.from_value(self.appliance.entries[seq]))

    def situation(self):
        history = History()
        for seq in range(len(self.appliance.entries)):
            history.apply(self.logged(seq))
        trust, tiers = read_trust(self.trust), frozenset(self.tiers)
        known = (parties.INSTALL, self.appliance.id, history, trust, tiers, self.now)
        return Situation(*known, self.can_enforce_network)

    def offer(self, *consents, **fields):
        return read_offer(parties.item(self.request, *consents) | fields)

    def decide(self, *consents, **fields):
        """[decision, *basis], or [code, *the consents' codes], or None."""
        return _plain(decide_command(self.offer(*consents, **fields), self.situation()))

    def decide_release(self, *consents):
        at = self.situation()
        progress = at.history.awaiting_release(self.request["cmdId"])
        offered = self.offer(*consents).consents
        return _plain(decide_release(progress, self.output.release_sha256, offered, at))


def _plain(result):
    if isinstance(result, Waiting):
        return [result.code, *result.consent_failures]
    return result and [result.decision, *(c.envelope.model_dump() for c in result.basis)]


@pytest.fixture
def world():
    return World()
