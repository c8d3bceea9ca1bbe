"""The other parties, with real signatures, written from the protocol without the product's code.

Everything is plain dicts, so a test can make any field wrong with a keyword argument.
"""

import base64
import hashlib
import json
import secrets
from datetime import UTC, datetime, timedelta

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

INSTALL = "shop-acme"
PAYLOAD_TYPE = "application/vnd.keyturn.v1+json"


def b64(data):
    return base64.b64encode(data).decode()


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def canonical(value):
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()


def new_id(kind):
    return f"{kind}-{secrets.token_hex(16)}"


def now():
    return datetime.now(UTC).replace(microsecond=0)


def stamp(time=None, **shift):
    return ((time or now()) + timedelta(**shift)).strftime("%Y-%m-%dT%H:%M:%SZ")


def pae(payload):
    return f"DSSEv1 31 {PAYLOAD_TYPE} {len(payload)} ".encode() + payload


def statement_of(envelope):
    return json.loads(base64.b64decode(envelope["payload"]))


def digest_of(envelope):
    return sha256(base64.b64decode(envelope["payload"]))


def template(body="echo hi\n", **fields):
    return {
        "name": "probe",
        "description": "A probe.",
        "kind": "script",
        "body": body,
        "timeoutSeconds": 60,
        "tier": "ReadOnly",
        "dataAccess": [],
        "sideEffects": [],
        "variables": {},
    } | fields


def variable(pattern=None, default=None):
    return {"description": "", "default": default, "pattern": pattern}


def request(appliance_id, template, **fields):
    return {
        "type": "command",
        "installId": INSTALL,
        "applianceId": appliance_id,
        "cmdId": new_id("cmd"),
        "name": "check",
        "reason": "a check",
        "requestedBy": "support",
        "createdAt": stamp(),
        "expiresAt": stamp(days=7),
        "vars": {},
        "template": template,
    } | fields


def item(request, *consents, **fields):
    return {
        "cmdId": request["cmdId"],
        "request": b64(canonical(request)),
        "consents": list(consents),
        "cancel": False,
        "wantOutput": False,
        "closed": False,
    } | fields


def record(request, state, entries):
    return {
        "format": 1,
        "cmdId": request["cmdId"],
        "state": state,
        "request": b64(canonical(request)),
        "entries": entries,
    }


def break_signature(envelope):
    envelope["signatures"][0]["sig"] = b64(bytes(64))
    return envelope


def break_in_chain(entries):
    """The place of the first entry whose seq or prev is wrong, or None."""
    previous = None
    for seq, entry in enumerate(entries):
        statement = statement_of(entry["statement"])
        if (statement["seq"], statement["prev"]) != (seq, previous):
            return seq
        previous = digest_of(entry["statement"])
    return None


class Signer:
    def __init__(self, key=None):
        self.key = key or Ed25519PrivateKey.generate()
        spki = serialization.PublicFormat.SubjectPublicKeyInfo
        self.der = self.key.public_key().public_bytes(serialization.Encoding.DER, spki)
        self.pem = self.key.public_key().public_bytes(serialization.Encoding.PEM, spki)
        self.fingerprint = "sha256:" + sha256(self.der)
        self.private_pem = self.key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )

    def sign(self, fields):
        return self.sign_bytes(
            canonical({"signer": self.fingerprint, "signerKey": b64(self.der)} | fields)
        )

    def sign_bytes(self, payload):
        signature = {"keyid": self.fingerprint, "sig": b64(self.key.sign(pae(payload)))}
        return {"payloadType": PAYLOAD_TYPE, "payload": b64(payload), "signatures": [signature]}


