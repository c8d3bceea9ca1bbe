"""A real control plane on a loopback socket, and the three parties that call it."""

import asyncio
import base64
import json
import secrets
import threading
from datetime import timedelta
from functools import partial

import httpx
import pytest
import structlog.testing
from sqlalchemy import update

from keyturn.server.api.services import Services
from keyturn.server.commands.blob_store import BlobStore
from keyturn.server.db.database import Database
from keyturn.server.db.schema import ApplianceRow
from keyturn.server.fleet import access_tokens
from keyturn.server.outbound import AddressGuard
from keyturn.server.run import ControlPlaneServer, bind
from tests.support.parties import Appliance, Customer, Output, template

APP = "shop"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def expect(response, status):
    """Check the status, and return the JSON if there is any."""
    assert response.status_code == status, response.text
    is_json = response.content and response.headers["content-type"] == "application/json"
    return response.json() if is_json else response.content


def status(pins=(), grants=(), verdicts=()):
    return {
        "version": "1.2.3",
        "vault": "file:///vault",
        "store": "file:///store",
        "pins": [{"name": "ops", "fingerprint": key.fingerprint} for key in pins],
        "grants": list(grants),
        "verdicts": list(verdicts),
    }


def verdict(request, code, *consents):
    return {"cmdId": request["cmdId"], "code": code, "consents": list(consents)}


class Remote:
    """The vendor's view of a control plane that is already running."""

    def __init__(self, url, token):
        self.url, self.token = url, token
        self.env = {"KEYTURN_CONTROL_PLANE": url, "KEYTURN_VENDOR_TOKEN": token}
        self.http = httpx.Client(base_url=url, timeout=90, trust_env=False, verify=False)

    def get(self, path, status=200, **query):
        return expect(self.http.get("/v1" + path, params=query, headers=bearer(self.token)), status)

    def post(self, path, body=None, status=200):
        # Not `json=`, which cannot send a lone surrogate.
        sent = self.http.post("/v1" + path, content=json.dumps(body), headers=bearer(self.token))
        return expect(sent, status)

    def import_template(self, app, name):
        self.post("/templates", {"appName": app, "templates": [template(name=name)]})


class ControlPlane(Remote):
    """Serves from a thread of the test's own process, until `stop`."""

    def __init__(self, directory, port=0, database=None, blobs=None, notify_allow=""):
        self.directory = directory
        self.database_url = database or f"sqlite:///{directory}/server.db"
        self.database = Database(self.database_url)
        token = asyncio.run(self.database.write(access_tokens.issue, "vendor", "on-call"))
        listener = bind(f"127.0.0.1:{port}")
        self.port = listener.getsockname()[1]
        super().__init__(f"http://127.0.0.1:{self.port}", token)
        blob_store = BlobStore(blobs or directory / "blobs")
        guard = AddressGuard.allowing(notify_allow)
        services = Services(self.database, blob_store, None, guard=guard)
        self._server = ControlPlaneServer(services)
        self.app = self._server.config.app
        self._thread = threading.Thread(target=self._server.run, args=([listener],))
        self._thread.start()
        expect(self.http.get("/healthz"), 200)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        self._server.should_exit = True
        self._thread.join()
        self.http.close()
        self.database.close()

    def issue(self, **rights):
        """Another vendor token."""
        return asyncio.run(self.database.write(access_tokens.issue, "vendor", "auditor", **rights))

    def wake(self, topic):
        """Wake a topic, on the server's own event loop."""
        loop = self._server.servers[0].get_loop()
        loop.call_soon_threadsafe(self.database.wakeups.wake, [topic])

    def is_waiting(self, topic):
        """Whether a long poll waits on this topic, such as an installId."""
        return self.database.wakeups.count(topic) > 0


