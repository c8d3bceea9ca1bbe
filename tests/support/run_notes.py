"""The notes of runs, written and read from section 13 alone."""

import json

from tests.support.parties import b64

FORMAT = b"keyturn run note 1\n"


def note_of(appliance, request, output, **fields):
    return {
        "signerKey": b64(appliance.der),
        "cmdId": request["cmdId"],
        "outputSha256": output.sha256,
        "network": None,
        "connections": None,
        "masks": None,
    } | fields


def signed(note, signer):
    data = FORMAT + json.dumps(note).encode() + b"\n"
    return data + signer.key.sign(data)


def read(store, request):
    """A command's note in a directory store, or None if it has none."""
    for path in store.glob(f"output/{request['cmdId']}/*.note"):
        return json.loads(path.read_bytes()[:-64].removeprefix(FORMAT))
    return None
