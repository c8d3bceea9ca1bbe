"""The real agent process, against the stand-in control plane."""

import json
import os
import re
import shutil
import signal
import tempfile
import urllib.error
from contextlib import suppress
from pathlib import Path

from tests.support.control_plane import TOKEN, FakeControlPlane
from tests.support.loopback import DIRECT
from tests.support.parties import INSTALL, item
from tests.support.processes import Daemon, wait_for
from tests.support.site import Site

# The settings that have no default.
REQUIRED = {"control_plane": "https://vendor.example", "install_id": "a", "install_token": "t"}


class Agent(Daemon):
    def __init__(self, env, log_path, *flags, launcher=(), fork=True):
        defaults = {"KEYTURN_LISTEN": "127.0.0.1:0", "KEYTURN_ALLOW_UNCONFINED": "1"}
        command = ("agent", "run", *flags)
        env = defaults | env
        super().__init__(*command, log_path=log_path, env=env, launcher=launcher, fork=fork)

    def events(self, name):
        lines = self.log().split("\n")[:-1]
        return [event for event in map(_event, lines) if event["event"] == name]

    @property
    def port(self):
        return wait_for(lambda: self.events("starting"), "the agent to start")[0]["port"]

    def get(self, path):
        try:
            with DIRECT.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    def metric(self, series):
        return float(re.search(rf"^{re.escape(series)} (\S+)$", self.get("/metrics")[1], re.M)[1])

    def wait_until_ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200, "the agent to be ready")
        return self

    def kill_runner(self):
        """SIGKILL its child. Say whether it had one."""
        for path in Path("/proc").glob("[0-9]*/stat"):
            with suppress(FileNotFoundError, ProcessLookupError):
                state, parent = path.read_bytes().rpartition(b")")[2].split()[:2]
                if int(parent) == self.process.pid and state != b"Z":
                    os.kill(int(path.parent.name), signal.SIGKILL)
                    return True
        return False


def _event(line):
    assert line.startswith("{"), f"not a JSON line: {line}"
    return json.loads(line)


class Marks:
    """A folder in which any command can leave proof that it ran."""

    def __init__(self):
        self.path = Path(tempfile.mkdtemp(prefix="keyturn-marks-"))
        self.path.chmod(0o777)

    def leave(self, name="ran"):
        return f"mktemp {self.path}/{name}.XXXXXXXX >/dev/null\n"

    def count(self, name="ran"):
        return len(list(self.path.glob(f"{name}.*")))

    def gate(self, name="open"):
        """Shell code that waits until the test calls `open`."""
        return f"until [ -e {self.path}/{name} ]; do sleep 0.02; done\n"

    def open(self, name="open"):
        (self.path / name).touch()

    def close(self):
        shutil.rmtree(self.path)


class Rig(Site):
    def __init__(self, root, plane=None):
        super().__init__(root)
        self.root, self.plane, self.marks = root, plane or FakeControlPlane(), Marks()
        self.agents = []
        self.env = {
            "KEYTURN_CONTROL_PLANE": self.plane.url,
            "KEYTURN_INSTALL_ID": INSTALL,
            "KEYTURN_INSTALL_TOKEN": TOKEN,
            "KEYTURN_VAULT": self.vault.as_uri(),
            "KEYTURN_STORE": self.store.as_uri(),
            "KEYTURN_INTERVAL": "0.2",
        }

    def launch(self, *flags, launcher=(), fork=True, **env):
        log_path = self.root / f"agent-{len(self.agents)}.log"
        self.agents.append(Agent(self.env | env, log_path, *flags, launcher=launcher, fork=fork))
        return self.agents[-1]

    def start(self, *flags, **env):
        return self.launch(*flags, **env).wait_until_ready()

    def submit(self, body, **fields):
        """Offer a command that the customer has approved."""
        request = self.request(body, **fields)
        self.plane.put(item(request, self.customer.approve(request)))
        return request

    def logged(self, kind, request):
        return wait_for(lambda: self.statement(kind, request), kind)

    def run(self, body, **fields):
        request = self.submit(body, **fields)
        return request, self.logged("outputIntegrity", request)

    def wait_for_verdict(self, request, code, consents=()):
        wait_for(lambda: self.plane.verdict(request) == (code, list(consents)), code)

    def wait_until_mirrored(self):
        wait_for(lambda: self.entries() in self.plane.logs.values(), "the mirror")

    def close(self):
        for agent in self.agents:
            agent.kill()
        self.plane.close()
        self.marks.close()
        for agent in self.agents:
            assert "Traceback" not in agent.log(), agent.log()
