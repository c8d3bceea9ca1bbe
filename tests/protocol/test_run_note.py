"""Section 13, against notes that are written from the section alone."""

import json

import pytest

from keyturn.protocol import names
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.log import Entry, open_entry
from keyturn.protocol.run_note import read_run_note, write_run_note
from tests.support import parties, run_notes, views

APPLIANCE = parties.Appliance()
REQUEST = parties.request(APPLIANCE.id, parties.template())
OUTPUT = parties.Output(REQUEST["cmdId"])
APPLIANCE.command_approval(REQUEST, parties.Customer().approve(REQUEST))
APPLIANCE.output_integrity(REQUEST, OUTPUT)
INTEGRITY = open_entry(Entry.from_value(APPLIANCE.entries[-1])).statement
NOTE = run_notes.note_of(APPLIANCE, REQUEST, OUTPUT, masks={"jwt": 2})


def test_a_note_is_read_and_written_as_the_section_says():
    note = read_run_note(run_notes.signed(NOTE | {"later": 1}, APPLIANCE), INTEGRITY)
    assert note.masks == {"jwt": 2}
    data = write_run_note(note, SigningKey(APPLIANCE.key))
    APPLIANCE.key.public_key().verify(data[-64:], data[:-64])
    assert json.loads(data[:-64].removeprefix(run_notes.FORMAT)) == NOTE
    assert names.run_note("cmd-1", "ab") == "output/cmd-1/ab.note"


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (run_notes.signed(NOTE | {"cmdId": parties.new_id("cmd")}, APPLIANCE), "another run"),
        (run_notes.signed(NOTE | {"outputSha256": "0" * 64}, APPLIANCE), "another run"),
        (run_notes.signed(NOTE, parties.Appliance()), "signature"),
        (views.signed(NOTE, APPLIANCE), "format"),
    ],
    ids=["command", "output", "key", "view"],
)
def test_nothing_else_passes_for_this_runs_note(data, said):
    with pytest.raises(Malformed, match=said):
        read_run_note(data, INTEGRITY)
