"""Output is shown only once its record verifies and its bytes match."""

import asyncio
import threading
from itertools import chain, repeat

import pytest
from sqlalchemy import update

from keyturn.server.console import verified_output
from keyturn.server.db.schema import CommandRow
from keyturn.server.outbound import AddressGuard
from tests.support.canned import canned, reply
from tests.support.console import configure
from tests.support.loopback import serving
from tests.support.parties import Output, canonical
from tests.support.server import s3_output

SECRET = "the-output"


@pytest.fixture(scope="module")
def database_kind():
    """These tests are about bytes, so one database is enough."""
    return "sqlite"


def released(site, stdout, stderr=b"", **fields):
    request = site.create()
    output = Output(request["cmdId"], stdout, stderr)
    site.upload(site.complete(request, output, **fields))
    return request, f"/commands/{request['cmdId']}/output"


def test_long_output_shows_its_ends_and_downloads_whole(site, visitor, monkeypatch):
    monkeypatch.setattr(verified_output, "_large_streams", threading.BoundedSemaphore(1))
    stdout = b"first\n" + b"." * 2**20 + b"middle" + b"." * 2**20 + b"\nlast"
    _, path = released(site, stdout, "\x1b[2J\r\u202e".encode() + b"\xff", truncated=True)
    page = visitor.read(path)
    assert len(page) < 2 * verified_output.END_BYTES + 2000
    for words in (
        "first",
        "1.9 MiB left out",
        "last",
        r"<U+001B>[2J<U+000D><U+202E>\xff",
        "dropped",
    ):
        assert words in page
    assert "middle" not in page
    # The second shows that the first gave its room back.
    for _ in range(2):
        download = visitor.get(f"{path}/stdout")
        assert download.content == stdout
        assert download.headers["content-disposition"].startswith("attachment;")

    monkeypatch.setattr(verified_output, "_large_streams", threading.BoundedSemaphore(0))
    assert "busy with other large output" in visitor.read(f"{path}/stdout", 503)
    monkeypatch.setattr(verified_output, "MOST_BYTES", 2**20)
    assert "keyturn ops command retrieve" in visitor.read(path, 409)


@pytest.mark.parametrize("changed", [b"worse", b"wor", b"worry and more"])
def test_one_changed_stream_hides_both(plane, site, visitor, changed):
    request, path = released(site, SECRET.encode(), b"worry")
    assert SECRET in visitor.read(path)
    (plane.directory / f"blobs/{request['cmdId']}.stderr").write_bytes(changed)
    for page in (visitor.read(path, 409), visitor.read(f"{path}/stderr", 409)):
        assert "Treat it as tampered with" in page
        assert SECRET not in page


def test_a_record_that_fails_shows_no_output_and_no_signature(plane, site, visitor):
    request, path = released(site, SECRET.encode())
    assert "Approved" in visitor.read(path.removesuffix("/output"))
    change = update(CommandRow).filter_by(cmd_id=request["cmdId"])
    change = change.values(request=canonical(request | {"reason": "changed"}))
    asyncio.run(plane.database.write(lambda tx: tx.execute(change)))
    for each, status in ((path, 409), (f"{path}/stdout", 409), (path.removesuffix("/output"), 200)):
        page = visitor.read(each, status)
        assert "record does not verify" in page
        assert SECRET not in page
        assert "Approved" not in page


def test_withheld_output_is_not_there_to_read(site, visitor):
    request = site.create()
    site.start(request)
    site.release(request, site.finish(request), "reject")
    page = f"/commands/{request['cmdId']}"
    assert "Withheld by Opérations" in visitor.read(page)
    assert "has no released output" in visitor.read(f"{page}/output/stdout", 409)


def test_a_blob_that_is_gone_is_asked_of_the_agent(plane, site, visitor):
    request, path = released(site, SECRET.encode())
    (plane.directory / f"blobs/{request['cmdId']}.stdout").unlink()
    assert "Ask the agent for it" in visitor.read(path, 409)
    assert not site.view(request)["wantOutput"]
    visitor.post(f"/commands/{request['cmdId']}/want-output")
    assert site.item(request)["wantOutput"]
    assert "Waiting for the agent to hand it over" in visitor.read(path, 409)


def test_output_in_s3_is_fetched_only_through_the_guard(plane, site, visitor, monkeypatch):
    with serving(canned()) as bucket:
        request = site.create()
        site.complete(request, s3_output(request["cmdId"], bucket.url))
        path = f"/commands/{request['cmdId']}/output"
        assert "not a public address" in visitor.read(path, 409)
        assert bucket.calls == []

        configure(plane, monkeypatch, store_guard=AddressGuard.allowing("127.0.0.1/32"))
        for answer in (reply(403), reply(302, headers=f"Location: {bucket.url}/moved\r\n")):
            bucket.answer = [answer]
            assert "Ask the agent for it" in visitor.read(path, 409)
        assert len(bucket.calls) == 2
        visitor.post(f"/commands/{request['cmdId']}/want-output")
        assert site.item(request)["wantOutput"]
        site.send_links(request, dict.fromkeys(("stdout", "stderr"), f"{bucket.url}/o?a=%2F"))
        bucket.answer = [reply(200, b"hi\n")]
        assert visitor.get(f"{path}/stdout").content == b"hi\n"
        fetched, headers, _ = bucket.calls[-1]
        assert (fetched, headers["Cookie"], headers["Authorization"]) == ("/o?a=%2F", None, None)

        bucket.answer = chain([b"HTTP/1.1 200 X\r\n\r\n"], repeat(b"endless" * 1000))
        assert "Treat it as tampered with" in visitor.read(path, 409)
