import base64
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from keyturn.ops import retrieve, waiting
from keyturn.ops.client import VendorClient
from keyturn.ops.transport import Transport
from keyturn.protocol.codes import in_words
from tests.support.loopback import serving
from tests.support.parties import Output, sha256
from tests.support.processes import wait_for
from tests.support.server import ControlPlane, Install, s3_output, status, verdict


class _Objects(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.headers.append(str(self.headers))
        data = self.server.objects.get(self.path)
        self.send_response(403 if data is None else 200)
        self.end_headers()
        self.wfile.write(data or b"")

    def log_message(self, *_):
        pass


@pytest.fixture
def bucket():
    """Stands in for presigned URLs: it serves `objects`, and anything else has lapsed."""
    with serving(HTTPServer(("127.0.0.1", 0), _Objects)) as server:
        server.objects, server.headers = {}, []
        server.url = f"http://127.0.0.1:{server.server_port}"
        yield server


@pytest.fixture
def fetch(ops):
    def run(request, *flags, **how):
        return ops("command", "retrieve", "--command-name", request["cmdId"], *flags, **how)

    return run


def released(site, *streams, **fields):
    request = site.create(name="job")
    site.upload(site.complete(request, Output(request["cmdId"], *streams), **fields))
    return request


def test_the_exact_bytes_and_the_result_are_printed(site, fetch):
    data = b"\xff\x00\xc3\r\n" + os.urandom(1_500_000)
    request = released(site, data, b"\x1b[2J", 3, truncated=True)
    done = fetch(request)
    assert done.stdout == data
    assert done.stderr == b"\x1b[2J\njob: exit code 3, output cut at the agent's limit\n"

    result = json.loads(fetch(request, "--output", "json").out)
    assert (result["exitCode"], result["outcome"], result["truncated"]) == (3, "exited", True)
    assert (result["stdout"]["size"], result["stdout"]["sha256"]) == (len(data), sha256(data))
    assert base64.b64decode(result["stdout"]["base64"], validate=True) == data
    assert base64.b64decode(result["stderr"]["base64"]) == b"\x1b[2J"


def test_a_terminal_is_given_nothing_to_obey(site, fetch, monkeypatch):
    request = released(site, "é\x1b[2J\u202e\n".encode() + b"\xff\xc3")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert fetch(request).out == "é<U+001B>[2J<U+202E>\n\\xff\\xc3"


@pytest.mark.parametrize("tampered", [b"evil", b"", b"fine and more"])
def test_a_mismatch_in_either_stream_prints_neither(site, fetch, tampered):
    request = released(site, b"secret", b"fine")
    (site.plane.directory / "blobs" / f"{request['cmdId']}.stderr").write_bytes(tampered)
    done = fetch(request, status=1)
    assert (done.out, done.err.count("\n")) == ("", 1)
    assert "tampered" in done.err


def test_a_record_that_does_not_verify_gives_no_output(site, fetch):
    request = site.create()
    site.start(request)
    output = site.finish(request)
    for_other_output = site.customer.release(request, "0" * 64)
    site.push([site.appliance.output_approval(request, output, for_other_output)])
    site.upload(output)
    done = fetch(request, status=1)
    assert done.out == ""
    assert "does not verify" in done.err


def test_output_is_shown_only_under_the_keys_that_are_expected(site, fetch):
    request = released(site, b"secret")
    keys = {"--appliance-key": site.appliance, "--customer-key": site.customer}
    for flag, party in keys.items():
        assert fetch(request, flag, party.fingerprint).out == "secret"
        refused = fetch(request, flag, "0" * 64, status=1)
        assert refused.out == ""
        assert "does not verify" in refused.err


@pytest.mark.parametrize("verb", [("retrieve",), ("audit", "verify")])
def test_another_command_cannot_pass_for_the_one_asked_for(site, ops, monkeypatch, verb):
    asked, other = site.create(name="asked")["cmdId"], released(site, b"secret")["cmdId"]
    honest = Transport.call

    def swapped(api, method, path, *rest, **options):
        path = path.replace(asked, other).replace("name=asked", "name=job")
        return honest(api, method, path, *rest, **options)

    monkeypatch.setattr(Transport, "call", swapped)
    where = ("--customer-name", site.view({"cmdId": asked})["customerName"])
    for name, cause in ((asked, f"and gave {other}"), ("asked", "has the name job, not asked")):
        done = ops("command", *verb, *where, "--command-name", name, status=1)
        assert cause in done.out + done.err
        assert "secret" not in done.out


def test_a_wait_cannot_end_on_another_command(site, fetch, monkeypatch):
    asked, other = site.create(), released(site, b"secret")["cmdId"]
    honest = Transport.call

    def swapped(api, method, path, *rest, **options):
        return honest(
            api, method, path.replace(f"{asked['cmdId']}?", f"{other}?"), *rest, **options
        )

    monkeypatch.setattr(Transport, "call", swapped)
    done = fetch(asked, "--wait", status=1)
    assert done.out == ""
    assert f"and gave {other}" in done.err


def test_without_a_release_the_reason_is_given(site, fetch):
    pending, cancelled, rejected, withheld = (site.create() for _ in range(4))
    site.poll(status=status(verdicts=[verdict(pending, "paused", "grant-expired")]))
    site.cancel(cancelled)
    site.push([site.appliance.command_approval(rejected, site.customer.reject(rejected))])
    site.start(withheld)
    site.release(withheld, site.finish(withheld), "reject")
    assert f"{in_words('paused')} {in_words('grant-expired')}" in fetch(pending, status=1).err
    assert "was cancelled" in fetch(cancelled, "--wait", status=1).err
    assert "rejected it" in fetch(rejected, "--wait", status=1).err
    assert "withheld it" in fetch(withheld, "--wait", status=1).err
    site.poll(status=status(verdicts=[verdict(pending, "bad-request")]))
    assert in_words("bad-request") in fetch(pending, "--wait", status=1).err


def test_a_wait_ends_when_the_command_expires(site, fetch):
    assert "has passed" in fetch(site.create(approvalSeconds=1), "--wait", status=1).err


def test_a_wait_tells_each_step_and_outlasts_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr(waiting, "_RETRY_SECONDS", 0.02)
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 0)
    told = []

    def wait(plane, request):
        with VendorClient(plane.url, plane.token, allow_http=False) as client:
            command = client.find_command(None, None, request["cmdId"])
            wanted = retrieve.Wanted(command.name)
            with retrieve.retrieve(client, command, wanted, wait=True, tell=told.append) as got:
                return got.streams["stdout"].read()

    def hear(words):
        wait_for(lambda: told and words in told[-1], words)

    with ThreadPoolExecutor() as pool:
        with ControlPlane(tmp_path) as first:
            site = Install(first)
            request = site.create()
            result = pool.submit(wait, first, request)
            hear("to approve")
            site.poll(status=status([site.customer], verdicts=[verdict(request, "paused")]))
            hear("paused")
        hear("Still waiting: cannot reach")
        with ControlPlane(tmp_path, first.port) as site.plane:
            site.start(request)
            hear("is running")
            output = site.finish(request)
            hear("to release")
            site.release(request, output)
            hear("hand it over")
            site.upload(output)
            assert result.result(30) == b"hi\n"
    assert len(told) == 6


