"""Input past a limit, on both sides of the wire. The kernel caps each process's memory and CPU."""

import gzip
import itertools
import json
import os
import re
import socket
from contextlib import closing, suppress
from functools import cache

import pytest

from tests.support.agent import Rig
from tests.support.control_plane import FakeControlPlane
from tests.support.parties import item, new_id
from tests.support.processes import Server, keyturn, program, wait_for
from tests.support.server import Install, Remote

MIB = 2**20
LIMIT = 32 * MIB
# What the sockets of both ends can hold unread.
IN_FLIGHT = 32 * MIB


def capped():
    return (program("prlimit"), f"--data={512 * MIB}", "--cpu=60")


def whole(body, headers=b""):
    return [headers + b"Content-Length: %d\r\n\r\n" % len(body), body]


def without_end(head, piece):
    """It does end, but only for a reader that has long since failed the test."""
    return itertools.chain([head], itertools.repeat(piece, 256 * MIB // len(piece)))


@cache
def bomb():
    return gzip.compress(bytes(MIB)) * 4096


def listing(name, count):
    start = b'{"applianceId":"%s","cursor":0,"next":0,' % new_id("appl").encode()
    return start + b'"%s":[' % name + b"0," * count + b"0]}"


# Each gives the last headers and the body, from the name of the message's list.
ASSAULTS = {
    "endless": lambda _: without_end(
        b"Transfer-Encoding: chunked\r\n\r\n", b"10000\r\n" + b" " * 2**16 + b"\r\n"
    ),
    "oversized": lambda _: without_end(b"Content-Length: %d\r\n\r\n" % 2**40, b" " * 2**16),
    "endless headers": lambda _: without_end(b"", b"More: headers\r\n" * 4096),
    "gzip bomb": lambda _: whole(bomb(), b"Content-Encoding: gzip\r\n"),
    "deeply nested": lambda _: whole(b"[" * 200_000 + b"]" * 200_000),
    "a million items": lambda name: whole(listing(name, 1_000_000)),
}


def send(connection, start, pieces):
    """Return how many bytes the other side took."""
    taken = 0
    with suppress(OSError):
        for piece in itertools.chain([start], pieces):
            connection.sendall(piece)
            taken += len(piece)
    return taken


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with closing(Rig(tmp_path_factory.mktemp("limits"))) as rig:
        caps = {"PROCESSES": "8", "MEMORY": "32MiB", "FILE_SIZE": "1MiB"}
        env = {f"KEYTURN_MAX_{name}": value for name, value in caps.items()}
        rig.agent = rig.start(launcher=capped(), **env)
        yield rig


def answer_once(rig, route, answer):
    """Return what `answer` returned."""
    results = []

    def meddle(call):
        if not call.route.startswith(route):
            return False
        rig.plane.meddle, call.close_connection = lambda call: False, True
        results.append(answer(call))
        return True

    rig.plane.meddle = meddle
    return lambda: wait_for(lambda: results, f"a call to {route}")[0]


def check_the_agent_works(rig):
    assert rig.run("true")[1]["exitCode"] == 0
    rig.wait_until_mirrored()
    assert rig.agent.wait_until_ready().get("/healthz")[0] == 200
    assert rig.agent.peak_memory() < 200 * MIB


@pytest.mark.parametrize("kind", ASSAULTS)
def test_the_agent_refuses_a_reply_and_goes_on(rig, kind):
    errors = 'keyturn_errors_total{dependency="control-plane"}'
    before, pieces = rig.agent.metric(errors), ASSAULTS[kind](b"commands")
    taken = answer_once(rig, "/poll", lambda c: send(c.connection, b"HTTP/1.1 200 OK\r\n", pieces))
    assert taken() < LIMIT + IN_FLIGHT
    wait_for(lambda: rig.agent.metric(errors) > before, "a refusal")
    check_the_agent_works(rig)


def test_a_flood_of_commands_fills_the_inbox_no_further_and_holds_up_none(rig):
    request = rig.request()
    flood = [{"cmdId": new_id("cmd")} for _ in range(20_000)]
    flood.insert(10_000, item(request, rig.customer.approve(request)))
    reply = {"cursor": rig.plane.cursor, "next": len(rig.entries()), "commands": flood}
    answer_once(rig, "/poll", lambda call: call.reply(200, reply, Connection="close"))
    assert rig.logged("outputIntegrity", request)["exitCode"] == 0
    rig.wait_for_verdict(request, "awaiting-release")
    polls = [json.loads(body) for route, body in rig.plane.calls if route == "/poll"]
    assert max(len(poll["status"]["verdicts"]) for poll in polls) == 1000
    check_the_agent_works(rig)


@pytest.mark.parametrize(("route", "status"), [("/poll", 302), ("/log", 307), ("/blobs", 308)])
def test_the_token_follows_no_redirect(rig, route, status):
    with closing(FakeControlPlane()) as elsewhere:
        elsewhere.meddle = lambda call: call.reply(404)
        headers = {"Location": f"{elsewhere.url}/poll", "Connection": "close"}
        redirected = answer_once(rig, route, lambda call: call.reply(status, **headers))
        request, _ = rig.run(f"echo {status}")
        rig.plane.put(item(request, rig.release(request), wantOutput=True))
        redirected()
        wait_for(lambda: f"answered {status}" in rig.agent.log(), "a refusal")
        rig.plane.put(item(request, closed=True))
        assert elsewhere.calls == []


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ("head -c 64M /dev/zero | tail -c 64M >/dev/null", b"memory exhausted"),
        ("head -c 2M /dev/zero > file; exit", b"File size limit exceeded"),
        pytest.param(
            "exec sh -c 'for n in $(seq 20); do sleep 60 & done'",
            b"fork",
            marks=pytest.mark.skipif(os.geteuid() != 0, reason="needs root"),
        ),
    ],
    ids=["memory", "file size", "processes"],
)
def test_the_agent_outlives_a_command_that_reaches_a_cap(rig, body, complaint):
    request, integrity = rig.run(body)
    assert (integrity["outcome"], integrity["exitCode"] > 0) == ("exited", True)
    assert complaint in rig.output(request)[1]
    check_the_agent_works(rig)


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    root = tmp_path_factory.mktemp("server")
    env = {"KEYTURN_DATABASE": f"sqlite:///{root}/db", "KEYTURN_BLOBS": str(root / "blobs")}
    token = keyturn("server", "token", env=env).out.strip()
    server = Server(root / "log", env, launcher=capped())
    try:
        plane = Remote(server.url, token)
        plane.server = server
        with plane.http:
            yield Install(plane)
    finally:
        server.kill()


BODIES = ASSAULTS | {"just under a million bad items": lambda name: whole(listing(name, 990_000))}


@pytest.mark.parametrize("kind", BODIES)
def test_the_control_plane_refuses_a_body_and_goes_on(install, kind):
    start = (
        f"POST /v1/installs/{install.id}/log HTTP/1.1\r\nHost: a\r\nConnection: close\r\n"
        f"Authorization: Bearer {install.token}\r\n"
    )
    server = install.plane.server
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        assert send(connection, start.encode(), BODIES[kind](b"entries")) < LIMIT + IN_FLIGHT
        assert re.match(rb"HTTP/1.1 (400|413|431) ", connection.recv(100))
    assert install.item(install.create())
    assert server.peak_memory() < 250 * MIB
