"""The real control plane and two real agents on one store, each started again when killed."""

import base64
import json
import os
import secrets
import signal
import socket

from tests.support import parties
from tests.support.agent import Agent, Marks
from tests.support.processes import Server, keyturn, wait_for
from tests.support.server import Remote, expect
from tests.support.site import Site

NAMES = {"appName": "shop", "customerName": "acme"}
# Each template, and the level of its grant.
LEVELS = {"full": "FullyPreApprove", "commands-only": "CommandsOnly", "no-consent": None}


class Fleet:
    def __init__(self, root, cleanup):
        self.root, self.site, self.marks, self._cleanup = root, Site(root), Marks(), cleanup
        cleanup.callback(self.marks.close)
        self.commands, self.processes = {}, []
        # What a template's commands print. It is in no request, so it can only leave as output.
        self.secrets = {name: secrets.token_hex(16) for name in LEVELS}
        self._open_the_control_plane()
        self.install = self.vendor.post("/installs", NAMES, 201)
        self.agents = [self._start_agent(), self._start_agent()]
        for agent in self.agents:
            agent.wait_until_ready()
        templates = [self._template(name) for name in LEVELS]
        self.vendor.post("/templates", {"appName": "shop", "templates": templates})

    def of(self, template):
        return [cmd_id for cmd_id, (name, _) in self.commands.items() if name == template]

    def submit(self, template, chance):
        mark = f"run{len(self.commands)}"
        values = {"MARK": mark, "PAUSE": chance.choice(["0", "0", "0.1", "0.4"])}
        created = self.vendor.post("/commands", NAMES | {"template": template, "vars": values}, 201)
        if LEVELS[template] and not self.of(template):
            self._grant(created, LEVELS[template])
        self.commands[created["cmdId"]] = (template, mark)
        return created["cmdId"]

    def kill(self, who, chance):
        """Return `who`, or None if the chosen agent has no runner at the moment."""
        which = chance.randrange(len(self.agents))
        if who == "runner":
            # An agent whose first runner never answers says so and exits, as for a bad setting.
            wait_for(lambda: self.agents[which].events("starting"), "the agent to start")
            return who if self.agents[which].kill_runner() else None
        victim = self.agents[which] if who == "agent" else self.server
        victim.kill()
        assert victim.process.returncode == -signal.SIGKILL, f"it had ended: {victim.log()}"
        if who == "agent":
            self.agents[which] = self._start_agent()
        else:
            self._start_server()
        return who

    def _open_the_control_plane(self):
        # Bound and never listening, so that nothing else takes the port while the server is dead.
        holder = self._cleanup.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        self._port = holder.getsockname()[1]
        os.environ["KEYTURN_DATABASE"] = f"sqlite:///{self.root}/server/server.db"
        os.environ["KEYTURN_BLOBS"] = str(self.root / "server" / "blobs")
        self._token = keyturn("server", "token").out.strip()
        self._start_server()

    def _start_server(self):
        self.server = self._keep(Server(self._log_path("server"), port=self._port))
        self.vendor = Remote(self.server.url, self._token)
        self._cleanup.callback(self.vendor.http.close)

    def _start_agent(self):
        settings = {
            "KEYTURN_CONTROL_PLANE": self.vendor.url,
            "KEYTURN_INSTALL_ID": self.install["installId"],
            "KEYTURN_INSTALL_TOKEN": self.install["installToken"],
            "KEYTURN_VAULT": self.site.vault.as_uri(),
            "KEYTURN_INTERVAL": "0.5",
        }
        return self._keep(Agent(settings, self._log_path("agent")))

    def _log_path(self, kind):
        return self.root / f"{len(self.processes):03}-{kind}.log"

    def _keep(self, process):
        self.processes.append(process)
        self._cleanup.callback(process.kill)
        return process

    def _template(self, name):
        (secret := self.marks.path / name).write_text(self.secrets[name])
        secret.chmod(0o644)
        body = (
            self.marks.leave("$VAR_MARK")
            + f'echo "$(<{secret}) $VAR_MARK"; sleep "$VAR_PAUSE"; echo "$VAR_MARK ended" >&2\n'
        )
        variables = {"MARK": parties.variable(), "PAUSE": parties.variable()}
        return parties.template(body, name=name, variables=variables)

    def _grant(self, created, level):
        record = self.vendor.get(f"/commands/{created['cmdId']}/record")
        request = json.loads(base64.b64decode(record["request"]))
        grant = self.site.grant(request, level=level, maxRuns=100_000)
        expect(self.vendor.http.post(f"{created['link']}/consents", json=grant), 204)