def test_an_agent_that_never_hands_over_is_status_2(site, fetch, monkeypatch):
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 0)
    monkeypatch.setattr(retrieve, "HAND_OVER_SECONDS", 0.05)
    site.complete(request := site.create())
    assert "has not handed the output over" in fetch(request, status=2).err


def test_a_local_blob_is_fetched_from_the_control_plane_whatever_its_url(site, fetch, bucket):
    request = site.create()
    site.upload(site.complete(request, Output(request["cmdId"], base=bucket.url)))
    assert (fetch(request).out, bucket.headers) == ("hi\n", [])


def test_s3_output_comes_by_its_own_url_and_then_by_fresh_links(site, fetch, bucket):
    request = site.create()
    output = site.complete(request, s3_output(request["cmdId"], bucket.url))
    bucket.objects = {f"/v1/blobs/{key}": data for key, data in output.blobs.items()}
    assert fetch(request).out == "hi\n"
    assert site.item(request) is None

    def answer():
        wait_for(lambda: site.item(request), "wantOutput")
        site.send_links(request, {"stdout": f"{bucket.url}/o?a=%2F", "stderr": f"{bucket.url}/e"})

    bucket.objects = {"/o?a=%2F": b"hi\n", "/e": b""}
    with ThreadPoolExecutor() as pool:
        answering = pool.submit(answer)
        assert fetch(request).out == "hi\n"
        answering.result(30)
    assert fetch(request).out == "hi\n"
    bucket.objects["/o?a=%2F"] = b"ho\n"
    assert fetch(request, status=1).out == ""
    assert site.plane.token not in str(bucket.headers)


def test_a_command_that_was_cancelled_after_its_run_is_offered_again(site, fetch):
    site.start(request := site.create())
    site.finish(request)
    site.cancel(request)
    assert site.view(request)["closed"]
    assert "not released" in fetch(request, status=1).err
    assert not site.view(request)["closed"]
