"""The four promises, checked from the commands' marks, the store and the vendor's own API."""

import base64
import json
import os
import re
from collections import Counter, defaultdict

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from keyturn.audit import verify_bytes
from keyturn.store import open_store
from tests.support.agent import Agent
from tests.support.parties import break_in_chain, sha256, statement_of
from tests.support.server import expect

STATEMENTS = {
    "full": ["commandApproval", "outputIntegrity", "outputApproval"],
    "commands-only": ["commandApproval", "outputIntegrity"],
    "no-consent": [],
}
RUNS = {"exited": [1], "interrupted": [0, 1], "failedToStart": [0], "never approved": [0]}


def check(fleet):
    """Return the figures, or fail an assertion."""
    store = open_store(os.environ["KEYTURN_STORE"])
    log, figures = read_the_one_chain(store), Counter()
    by_command = defaultdict(list)
    for entry in log[1:]:
        by_command[statement_of(entry["statement"])["cmdId"]].append(entry)
    assert by_command.keys() <= fleet.commands.keys()
    for cmd_id, (template, mark) in fleet.commands.items():
        entries = by_command[cmd_id]
        outcome, runs = outcome_of(entries, template), fleet.marks.count(mark)
        assert runs in RUNS[outcome], f"{cmd_id} is {outcome}, and ran {runs} times"
        check_the_record(fleet, cmd_id, [log[0], *entries])
        if template == "full":
            check_released(fleet, cmd_id, entries, whole=outcome == "exited")
        else:
            check_not_released(fleet, cmd_id, store)
        figures[f"{template}: {outcome}, {'ran once' if runs else 'did not run'}"] += 1
    install = fleet.vendor.get(f"/installs/{fleet.install['installId']}")
    assert [appliance["entries"] for appliance in install["appliances"]] == [len(log)]
    check_the_processes(fleet)
    figures.update(f"not started: {reason}" for reason in reasons_not_started(fleet))
    return dict(sorted(figures.items())) | {"entries in one chain": len(log)}


def read_the_one_chain(store):
    names = sorted(store.names("log/"))
    assert len({name.split("/")[1] for name in names}) == 1
    log = [json.loads(b"".join(store.stream(name))) for name in names]
    broken = break_in_chain(log)
    assert broken is None, names[broken]
    return log


def outcome_of(entries, template):
    statements = [statement_of(entry["statement"]) for entry in entries]
    assert [statement["type"] for statement in statements] == STATEMENTS[template], statements
    return statements[1]["outcome"] if statements else "never approved"


def check_the_record(fleet, cmd_id, entries):
    record = fleet.vendor.get(f"/commands/{cmd_id}/record")
    assert record["entries"] == entries, f"the vendor's copy of {cmd_id} differs"
    report = verify_bytes(
        json.dumps(record).encode(),
        cmd_id=cmd_id,
        appliance_key=statement_of(entries[0]["statement"])["signer"],
        customer_keys=[fleet.site.customer.fingerprint],
        strict=True,
    )
    assert report.ok, report


def check_released(fleet, cmd_id, entries, whole):
    sealed = base64.b64decode(entries[1]["sealed"])
    key = base64.b64decode(statement_of(entries[2]["statement"])["outputKey"])
    payloads = AESGCM(key).decrypt(sealed[:12], sealed[12:], cmd_id.encode()).decode()
    streams = []
    for payload in payloads.split("[blob: ")[1:]:
        pattern = r"bucket=(\S+), key=(\S+), size=\d+, sha256=(\w+)\]\n(\S+)"
        bucket, name, digest, url = re.fullmatch(pattern, payload).groups()
        relayed, vendor = bucket == "local", fleet.vendor
        data = vendor.get(f"/blobs/{name}") if relayed else expect(vendor.http.get(url), 200)
        assert sha256(data) == digest, name
        streams.append(data.decode())
    mark = fleet.commands[cmd_id][1]
    printed = [f"{fleet.secrets['full']} {mark}\n", f"{mark} ended\n"]
    assert streams == printed if whole else printed[0].startswith(streams[0]), (cmd_id, streams)


def check_not_released(fleet, cmd_id, store):
    fleet.vendor.post(f"/commands/{cmd_id}/want-output", status=409)
    assert fleet.vendor.get(f"/commands/{cmd_id}/output") == {"links": None}
    # A blob's random folder is in every payload and link that could lead to it.
    folders = {name.split("/")[2] for name in store.names(f"output/{cmd_id}/") if "/std" in name}
    secret = fleet.secrets[fleet.commands[cmd_id][0]]
    for path in filter(os.path.isfile, (fleet.root / "server").rglob("*")):
        held = path.read_bytes()
        assert not any(text.encode() in held for text in (secret, *folders)), (cmd_id, path)


def check_the_processes(fleet):
    for agent in fleet.agents:
        assert agent.wait_until_ready().get("/healthz") == (200, "ok\n")
    for process in fleet.processes:
        assert "Traceback" not in process.log(), process.log()


def reasons_not_started(fleet):
    agents = [process for process in fleet.processes if isinstance(process, Agent)]
    return [event["reason"] for agent in agents for event in agent.events("command not started")]
