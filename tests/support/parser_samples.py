"""One command's story. Its bytes are the same in every run, so that a failing input replays."""

from datetime import UTC, datetime
from random import Random
from types import SimpleNamespace
from unittest import mock

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from tests.support import parties
from tests.support.parties import b64

NOW = datetime(2026, 1, 31, 9, 30, tzinfo=UTC)
_bytes = Random(1).randbytes
_secrets = SimpleNamespace(token_bytes=_bytes, token_hex=lambda size: _bytes(size).hex())

with mock.patch.multiple(parties, secrets=_secrets, now=lambda: NOW):
    CUSTOMER = parties.Customer(Ed25519PrivateKey.from_private_bytes(_bytes(32)))
    APPLIANCE = parties.Appliance(key=Ed25519PrivateKey.from_private_bytes(_bytes(32)))
    TEMPLATE = parties.template(variables={"A": parties.variable("a+")}, dataAccess=["logs"])
    REQUEST = parties.request(APPLIANCE.id, TEMPLATE, vars={"A": "a"})
    OUTPUT = parties.Output(REQUEST["cmdId"])
    GRANT = CUSTOMER.grant(REQUEST, level="FullyPreApprove", constraints={"A": "a"})
    CONSENTS = [GRANT, CUSTOMER.approve(REQUEST), CUSTOMER.release(REQUEST, OUTPUT.release_sha256)]
    APPROVAL = APPLIANCE.command_approval(REQUEST, GRANT)
    INTEGRITY = APPLIANCE.output_integrity(REQUEST, OUTPUT)
    DISCLOSURE = APPLIANCE.output_approval(REQUEST, OUTPUT, GRANT)

GRANT_ID = parties.statement_of(GRANT)["grantId"]
ITEM = parties.item(REQUEST, GRANT)
REPLY = {"cursor": 1, "next": 1, "last": APPLIANCE.entries[0]["statement"], "commands": [ITEM]}
POLICY = {"paused": False, "maxTier": "Admin", "quorum": {"Admin": 2}}
IDENTITY = {
    "format": 1,
    "privateKey": APPLIANCE.private_pem.decode(),
    "sealingSecret": b64(_bytes(32)),
}
RECORD = parties.record(REQUEST, "Submitted", APPLIANCE.entries[:1])
COMPLETED = RECORD | {"state": "Completed", "entries": APPLIANCE.entries}
VERDICT = {"cmdId": REQUEST["cmdId"], "code": "paused", "consents": ["grant-expired"]}
POLL = {
    "applianceId": APPLIANCE.id,
    "cursor": 0,
    "wait": 5,
    "status": {
        "version": "1",
        "vault": "file:///v",
        "store": "file:///s",
        "pins": [{"name": "a", "fingerprint": CUSTOMER.fingerprint}],
        "grants": [GRANT_ID],
        "verdicts": [VERDICT],
    },
}
PINS = [
    CUSTOMER.pem,
    CUSTOMER.der,
    b64(CUSTOMER.pem).encode(),
    CUSTOMER.pem.decode().encode("utf-16"),
    CUSTOMER.key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH),
    CUSTOMER.private_pem,
    ec.derive_private_key(1, ec.SECP256R1())
    .public_key()
    .public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo),
]
TEMPLATE_FILE = b"""#!/bin/bash
# /// keyturn
# name = "probe"
# tier = "Admin"
# timeout = "1h30m"
# dataAccess = ["logs"]
# [variables.A]
# default = "a"
# pattern = 'a+|[b-d]{2}'
# ///
echo "$VAR_A"
"""
