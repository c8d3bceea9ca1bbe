import random

import pytest

from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.log import Entry, open_entry
from keyturn.rules.checkpoint import read_checkpoint, write_checkpoint
from keyturn.rules.history import History
from tests.support import parties


@pytest.fixture(scope="module")
def log():
    """Forty commands, stopped at random stages, under each kind of consent."""
    appliance, customer, choose = parties.Appliance(), parties.Customer(), random.Random(1).choice
    appliance.cmd_ids = []
    for _ in range(40):
        template = parties.template(tier=choose(["ReadOnly", "Admin"]))
        request = parties.request(appliance.id, template)
        grant = customer.grant(request, level=choose(["CommandsOnly", "FullyPreApprove"]))
        consent = choose([grant, grant, customer.approve(request), customer.reject(request)])
        appliance.cmd_ids.append(request["cmdId"])
        appliance.command_approval(request, consent)
        stages = (
            0 if parties.statement_of(consent).get("decision") == "reject" else choose(range(3))
        )
        output = parties.Output(request["cmdId"])
        if stages:
            appliance.output_integrity(request, output)
        if stages == 2:
            decide = choose([customer.release, customer.withhold])
            appliance.output_approval(request, output, decide(request, output.release_sha256))
    return appliance


def fold(history, entries):
    for entry in entries:
        history.apply(open_entry(Entry.from_value(entry)))
    return history


def test_going_on_from_a_checkpoint_gives_what_the_whole_log_gives(log):
    key, whole = SigningKey(log.key), fold(History(), log.entries)
    assert len({whole.find(cmd_id).state for cmd_id in log.cmd_ids}) == 5
    for length in (1, 20, 41, len(log.entries)):
        data = write_checkpoint(fold(History(), log.entries[:length]), key)
        resumed = fold(read_checkpoint(data, key.public), log.entries[length:])
        assert (resumed.head, resumed.runs) == (whole.head, whole.runs)
        assert list(map(resumed.find, log.cmd_ids)) == list(map(whole.find, log.cmd_ids))
        assert resumed.find(parties.new_id("cmd")) is None


def test_a_checkpoint_that_is_changed_cut_or_anothers_is_refused(log):
    key = SigningKey(log.key)
    data = write_checkpoint(history := fold(History(), log.entries), key)
    another = write_checkpoint(history, SigningKey.generate())
    for bad in (b"", data[:-1], data.replace(b'":1,', b'":0,', 1), another):
        with pytest.raises(Malformed):
            read_checkpoint(bad, key.public)
