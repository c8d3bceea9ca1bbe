"""A customer at a machine of their own, on which no variable of Keyturn's is set."""

import json

from tests.support.processes import keyturn, wait_for
from tests.support.terminal import at_a_terminal


class Owner:
    """`env` holds the customer's credentials for their cloud."""

    def __init__(self, home, **env):
        self.config = home / "config/keyturn/config.toml"
        self.env = env | {f"XDG_{n.upper()}_HOME": str(home / n) for n in ("config", "state")}

    def run(self, *arguments, env=None, **how):
        return keyturn(*arguments, env=self.env | (env or {}), fork=True, **how)

    def json(self, *arguments, **how):
        return json.loads(self.run(*arguments, "--output", "json", **how).out)

    def at_a_terminal(self, *arguments):
        return at_a_terminal(*arguments, env=self.env)

    def pending(self):
        return {each["name"]: each for each in self.json("pending")["commands"]}

    def wait_until_pending(self, name, stage):
        def found():
            command = self.pending().get(name)
            return command and command["waitingFor"] == stage and command

        return wait_for(found, f"{name} to await its {stage}")
