"""A control plane written from section 8 alone. It believes nothing, and a test can make it lie."""

import json
import threading
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.loopback import serving
from tests.support.parties import INSTALL, statement_of

TOKEN = "install-token-for-tests"


class Ledger:
    """The state, without a socket."""

    def __init__(self):
        self.changed = threading.Condition()
        self.logs, self.blobs = {}, {}
        self.items, self.cursor = {}, 0
        self.status, self.polls = None, 0

    def put(self, *items):
        with self.changed:
            for item in items:
                self.cursor += 1
                self.items[self.cursor] = item
                earlier = [n for n, held in self.items.items() if _same(held, item)][:-1]
                for number in earlier:
                    del self.items[number]
            self.changed.notify_all()

    def push(self, body):
        with self.changed:
            log = self.logs.setdefault(body["applianceId"], [])
            for entry in body["entries"]:
                if statement_of(entry["statement"])["seq"] == len(log):
                    log.append(entry)
            return {"next": len(log)}

    def poll(self, body, *, hold=True):
        with self.changed:
            self.status, self.polls = body["status"], self.polls + 1
            since = body["cursor"] if body["cursor"] <= self.cursor else 0
            self.changed.wait_for(lambda: self.cursor > since, body["wait"] if hold else 0)
            fresh = [(n, item) for n, item in self.items.items() if n > since][:100]
            log = self.logs.get(body["applianceId"], [])
            return {
                "cursor": fresh[-1][0] if fresh else self.cursor,
                "next": len(log),
                "last": log[-1]["statement"] if log else None,
                "commands": [item for _, item in fresh],
            }

    def verdict(self, request):
        verdicts = self.status["verdicts"] if self.status else []
        found = [(v["code"], v["consents"]) for v in verdicts if v["cmdId"] == request["cmdId"]]
        return found[0] if found else None


def _same(one, other):
    return isinstance(one, dict) and isinstance(other, dict) and one["cmdId"] == other["cmdId"]


class FakeControlPlane(Ledger):
    """`meddle(handler)` may answer a call in its own way, and then returns True."""

    def __init__(self, tls=None):
        super().__init__()
        self.token = TOKEN
        self.meddle = lambda handler: False
        self.calls = []
        self.closing = threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.plane = self
        self._server.handle_error = lambda *_: None
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_port
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self._running = ExitStack()
        self._running.enter_context(serving(self._server))

    def close(self):
        self.closing.set()
        self._running.close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        plane = self.server.plane
        self.body = self.rfile.read(int(self.headers["Content-Length"]))
        self.route = self.path.removeprefix(f"/v1/installs/{INSTALL}")
        plane.calls.append((self.route, self.body))
        if plane.meddle(self):
            return
        if self.headers["Authorization"] != f"Bearer {plane.token}":
            self.reply(401, {"detail": "unknown token"})
        elif self.route == "/log":
            self.reply(200, plane.push(json.loads(self.body)))
        elif self.route == "/poll":
            self.reply(200, plane.poll(json.loads(self.body)))
        elif self.route.startswith("/blobs/"):
            plane.blobs[self.route.removeprefix("/blobs/")] = self.body
            self.reply(204)
        else:
            self.reply(204)

    def do_PUT(self):
        self.do_POST()

    def reply(self, status, value=None, **headers):
        data = value if isinstance(value, bytes) else json.dumps(value).encode() if value else b""
        with suppress(OSError):
            self.send_response(status)
            for name, text in ({"Content-Length": len(data)} | headers).items():
                self.send_header(name, str(text))
            self.end_headers()
            self.wfile.write(data)
        return True

    def log_message(self, *_):
        pass