class Install:
    """A new install, with a registered appliance and a customer. A command is its request."""

    def __init__(self, plane, app=APP, customer_name=None):
        self.plane = plane
        self.names = {"appName": app, "customerName": customer_name or secrets.token_hex(6)}
        self.flags = ["--app-name", app, "--customer-name", self.names["customerName"]]
        created = plane.post("/installs", self.names, 201)
        self.id, self.token = created["installId"], created["installToken"]
        self.customer, self.appliance, self.links = Customer(), Appliance(self.id), {}
        self.push()

    # The vendor.

    def create(self, **fields):
        what = {} if "template" in fields else {"command": "echo hi"}
        created = self.plane.post("/commands", self.names | what | fields, 201)
        self.links[created["cmdId"]] = created["link"]
        return json.loads(base64.b64decode(self.record(created)["request"]))

    def view(self, request, **query):
        return self.plane.get(f"/commands/{request['cmdId']}", **query)

    def record(self, request):
        return self.plane.get(f"/commands/{request['cmdId']}/record")

    def cancel(self, request, status=200):
        return self.plane.post(f"/commands/{request['cmdId']}/cancel", status=status)

    # The customer.

    def consent(self, request, envelope, status=204):
        url = self.links[request["cmdId"]] + "/consents"
        return expect(self.plane.http.post(url, json=envelope), status)

    # The agent.

    def call(self, method, path, status, **body):
        url, headers = f"/v1/installs/{self.id}{path}", bearer(self.token)
        return expect(self.plane.http.request(method, url, headers=headers, **body), status)

    def push(self, entries=None, status=200, appliance=None):
        appliance = appliance or self.appliance
        entries = appliance.entries if entries is None else entries
        body = {"applianceId": appliance.id, "entries": entries}
        return self.call("POST", "/log", status, json=body)

    def poll(self, cursor=0, **fields):
        body = {"applianceId": self.appliance.id, "cursor": cursor, "wait": 0} | fields
        return self.call("POST", "/poll", 200, json=body)

    def item(self, request, cursor=0):
        """Its item in a poll from this cursor, or None."""
        items = self.poll(cursor)["commands"]
        return next((item for item in items if item["cmdId"] == request["cmdId"]), None)

    def fall_silent(self):
        """Move its agent's last sign of life ten minutes back."""

        def move(tx):
            earlier = tx.now - timedelta(minutes=10)
            tx.execute(update(ApplianceRow).filter_by(install_id=self.id).values(polled_at=earlier))

        asyncio.run(self.plane.database.write(move))

    def start(self, request):
        self.push([self.appliance.command_approval(request, self.customer.approve(request))])

    def finish(self, request, output=None, **fields):
        output = output or Output(request["cmdId"])
        self.push([self.appliance.output_integrity(request, output, **fields)])
        return output

    def release(self, request, output, decision="approve"):
        consent = self.customer.release(request, output.release_sha256, decision=decision)
        self.push([self.appliance.output_approval(request, output, consent)])

    def upload(self, output):
        for key, data in output.blobs.items():
            self.call("PUT", f"/blobs/{key}", 204, content=data)

    def complete(self, request, output=None, **fields):
        """Approve, run and release it. The blobs are not yet uploaded."""
        self.start(request)
        output = self.finish(request, output, **fields)
        self.release(request, output)
        return output

    def send_links(self, request, links, status=204):
        return self.call("PUT", f"/commands/{request['cmdId']}/links", status, json=links)


def s3_output(cmd_id, base):
    """Output as an agent with an S3 store describes it. `base` serves the presigned URLs."""
    output = Output(cmd_id, base=base)
    output.seal(output.joined.replace(b"bucket=local, key=", b"bucket=logs, key=prefix/"))
    return output


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    with ControlPlane(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def site(plane):
    return Install(plane)


@pytest.fixture
def ops(plane, monkeypatch, cli):
    """Runs `keyturn ops` against `plane`, in this process."""
    for name, value in plane.env.items():
        monkeypatch.setenv(name, value)
    # The server shares this process, and its log is not the command's output.
    with structlog.testing.capture_logs():
        yield partial(cli, "ops")
