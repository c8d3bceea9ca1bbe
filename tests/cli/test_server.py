import json
from concurrent.futures import ThreadPoolExecutor

from tests.support.processes import Server, free_port, keyturn, wait_for
from tests.support.server import Install, Remote, status


def test_the_server_runs_on_its_defaults_logs_no_secret_and_stops_cleanly(tmp_path):
    env = {"XDG_STATE_HOME": str(tmp_path), "KEYTURN_PUBLIC_URL": "https://support.invalid/kt/"}
    env["KEYTURN_METRICS_LISTEN"] = f"127.0.0.1:{free_port()}"
    env["KEYTURN_TRUSTED_PROXIES"] = "10.0.0.0/8"
    server = Server(tmp_path / "log", env, fork=False)
    try:
        # At the same time as the server, so that both find no database.
        (token,) = keyturn("server", "token", "--name", "night shift", env=env).out.splitlines()
        plane = Remote(server.url, token)
        with plane.http, ThreadPoolExecutor() as pool:
            site = Install(plane)
            request = site.create()
            base, _, link_token = site.links[request["cmdId"]].rpartition("/")
            assert base == "https://support.invalid/kt/support"
            assert request["requestedBy"] == "night shift"
            site.links[request["cmdId"]] = f"/support/{link_token}"
            site.upload(site.complete(request))
            site.consent(request, site.customer.reject(request), 409)
            metrics = plane.http.get(f"http://{env['KEYTURN_METRICS_LISTEN']}/metrics").text
            forged = ({"X-Forwarded-For": f"192.0.{n // 250}.{n % 250}"} for n in range(5000))
            assert any(plane.http.get("/a", headers=h).status_code == 429 for h in forged)

            held = pool.submit(site.poll, wait=60, status=status())
            wait_for(lambda: plane.get(f"/installs/{site.id}")["status"], "the poll")
            assert server.stop() == 0
            assert held.result()["next"] == 4
    finally:
        server.kill()
    lines = [json.loads(line) for line in server.log().splitlines()]
    assert lines[-1]["event"] == "control plane stopped"
    logged = {(n["route"], n["status"], n["caller"]) for n in lines if n["event"] == "request"}
    assert ("/support/{token}/consents", 409, request["cmdId"]) in logged
    assert ("/v1/commands", 201, "night shift") in logged
    assert "/poll" not in server.log()
    assert 'requests_total{method="POST",route="/v1/commands",status="201"} 1.0' in metrics
    assert all(line.startswith(("#", "keyturn_server_")) for line in metrics.splitlines())
    assert not any(name in metrics for name in (site.id, request["cmdId"], link_token))
    assert not any(secret in server.log() for secret in (token, site.token, link_token))
    assert len(list((tmp_path / "keyturn/server/blobs").iterdir())) == 1
