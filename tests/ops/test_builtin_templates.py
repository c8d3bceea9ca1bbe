"""The templates that come with Keyturn: their patterns, and each one run by bash."""

import json
import os
import subprocess
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest

from keyturn.ops.importing.batch import Options, read_batch
from keyturn.ops.template_files import BUILTIN
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.request import check_value
from tests.support.loopback import serving
from tests.support.processes import program

TEMPLATES = {template.name: template for template in read_batch([BUILTIN], Options()).templates}
GOOD = {
    "MOUNT": "/var/lib/app_1",
    "SORT": "rss",
    "FILE": "nginx/error.log.1",
    "LINES": "9999",
    "URL": "https://web.shop.svc.cluster.local:8443/v1/healthz",
    "NAMESPACE": "shop",
    "POD": "web-0",
    "CONTAINER": "app",
    "PREVIOUS": "true",
    "DEPLOYMENT": "web",
    "CLUSTER": "Prod_1",
    "SERVICE": "web-api",
}
BAD = {
    "MOUNT": ["var", "/proc/../etc"],
    "FILE": ["/etc/shadow", "a/../../../etc/shadow", ".aws/credentials"],
    "LINES": ["0", "+1", "10000"],
    "POD": ["secret/token", "a,b"],
    "URL": [
        "ftp://web/",
        "http://user:password@web/",
        "http://web/?a=b",
        "http://web/%2e%2e/",
        "http://web/{a,b}",
        # No address passes, in any notation.
        *(f"http://{a}/" for a in ("127.0.0.1", "2130706433", "0x7f000001", "127.0x1", "[::1]")),
    ],
}


def allows(variable, value):
    try:
        check_value("NAME", value, variable)
    except Malformed:
        return False
    return True


def run(name, *, status=0, env=None, body=None, **values):
    script = ["-c", body] if body else [BUILTIN / f"{name}.sh"]
    env = os.environ | (env or {}) | {f"VAR_{key}": value for key, value in values.items()}
    done = subprocess.run(
        [program("bash"), *script], env=env, capture_output=True, text=True, timeout=90
    )
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


