"""Views, written and read from section 12 alone."""

import base64
import json

from cryptography.hazmat.primitives.serialization import load_der_public_key

from tests.support.parties import b64, stamp, statement_of

FORMAT = b"keyturn view 1\n"
TIERS = ("ReadOnly", "ReadWrite", "Admin")


def view_of(appliance, **fields):
    """What a healthy agent with nothing to do would say."""
    policy = {"paused": False, "maxTier": "Admin", "quorum": dict.fromkeys(TIERS, 1)}
    return {
        "installId": statement_of(appliance.entries[0]["statement"])["installId"],
        "applianceId": appliance.id,
        "signerKey": b64(appliance.der),
        "worker": "0" * 32,
        "version": "9.9.9",
        "writtenAt": stamp(),
        "rewrittenEverySeconds": 30,
        "intervalSeconds": 0,
        "stopped": False,
        "controlPlane": "http://127.0.0.1:9",
        "vault": "file:///vault",
        "problems": [],
        "trust": {"pins": [], "policy": policy, "warnings": []},
        "tiers": {t: {"allowed": True, "awsRole": None, "serviceAccount": None} for t in TIERS},
        "confinement": ["Landlock"],
        "commands": [],
        "omitted": 0,
        "running": [],
        "grants": [],
        "answers": [],
    } | fields


def listed(request, /, stage="approval", **fields):
    return {
        "cmdId": request["cmdId"],
        "stage": stage,
        "name": request["name"],
        "template": request["template"]["name"],
        "tier": request["template"]["tier"],
        "requestedBy": request["requestedBy"],
        "createdAt": request["createdAt"],
        "expiresAt": request["expiresAt"],
        "signers": [],
    } | fields


def signed(view, signer):
    data = FORMAT + json.dumps(view).encode() + b"\n"
    return data + signer.key.sign(data)


def save(store, appliance, view, signer=None):
    (store / "view").mkdir(exist_ok=True)
    (staged := store / "staged").write_bytes(signed(view, signer or appliance))
    staged.replace(store / "view" / appliance.fingerprint.removeprefix("sha256:"))


def read(store):
    """The one view in a directory store, once its signature is checked. None if there is none."""
    paths = [path for path in store.glob("view/*") if len(path.name) == 64]
    if not paths:
        return None
    (path,) = paths
    data = path.read_bytes()
    view = json.loads(data[:-64].removeprefix(FORMAT))
    key = load_der_public_key(base64.b64decode(view["signerKey"]))
    key.verify(data[-64:], data[:-64])
    return view