class Customer(Signer):
    def approve(self, request, **fields):
        about = {"cmdId": request["cmdId"], "commandSha256": sha256(canonical(request))}
        return self._consent("commandDecision", request, {"decision": "approve"} | about | fields)

    def reject(self, request, **fields):
        return self.approve(request, decision="reject", **fields)

    def release(self, request, release_sha256, **fields):
        about = {"cmdId": request["cmdId"], "releaseSha256": release_sha256}
        return self._consent("outputDecision", request, {"decision": "approve"} | about | fields)

    def withhold(self, request, release_sha256, **fields):
        return self.release(request, release_sha256, decision="reject", **fields)

    def grant(self, request, **fields):
        terms = {
            "grantId": new_id("grant"),
            "templateName": request["template"]["name"],
            "templateSha256": sha256(canonical(request["template"])),
            "level": "CommandsOnly",
            "maxRuns": 100,
            "expiresAt": stamp(days=90),
            "constraints": {},
        }
        return self._consent("preApproval", request, terms | fields)

    def _consent(self, kind, request, fields):
        common = {
            "type": kind,
            "installId": request["installId"],
            "applianceId": request["applianceId"],
            "at": stamp(),
            "approver": "Opérations",
            "reason": "agreed",
        }
        return self.sign(common | fields)


class Output:
    """What one run printed, as blobs, payloads and their seal."""

    def __init__(self, cmd_id, stdout=b"hi\n", stderr=b"", exit_code=0, base="http://127.0.0.1"):
        folder = f"output/{cmd_id}/{secrets.token_hex(16)}"
        self.blobs = {f"{folder}/stdout": stdout, f"{folder}/stderr": stderr}
        self.cmd_id, self.exit_code, self.key = cmd_id, exit_code, secrets.token_bytes(32)
        payloads = (
            f"[blob: bucket=local, key={key}, size={len(data)}, sha256={sha256(data)}]\n"
            f"{base}/v1/blobs/{key}"
            for key, data in self.blobs.items()
        )
        self.seal("".join(payloads).encode())

    def seal(self, joined):
        """Take these payloads, in place of any before."""
        self.joined, self.sha256 = joined, sha256(joined)
        self.release_sha256 = sha256(str(self.exit_code).encode() + joined)
        nonce = secrets.token_bytes(12)
        self.sealed = nonce + AESGCM(self.key).encrypt(nonce, joined, self.cmd_id.encode())


class Appliance(Signer):
    """Writes a log, with no rules of its own. Each method appends an entry and returns it."""

    def __init__(self, install_id=INSTALL, key=None):
        super().__init__(key)
        self.install_id, self.id, self.worker = install_id, new_id("appl"), new_id("worker")
        self.entries = []
        self.append({"type": "applianceKey"})

    def command_approval(self, request, *basis, **fields):
        raw = canonical(request)
        own = {"type": "commandApproval", "commandSha256": sha256(raw)}
        return self.append(
            _approval(request, basis) | own | fields, request=b64(raw), basis=list(basis)
        )

    def output_integrity(self, request, output, **fields):
        own = {
            "type": "outputIntegrity",
            "cmdId": request["cmdId"],
            "executedAt": stamp(),
            "exitCode": output.exit_code,
            "outputSha256": output.sha256,
            "sealedSha256": sha256(output.sealed),
            "outcome": "exited",
            "truncated": False,
        }
        return self.append(own | fields, sealed=b64(output.sealed))

    def output_approval(self, request, output, *basis, **fields):
        common = _approval(request, basis)
        own = {
            "type": "outputApproval",
            "releaseSha256": output.release_sha256,
            "outputKey": b64(output.key) if common["decision"] == "approve" else None,
        }
        return self.append(common | own | fields, basis=list(basis))

    def append(self, fields, **attachments):
        place = {
            "installId": self.install_id,
            "applianceId": self.id,
            "seq": len(self.entries),
            "prev": digest_of(self.entries[-1]["statement"]) if self.entries else None,
            "loggedAt": stamp(),
            "worker": self.worker,
        }
        entry = {
            "statement": self.sign(place | fields),
            "request": None,
            "basis": [],
            "sealed": None,
        }
        self.entries.append(entry | attachments)
        return self.entries[-1]


def _approval(request, basis):
    first = statement_of(basis[0])
    return {
        "cmdId": request["cmdId"],
        "decision": first.get("decision", "approve"),
        "basis": [digest_of(consent) for consent in basis],
    } | {name: first[name] for name in ("at", "approver", "reason")}