class _Canned(BaseHTTPRequestHandler):
    def answer(self):
        url = urlsplit(self.path)
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        query = dict(parse_qsl(url.query))
        call = SimpleNamespace(method=self.command, path=url.path, query=query, body=body)
        self.server.calls.append(call)
        reply = None if "watch" in query else self.server.replies.get(url.path)
        data = (reply if isinstance(reply, str) else json.dumps(reply)).encode()
        self.send_response(404 if reply is None else 302 if url.path == "/moved" else 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.send_header("Location", "/private")
        self.end_headers()
        self.wfile.write(data)

    do_GET = do_POST = do_PATCH = do_DELETE = answer  # noqa: N815

    def log_message(self, *_):
        pass


@pytest.fixture
def api():
    with serving(ThreadingHTTPServer(("127.0.0.1", 0), _Canned)) as server:
        server.calls, server.replies = [], {}
        server.url = f"http://127.0.0.1:{server.server_port}"
        yield server


def test_they_are_clean_under_shellcheck_and_listed_in_the_manual():
    subprocess.run([program("shellcheck"), *BUILTIN.iterdir()], check=True)
    manual = (Path(__file__).parents[2] / "docs/templates.md").read_text()
    assert len(TEMPLATES) == 10
    for name, template in TEMPLATES.items():
        assert f"| `{name}` | {template.tier} |" in manual


@pytest.mark.parametrize("template", TEMPLATES.values(), ids=list(TEMPLATES))
def test_a_value_cannot_be_an_option_a_way_up_or_code(template):
    for name, variable in template.variables.items():
        good = GOOD[name]
        assert allows(variable, good)
        bad = ["-A", "--all", f"-{good}", "..", f"../{good}", f"{good}/..", f"{good}/../x", "*"]
        bad += ["file:///etc/passwd", f"{good} x", f"{good}\n", f"{good};id", "$(id)", "a" * 999]
        assert [value for value in bad + BAD.get(name, []) if allows(variable, value)] == []


def test_disk_usage():
    assert run("disk-usage").endswith(" /\n")
    assert "/no/such" in run("disk-usage", MOUNT="/no/such", status=1)


def test_processes_shows_no_arguments():
    program("ps")
    heading, *rows = run("processes", SORT="rss").splitlines()
    assert heading.split() == ["PID", "UID", "STAT", "ELAPSED", "%CPU", "RSS", "COMMAND"]
    assert 0 < len(rows) <= 40
    assert not [row for row in rows if " -" in row]


def test_log_tail_stays_in_its_folder(tmp_path):
    (logs := tmp_path / "log").mkdir()
    (logs / "app.log").write_text("one\ntwo\nthree\n")
    (logs / "long.log").write_text("x" * 2**21)
    (tmp_path / "log-secret").write_text("password")
    (logs / "current").symlink_to("app.log")
    (logs / "out").symlink_to(tmp_path)
    os.mkfifo(logs / "pipe")
    body = TEMPLATES["log-tail"].body.replace("-e /var/log", f"-e {logs}")
    assert run("log-tail", body=body, FILE="current", LINES="2") == "two\nthree\n"
    assert len(run("log-tail", body=body, FILE="long.log")) == 2**20
    for file in ("out/log-secret", "pipe"):
        said = run("log-tail", body=body, FILE=file, status=1)
        assert said == f"{file} is not a plain file below {logs}.\n"


def test_http_probe_shows_no_body_and_follows_no_redirect(api):
    program("curl")
    api.replies["/moved"] = "password"
    said = run("http-probe", URL=f"http://localhost:{api.server_port}/moved")
    assert said.startswith("address 127.0.0.1\nstatus 302\nbytes 8\n")
    assert "password" not in said
    assert [(call.method, call.path) for call in api.calls] == [("GET", "/moved")]


@pytest.mark.parametrize(("address", "status"), [("169.254.0.1", 1), ("127.0.0.2", 0)])
def test_http_probe_goes_by_the_address_behind_a_name(tmp_path, address, status):
    """The PATH holds only two scripts that print, so nothing is looked up or sent."""
    for name, line in {"getent": f"echo '{address}  STREAM web'", "curl": 'echo curl "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    said = run("http-probe", env={"PATH": str(tmp_path)}, URL="http://web/", status=status)
    assert (f"--connect-to ::{address}:" in said) == (status == 0)
    assert ("Nothing was sent" in said) == (status == 1)


def thing(kind, name, version="v1", **fields):
    metadata = {"name": name, "namespace": "shop", "resourceVersion": "1"}
    return {"apiVersion": version, "kind": kind, "metadata": metadata} | fields


def list_of(*items):
    return thing(items[0]["kind"] + "List", "", items[0]["apiVersion"], items=items)


def resources(version, *kinds):
    listed = [{"name": f"{k.lower()}s", "kind": k, "namespaced": True} for k in kinds]
    verbs = {"verbs": ["get", "list", "watch", "patch", "delete"]}
    return {"groupVersion": version, "resources": [one | verbs for one in listed]}


CORE, APPS = "/api/v1/namespaces/shop", "/apis/apps/v1/namespaces/shop"


@pytest.fixture
def in_cluster(api, tmp_path):
    """As in the runner, the kubeconfig's own namespace is not the one that is asked about."""
    program("kubectl")
    pod = thing("Pod", "web-0", spec={"containers": [{"name": "app"}, {"name": "proxy"}]})
    counts = dict.fromkeys(("replicas", "updatedReplicas", "availableReplicas"), 1)
    deployment = thing("Deployment", "web", "apps/v1", spec={"replicas": 1}, status=counts)
    events = [thing("Event", f"day-{d}", lastTimestamp=f"2026-01-0{d}T00:00:00Z") for d in (2, 1)]
    apps = {"groupVersion": "apps/v1", "version": "v1"}
    api.replies |= {
        "/api": {"versions": ["v1"]},
        "/apis": {"groups": [{"name": "apps", "versions": [apps], "preferredVersion": apps}]},
        "/api/v1": resources("v1", "Pod", "Event"),
        "/apis/apps/v1": resources("apps/v1", "Deployment"),
        f"{CORE}/pods": list_of(pod),
        f"{CORE}/pods/web-0": pod,
        f"{CORE}/pods/web-0/log": "a line\n",
        f"{CORE}/events": list_of(*events),
        f"{APPS}/deployments": list_of(deployment),
        f"{APPS}/deployments/web": deployment,
    }
    config = {
        "clusters": [{"name": "test", "cluster": {"server": api.url}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "namespace": "keyturn"}}],
        "current-context": "test",
    }
    (tmp_path / "config").write_text(json.dumps(config))
    env = {"KUBECONFIG": str(tmp_path / "config"), "HOME": str(tmp_path)}
    return lambda name, **values: run(name, env=env, NAMESPACE="shop", **values)


def writes(api):
    return [(call.method, call.path) for call in api.calls if call.method != "GET"]


def test_pods_and_events_only_read(in_cluster, api):
    assert "web-0" in in_cluster("pods")
    events = in_cluster("events")
    assert events.index("day-1") < events.index("day-2")
    assert writes(api) == []


def test_pod_logs(in_cluster, api):
    always = {"limitBytes": "1048576", "timestamps": "true"}
    assert "a line" in in_cluster("pod-logs", POD="web-0", CONTAINER="proxy", PREVIOUS="true")
    asked = {"container": "proxy", "previous": "true", "tailLines": "200"}
    assert api.calls[-1].query == always | asked
    api.replies[f"{CORE}/pods/web-0"]["spec"]["containers"].pop()
    in_cluster("pod-logs", POD="web-0", LINES="5")
    assert api.calls[-1].query == always | {"container": "app", "tailLines": "5"}
    assert writes(api) == []


def test_rollout_restart(in_cluster, api):
    assert "successfully rolled out" in in_cluster("rollout-restart", DEPLOYMENT="web")
    assert writes(api) == [("PATCH", f"{APPS}/deployments/web")]


def test_delete_pod(in_cluster, api):
    assert "deleted" in in_cluster("delete-pod", POD="web-0")
    assert writes(api) == [("DELETE", f"{CORE}/pods/web-0")]


def test_ecs_service_status(api):
    program("aws")
    events = [{"message": f"event {number}"} for number in range(12)]
    service = {"runningCount": 1, "deployments": [{"rolloutState": "FAILED"}], "events": events}
    how = {"env": {"AWS_ENDPOINT_URL": api.url}, "CLUSTER": "prod", "SERVICE": "web"}
    api.replies["/"] = {"services": [service]}
    shown = json.loads(run("ecs-service-status", **how))
    assert (shown["running"], shown["deployments"][0]["rollout"]) == (1, "FAILED")
    assert len(shown["events"]) == 10
    assert json.loads(api.calls[0].body) == {"cluster": "prod", "services": ["web"]}
    api.replies["/"] = {"services": [], "failures": [{"reason": "MISSING"}]}
    assert "has no service web" in run("ecs-service-status", status=1, **how)
