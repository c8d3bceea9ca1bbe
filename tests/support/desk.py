"""A customer's desk: a vault, a store with an appliance's log, a key, and a stand-in for a link."""

import base64
import json
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.support import parties
from tests.support.loopback import serving
from tests.support.parties import Appliance, Customer, Output, canonical


class _Link(BaseHTTPRequestHandler):
    def do_GET(self):
        desk = self.server.desk
        status = desk.get_status if self.path == "/support/token/command" else 404
        self._reply(status, desk.reply or json.dumps(desk.view()).encode())

    def do_POST(self):
        desk = self.server.desk
        body = self.rfile.read(int(self.headers["Content-Length"]))
        desk.posted.append(json.loads(body))
        desk.trust_when_posted = desk.trust()
        self._reply(desk.post_status if self.path == "/support/token/consents" else 404, b"")

    def _reply(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Desk:
    def __init__(self, root, port, monkeypatch, cli):
        self.keyturn = cli
        self.vault, self.store, self.key = root / "vault", root / "store", root / "key.pem"
        self.link = f"http://127.0.0.1:{port}/support/token"
        self.appliance, self.customer = Appliance(), Customer()
        self.key.write_bytes(self.customer.private_pem)
        self.put("pins/mine", self.customer.pem)
        self.save_log()
        self.ask()
        # What the vendor says and does. A test changes these to make it lie or fail.
        self.record, self.reply, self.get_status, self.post_status = {}, None, 200, 204
        self.posted, self.trust_when_posted = [], None
        self.config = root / "config/keyturn/config.toml"
        monkeypatch.setenv("XDG_CONFIG_HOME", str(root / "config"))
        monkeypatch.setenv("KEYTURN_VAULT", self.vault.as_uri())
        monkeypatch.setenv("KEYTURN_STORE", self.store.as_uri())
        monkeypatch.setenv("KEYTURN_KEY", str(self.key))

    def refused(self, *arguments, **how):
        """Run a command that must fail, send nothing and change nothing. Return its message."""
        before = self.trust()
        done = self.keyturn(*arguments, **{"status": 1} | how)
        assert (self.posted, self.trust()) == ([], before)
        return done.err

    def ask(self, template=None, **fields):
        self.request = parties.request(self.appliance.id, template or parties.template(), **fields)
        self.cmd_id = self.request["cmdId"]

    def view(self):
        record = parties.record(self.request, "Submitted", self.appliance.entries[:1])
        return {"record": record | self.record, "verdict": None}

    def start(self, consent=None):
        self.appliance.command_approval(
            self.request, consent or self.customer.approve(self.request)
        )
        self.save_log()

    def run(self, *streams, **fields):
        self.start()
        output = Output(self.cmd_id, *streams, **fields)
        for name, data in (output.blobs | {self.review_file(output): output.joined}).items():
            _write(self.store / name, data)
        self.appliance.output_integrity(self.request, output)
        self.save_log()
        return output

    def review_file(self, output):
        return f"output/{self.cmd_id}/{output.sha256}"

    def log_file(self, seq):
        return self.store / "log" / self.appliance.fingerprint[7:] / f"{seq:012d}.json"

    def save_log(self):
        for seq, entry in enumerate(self.appliance.entries):
            _write(self.log_file(seq), json.dumps(entry).encode())

    def put(self, name, value):
        _write(self.vault / "trust" / name, value)

    def save_profile(self, name="mine", **fields):
        """Add a profile for this desk's places, as `connect` would."""
        places = {"store": self.store.as_uri(), "vault": self.vault.as_uri(), "key": str(self.key)}
        lines = [f"{key} = {json.dumps(value)}" for key, value in (places | fields).items()]
        earlier = self.config.read_text() if self.config.exists() else ""
        _write(self.config, "\n".join([earlier, f"[profiles.{name}]", *lines, ""]).encode())

    def trust(self):
        root = self.vault / "trust"
        return {str(p.relative_to(root)): p.read_bytes() for p in root.rglob("*") if p.is_file()}

    def signed(self):
        """The one statement that was sent, once its signature is checked."""
        (envelope,) = self.posted
        signature = base64.b64decode(envelope["signatures"][0]["sig"])
        payload = base64.b64decode(envelope["payload"])
        self.customer.key.public_key().verify(signature, parties.pae(payload))
        statement = json.loads(payload)
        assert canonical(statement) == payload
        return statement


def _write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


@pytest.fixture
def desk(tmp_path, monkeypatch, cli):
    with serving(HTTPServer(("127.0.0.1", 0), _Link)) as server:
        server.desk = Desk(tmp_path, server.server_port, monkeypatch, cli)
        yield server.desk
