"""An HTTP server on loopback that keeps what is posted to it, as a notification's target."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from tests.support.loopback import serving
from tests.support.processes import wait_for

HANG = "hang"


class Receiver(ThreadingHTTPServer):
    """`answer(call)` gives each reply's status, or HANG to give none until the test ends."""

    def __init__(self, tls=None, host="127.0.0.1"):
        super().__init__((host, 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.address = f"{host}:{self.server_port}"
        self.url = f"http://{self.address}/hook/sesame"
        self.answer = lambda call: 200
        self.location = None
        self.calls = []
        self.connections = 0
        self.ending = threading.Event()

    def verify_request(self, *_):
        self.connections += 1
        return True

    def handle_error(self, *_):
        pass

    def wait(self, count):
        wait_for(lambda: len(self.calls) >= count, f"{count} calls")
        return self.calls

    def types(self):
        return [call.json["type"] for call in self.calls]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        call = SimpleNamespace(path=self.path, headers=dict(self.headers), body=body)
        call.json, call.id = json.loads(body), self.headers["webhook-id"]
        call.status = self.server.answer(call)
        self.server.calls.append(call)
        if call.status == HANG:
            self.server.ending.wait()
            return
        self.send_response(call.status)
        if self.server.location:
            self.send_header("Location", self.server.location)
        self.end_headers()
        self.wfile.write(f"you called {self.path}".encode())

    def log_message(self, *_):
        pass


@contextmanager
def receiving(**options):
    with serving(Receiver(**options)) as receiver:
        try:
            yield receiver
        finally:
            receiver.ending.set()
