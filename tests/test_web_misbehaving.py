"""The HTTP client against a server that misbehaves on the wire."""

from contextlib import closing, suppress

import pytest

from keyturn import web
from keyturn.errors import Unavailable
from tests.support.control_plane import FakeControlPlane


@pytest.fixture
def plane():
    with closing(FakeControlPlane()) as plane:
        yield plane


@pytest.fixture
def client(plane):
    with web.Client(plane.url, allow_http=False) as client:
        yield client


def test_a_cookie_is_not_kept(plane, client):
    cookies = []

    def set_cookie(call):
        cookies.append(call.headers["Cookie"])
        return call.reply(200, b"{}", **{"Set-Cookie": "a=\xe9"})

    plane.meddle = set_cookie
    assert [client.call("POST", "/", body=b"", limit=9) for _ in range(2)] == [b"{}", b"{}"]
    assert cookies == [None, None]


@pytest.mark.parametrize("drip", [b"HTTP/1.1 102 Processing\r\n\r\n", b"H"])
def test_headers_that_never_end_time_out_on_a_reused_connection(plane, client, drip):
    def endless(call):
        with suppress(OSError):
            while not plane.closing.wait(0.02):
                call.wfile.write(drip)
        return True

    plane.meddle = lambda call: call.reply(204)
    client.call("POST", "/", body=b"", limit=9)
    plane.meddle = endless
    with pytest.raises(Unavailable, match="timed out"):
        client.call("POST", "/", body=b"", limit=9, timeout=0.3)
    plane.meddle = lambda call: call.reply(204)
    assert client.call("POST", "/", body=b"", limit=9) == b""
