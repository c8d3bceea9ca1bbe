"""Real connections to a real server, whose sweeps are run here at times of the test's choosing."""

import socket
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest

from keyturn.server import run
from keyturn.server.api import idle_connections
from keyturn.server.api.idle_connections import KEEP_ALIVE_SECONDS
from tests.support.processes import wait_for
from tests.support.server import ControlPlane

PROXY, STRANGER = "127.0.0.1", "127.0.0.2"


class Clock:
    """Stands in for `time` in the server, and lets a test wait for a sweep at a later time."""

    def __init__(self):
        self.now, self.sweeps = 0, 0

    def monotonic(self):
        self.sweeps += 1
        return self.now

    def move_to(self, now):
        for moment in (self.now, now):
            self.now = moment
            begun = self.sweeps
            wait_for(lambda begun=begun: self.sweeps > begun + 1)


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(run, "_TICKS_BETWEEN_SWEEPS", 1)
    monkeypatch.setattr(run, "time", clock := Clock())
    return clock


def is_open(connection):
    try:
        return connection.sock.recv(1, socket.MSG_DONTWAIT) != b""
    except BlockingIOError:
        return True


def test_a_load_balancers_connection_outlasts_600_s_and_strangers_are_bounded(
    clock, tmp_path, monkeypatch
):
    def connect(source):
        connection = HTTPConnection("127.0.0.1", plane.port, source_address=(source, 0))
        stack.enter_context(closing(connection)).connect()
        return connection

    def call(connection):
        connection.request("GET", "/healthz")
        assert connection.getresponse().read() == b"ok\n"
        return connection

    monkeypatch.setattr(idle_connections, "MOST_STRANGERS", 1)
    with ControlPlane(tmp_path) as plane, ExitStack() as stack:
        assert plane._server.config.timeout_keep_alive == KEEP_ALIVE_SECONDS
        proxy, silent, halting, uploading = call(connect(PROXY)), *map(connect, [STRANGER] * 3)
        halting.send(b"GET /healthz HTTP/1.1\r\n")
        uploading.putrequest("POST", "/v1/installs")
        uploading.putheader("Authorization", f"Bearer {plane.token}")
        uploading.putheader("Content-Length", "2")
        uploading.endheaders()
        unlisted = connect(STRANGER)
        clock.move_to(1)
        call(unlisted)
        everyone = (proxy, unlisted, silent, halting, uploading)
        clock.move_to(602)
        assert list(map(is_open, everyone)) == [True, True, False, False, True]
        clock.move_to(KEEP_ALIVE_SECONDS + 1)
        assert list(map(is_open, everyone)) == [False, False, False, False, True]


def test_the_flag_sets_the_time_and_its_default_is_the_servers(cli, monkeypatch):
    given = []
    monkeypatch.setattr(run, "serve", lambda *arguments: given.append(arguments[7]))
    cli("server", "run")
    cli("server", "run", "--keep-alive", "70m")
    assert "--keep-alive must be" in cli("server", "run", "--keep-alive", "0", status=2).err
    assert given == [KEEP_ALIVE_SECONDS, 4200]
