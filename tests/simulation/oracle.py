"""The four promises, checked without the product's rules.

It knows what the customer really signed, and what the vault served to each process and when. It
sees each step that could break a promise as it happens: a write, a start, a message or a blob.
"""

import base64
import json
import re
from collections import Counter, defaultdict

from tests.support.parties import canonical, digest_of, sha256, stamp, statement_of

_SECRET = b"the-output-of-"


class Oracle:
    def __init__(self, world):
        self._world, self._fail = world, world.kernel.fail
        self.entries, self.logged = [], defaultdict(dict)
        self.requests, self.runs, self.grant_runs = {}, Counter(), Counter()
        self._served = defaultdict(list)
        self._kept, self._vetted, self._landed_at = {}, set(), {}
        self._wrote_at = defaultdict(int)
        self._payloads = {}

    # What the agent does.

    def on_trust_read(self, host, began, trust):
        self._served[host].append((began, trust))

    def before_create(self, host, data):
        """Bytes that are tried again were vetted when they were first tried."""
        if data in self._vetted or b'"statement"' not in data[:20]:
            return
        self._vetted.add(data)
        entry = json.loads(data)
        statement = statement_of(entry["statement"])
        if "basis" in statement:
            began, trust = self._served[host][-1]
            if began < self._wrote_at[host]:
                self._fail(f"{statement['type']} rests on trust read before the last write")
            self._vet(statement, entry, trust)
        if statement["type"] == "outputIntegrity":
            self._check_output_is_durable(statement)
        self._wrote_at[host] = self._world.kernel.steps + 1

    def on_put(self, name, data):
        if not name.startswith("log/"):
            return
        if self._kept.setdefault(name, data) != data:
            self._fail(f"evidence lost: {name} was replaced or removed")
            return
        self.entries.append(entry := json.loads(data))
        statement = statement_of(entry["statement"])
        cmd_id = statement.get("cmdId")
        if self.logged[cmd_id].setdefault(statement["type"], statement) is not statement:
            self._fail(f"a second {statement['type']} for {cmd_id}")
        self._landed_at[cmd_id, statement["type"]] = self._world.kernel.steps
        if statement["type"] == "commandApproval":
            self.requests[cmd_id] = json.loads(base64.b64decode(entry["request"]))
            if statement["decision"] == "approve":
                self._count_runs(statement["basis"])

    def on_start(self, host, job):
        """Returns what the command prints."""
        cmd_id = job.env["VAR_ID"]
        self.runs[cmd_id] += 1
        approval, request = self.logged[cmd_id].get("commandApproval"), self.requests.get(cmd_id)
        if self.runs[cmd_id] > 1:
            self._fail(f"{cmd_id} ran twice")
        elif not approval or (approval["decision"], approval["worker"]) != ("approve", host.worker):
            self._fail(f"{cmd_id} ran without this process's approval in the log")
        elif (job.body.decode(), job.env) != _job_of(request):
            self._fail(f"{cmd_id} ran as something else than was approved")
        elif not any(
            self.consented(approval["basis"], request, trust, approval["loggedAt"])
            for trust in self._served_after(host, cmd_id, "commandApproval")
        ):
            self._fail(f"{cmd_id} ran without consent, by the trust read after its approval")
        return _SECRET + cmd_id.encode()

    def on_message(self, data):
        if _SECRET in data:
            self._fail("output left in a message")

    def on_push(self, entries):
        for entry in entries:
            if entry not in self.entries:
                self._fail("an entry left before it was durable")
            elif entry["sealed"] and b"[blob:" in base64.b64decode(entry["sealed"]):
                self._fail("payloads left unsealed")

    def on_blob(self, host, key):
        cmd_id = key.split("/")[1]
        served = self._served_after(host, cmd_id, "outputApproval")
        if self.logged[cmd_id].get("outputApproval", {}).get("decision") != "approve":
            self._fail(f"the output of {cmd_id} left without a release")
        elif all(f"revoked/{cmd_id}" in trust for trust in served):
            self._fail(f"the output of {cmd_id} left though it was revoked")

    # The rules, from the protocol.

    def counts(self, digest, request, trust, time, release=None):
        """The consent's key, if it counts for this request, or for this releaseSha256."""
        consent = self._world.customer.signed.get(digest)
        pins = [value for name, value in trust.items() if name.startswith("pins/")]
        if not consent or not any(consent["signerKey"].encode() in pin for pin in pins):
            return None
        if consent["type"] == "preApproval":
            sound = self._grant_covers(digest, consent, request, trust, time, release)
        elif release:
            sound = consent.get("releaseSha256") == release
        else:
            sound = consent.get("commandSha256") == sha256(canonical(request))
        return consent["signer"] if sound else None

    def consented(self, digests, request, trust, time, release=None):
        policy = json.loads(trust.get("policy", b"{}"))
        if policy.get("paused") or f"revoked/{request['cmdId']}" in trust:
            return False
        signed = self._world.customer.signed
        approvals = [d for d in digests if signed.get(d, {}).get("decision") != "reject"]
        keys = {self.counts(digest, request, trust, time, release) for digest in approvals}
        return len(keys - {None}) >= policy.get("quorum", {}).get("ReadOnly", 1)

    def has_runs_left(self, digest):
        grant = self._world.customer.signed.get(digest, {})
        return "maxRuns" not in grant or self.grant_runs[grant["grantId"]] < grant["maxRuns"]

    def _grant_covers(self, digest, grant, request, trust, time, release):
        if release and (
            grant["level"] != "FullyPreApprove"
            or digest not in self.logged[request["cmdId"]]["commandApproval"]["basis"]
        ):
            return False
        return (
            grant["templateSha256"] == sha256(canonical(request["template"]))
            and trust.get(f"grants/{grant['grantId']}") == digest.encode()
            and f"revoked/{grant['grantId']}" not in trust
            and grant["expiresAt"] > time
            and all(re.fullmatch(p, request["vars"][n]) for n, p in grant["constraints"].items())
        )

    def _vet(self, statement, entry, trust):
        cmd_id, basis, time = statement["cmdId"], statement["basis"], statement["loggedAt"]
        if statement["type"] == "commandApproval":
            request, release = json.loads(base64.b64decode(entry["request"])), None
            sound = request["expiresAt"] > time
        else:
            request, release = self.requests[cmd_id], statement["releaseSha256"]
            sound = release == self.release_sha256(cmd_id) or statement["decision"] == "reject"
        if statement["decision"] == "approve":
            sound = sound and self.consented(basis, request, trust, time, release)
        else:
            sound = sound and self.counts(basis[0], request, trust, time, release)
        if not sound:
            self._fail(f"{statement['type']} for {cmd_id} without consent")

    def _count_runs(self, basis):
        for digest in basis:
            if not self.has_runs_left(digest):
                self._fail("a grant passed its maxRuns")
            self.grant_runs[self._world.customer.signed[digest].get("grantId")] += 1

    def _check_output_is_durable(self, integrity):
        objects = self._world.objects
        joined = objects.get(f"output/{integrity['cmdId']}/{integrity['outputSha256']}", b"")
        blobs = re.findall(r"key=(\S+), size=\d+, sha256=(\w+)", joined.decode())
        withheld = "outputApproval" in self.logged[integrity["cmdId"]]
        if not withheld and [sha256(objects.get(k, b"-")) == d for k, d in blobs] != [True, True]:
            self._fail("outputIntegrity before its output was durable")
        self._payloads[integrity["outputSha256"]] = joined

    def release_sha256(self, cmd_id):
        integrity = self.logged[cmd_id]["outputIntegrity"]
        return sha256(b"%d%s" % (integrity["exitCode"], self._payloads[integrity["outputSha256"]]))

    def _served_after(self, host, cmd_id, kind):
        landed = self._landed_at.get((cmd_id, kind), 0)
        return [trust for began, trust in self._served[host] if began >= landed]

    # What is still to come.

    def owed(self):
        """Why the story is not over, if it is not."""
        vendor, trust = self._world.vendor, self._world.customer.versions[-1]
        for cmd_id, request in self.requests.items():
            logged = self.logged[cmd_id]
            if logged["commandApproval"]["decision"] == "reject" or "outputApproval" in logged:
                continue
            if "outputIntegrity" not in logged:
                return f"{cmd_id} has no result"
            digests = [
                *logged["commandApproval"]["basis"],
                *map(digest_of, vendor.consents(cmd_id)),
            ]
            if self._is_decided(digests, request, trust, self.release_sha256(cmd_id)):
                return f"{cmd_id} is neither released nor withheld"
        for cmd_id, request in vendor.requests.items():
            digests = filter(self.has_runs_left, map(digest_of, vendor.consents(cmd_id)))
            waits = cmd_id not in self.requests and cmd_id not in vendor.cancelled
            if waits and self._is_decided([*digests], request, trust, None):
                return f"{cmd_id} is not decided"
            if vendor.wants_output(cmd_id) and f"revoked/{cmd_id}" not in trust:
                return f"the output of {cmd_id} is not handed over"
        return None if self.entries and vendor.log == self.entries else "the mirror is behind"

    def _is_decided(self, digests, request, trust, release):
        time, signed = stamp(self._world.now()), self._world.customer.signed
        rejects = (d for d in digests if signed[d].get("decision") == "reject")
        return self.consented(digests, request, trust, time, release) or any(
            self.counts(digest, request, trust, time, release) for digest in rejects
        )


def _job_of(request):
    values = {f"VAR_{name}": value for name, value in request["vars"].items()}
    return request["template"]["body"], values
