import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from keyturn.errors import BadInput
from keyturn.server import run
from tests.support.processes import Daemon, free_port, keyturn, wait_for
from tests.support.server import Install, Remote, status


def test_the_server_runs_on_its_defaults_logs_no_secret_and_stops_cleanly(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    env = {"XDG_STATE_HOME": str(tmp_path), "KEYTURN_PUBLIC_URL": "https://support.invalid/kt/"}
    server = Daemon("server", "run", "--listen", address, log_path=tmp_path / "log", env=env)
    try:
        # At the same time as the server, so that both find no database.
        (token,) = keyturn("server", "token", "--name", "night shift", env=env).out.splitlines()
        wait_for(lambda: "listening" in server.log(), "the server")
        plane = Remote(f"http://{address}", token)
        with plane.http, ThreadPoolExecutor() as pool:
            site = Install(plane)
            request = site.create()
            base, _, link_token = site.links[request["cmdId"]].rpartition("/")
            assert (base, request["requestedBy"]) == (
                "https://support.invalid/kt/support",
                "night shift",
            )
            site.links[request["cmdId"]] = f"/support/{link_token}"
            site.upload(site.complete(request))
            site.consent(request, site.customer.reject(request), 409)

            held = pool.submit(site.poll, wait=60, status=status())
            wait_for(lambda: plane.get(f"/installs/{site.id}")["status"], "the poll")
            assert server.stop() == 0
            assert held.result()["next"] == 4
    finally:
        server.kill()
    events = [json.loads(line)["event"] for line in server.log().splitlines()]
    assert events[-2:] == ["call failed", "control plane stopped"]
    assert not any(secret in server.log() for secret in (token, site.token, link_token))
    assert len(list((tmp_path / "keyturn/server/blobs").iterdir())) == 2


@pytest.mark.parametrize("listen", ["8080", "127.0.0.1", "127.0.0.1:70000", "::1:80"])
def test_a_bad_address_is_named(listen):
    with pytest.raises(BadInput, match="--listen must be a host and a port"):
        run.bind(listen)


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(BadInput, match="in use"):
        run.bind(f"127.0.0.1:{taken.getsockname()[1]}")


@pytest.mark.parametrize("url", ["example.invalid", "https://example.invalid/?a"])
def test_a_bad_public_url_is_named(url):
    with pytest.raises(BadInput, match="--public-url: "):
        run.serve("127.0.0.1:0", None, None, url)
