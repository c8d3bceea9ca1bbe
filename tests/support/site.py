"""A customer's directory vault and store, written and read by the protocol's names alone."""

import json
import re

from tests.support import parties
from tests.support.parties import Customer, digest_of, sha256, statement_of


class Site:
    def __init__(self, root):
        self.vault, self.store = root / "vault", root / "store"
        self.customer = Customer()
        self.write("pins/first", self.customer.pem)

    def write(self, name, value=b"x"):
        path = self.vault / "trust" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        (staged := self.vault / "staged").write_bytes(value)
        staged.replace(path)

    def delete(self, name):
        (self.vault / "trust" / name).unlink()

    def set_policy(self, **policy):
        self.write("policy", json.dumps(policy).encode())

    def grant(self, request, by=None, **fields):
        """Sign a grant and switch it on."""
        grant = (by or self.customer).grant(request, **fields)
        self.write(f"grants/{statement_of(grant)['grantId']}", digest_of(grant).encode() + b"\n")
        return grant

    def entry_paths(self):
        return sorted(self.store.glob("log/*/*.json"))

    def entries(self):
        return [json.loads(path.read_bytes()) for path in self.entry_paths()]

    def statements(self, kind=None, request=None):
        return [
            statement
            for statement in (statement_of(entry["statement"]) for entry in self.entries())
            if kind in (None, statement["type"])
            and (request is None or statement.get("cmdId") == request["cmdId"])
        ]

    def statement(self, kind, request):
        found = self.statements(kind, request)
        assert len(found) <= 1, f"more than one {kind}"
        return found[0] if found else None

    def request(self, body="echo hi\n", *, values=None, **template):
        appliance_id = statement_of(json.loads(self.entry_paths()[0].read_bytes())["statement"])
        variables = {name: parties.variable() for name in values or {}}
        template = parties.template(body, **{"variables": variables} | template)
        return parties.request(appliance_id["applianceId"], template, vars=values or {})

    def payloads(self, request):
        digest = self.statement("outputIntegrity", request)["outputSha256"]
        joined = (self.store / "output" / request["cmdId"] / digest).read_bytes()
        assert sha256(joined) == digest
        return joined

    def output(self, request):
        """Both streams, each checked against its payload."""
        streams = []
        pattern = r"key=(\S+), size=(\d+), sha256=(\w+)\]"
        for key, size, digest in re.findall(pattern, self.payloads(request).decode()):
            streams.append((self.store / key).read_bytes())
            assert (len(streams[-1]), sha256(streams[-1])) == (int(size), digest)
        return tuple(streams)

    def release_sha256(self, request):
        exit_code = self.statement("outputIntegrity", request)["exitCode"]
        return sha256(str(exit_code).encode() + self.payloads(request))

    def release(self, request, **fields):
        return self.customer.release(request, self.release_sha256(request), **fields)

    def check_chain(self):
        assert parties.break_in_chain(self.entries()) is None
