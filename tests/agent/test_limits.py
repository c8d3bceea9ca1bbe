"""Replies and commands past a limit. The kernel caps the agent's memory and CPU."""

import json
import os
from contextlib import closing

import pytest

from tests.support.agent import Rig
from tests.support.control_plane import FakeControlPlane
from tests.support.excess import ASSAULTS, IN_FLIGHT, LIMIT, MIB, capped, send
from tests.support.parties import item, new_id
from tests.support.processes import wait_for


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
    assert integrity["outcome"] == "exited"
    assert integrity["exitCode"] > 0
    assert complaint in rig.output(request)[1]
    check_the_agent_works(rig)
