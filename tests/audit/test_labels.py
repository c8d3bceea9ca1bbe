from keyturn.audit import labels
from keyturn.protocol.log import Entry, open_entry
from tests.support import parties
from tests.support.parties import Appliance, Customer, new_id


def opened(entry):
    return open_entry(Entry.from_value(entry))


def test_only_recent_labels_are_kept_and_others_are_searched_for(monkeypatch):
    monkeypatch.setattr(labels, "REMEMBERED_COMMANDS", 1)
    appliance, recent = Appliance(), labels.RecentLabels()
    old, new = (parties.request(appliance.id, parties.template(), name=name) for name in "ab")
    for request in (old, new):
        appliance.command_approval(request, Customer().approve(request))
    log = [opened(entry) for entry in appliance.entries]
    for logged in log:
        recent.remember(logged)
    assert recent.find(new["cmdId"], []) == ("b", "probe", "ReadOnly")
    assert recent.find(old["cmdId"], []) is None
    assert recent.find(old["cmdId"], reversed(log)).name == "a"
    assert recent.find(new_id("cmd"), log) is None


def test_the_signer_is_the_first_that_was_signed_for_however_consents_are_attached():
    appliance, first, second = Appliance(), Customer(), Customer()
    request = parties.request(appliance.id, parties.template())
    basis = first.approve(request, approver="x" * 201), second.approve(request)
    entry = appliance.command_approval(request, *basis)
    entry["basis"].reverse()
    assert labels.who_consented(opened(entry)) == {
        "approver": "x" * 197 + "...",
        "signer": first.fingerprint,
        "signers": [first.fingerprint, second.fingerprint],
    }
