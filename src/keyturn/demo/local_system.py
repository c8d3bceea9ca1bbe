"""The demo's processes: those that stay up, and each command that a party types."""

import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from keyturn.errors import Refused

T = TypeVar("T")
Say = Callable[[str], None]

_KEYTURN = [sys.executable, "-P", "-m", "keyturn"]
_TIMEOUT_SECONDS = 60


class LocalSystem:
    """A control plane, an agent and a command line on this machine.

    All their files are in `folder`, and `cleanup` ends every process.
    """

    def __init__(self, folder: Path, cleanup: ExitStack, say: Say) -> None:
        self.folder = folder
        self.say = say
        self.settings = {
            "KEYTURN_VAULT": (folder / "vault").as_uri(),
            "KEYTURN_STORE": (folder / "store").as_uri(),
            "KEYTURN_KEY": str(folder / "keyturn/signing-key.pem"),
            "KEYTURN_APPROVER": "security@acme",
            "KEYTURN_DATABASE": f"sqlite:///{folder / 'keyturn/server.db'}",
        }
        self.aliases = {folder.as_uri(): "file://DEMO", str(folder): "DEMO"}
        """Short words to show in place of long text."""
        self._cleanup = cleanup
        self._daemons: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, name: str, *flags: str, settings: dict[str, str] | None = None) -> None:
        """Start `keyturn NAME run` in the background, with its log in a file."""
        with self._log_path(name).open("wb") as log:
            self._daemons[name] = subprocess.Popen(
                [*_KEYTURN, name, "run", *flags],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment() | (settings or {}),
            )
        self._cleanup.callback(_stop, self._daemons[name])

    def start_agent(self, install_id: str, install_token: str) -> None:
        """Start an install's agent, on a free port."""
        settings = {
            "KEYTURN_INSTALL_ID": install_id,
            "KEYTURN_INSTALL_TOKEN": install_token,
            "KEYTURN_ALLOW_UNCONFINED": "1",
        }
        self.start("agent", "--listen", "127.0.0.1:0", "--interval", "1", settings=settings)

    def stop(self, name: str) -> None:
        """Stop a daemon before the demo ends."""
        _stop(self._daemons.pop(name))

    def for_customer(self, name: str) -> "LocalSystem":
        """Return a system with its own vault, store and key, which uses this control plane."""
        folder = self.folder / name
        folder.mkdir()
        other = LocalSystem(folder, self._cleanup, self.say)
        other.settings["KEYTURN_CONTROL_PLANE"] = self.settings["KEYTURN_CONTROL_PLANE"]
        other.settings["KEYTURN_APPROVER"] = f"security@{name}"
        return other

    def wait_for_event(self, name: str, event: str) -> dict[str, object]:
        """Wait until a daemon logs this event, and return the event's fields."""

        def find() -> dict[str, object] | None:
            lines = self._log_path(name).read_text().split("\n")[:-1]
            events = (json.loads(line) for line in lines if line.startswith("{"))
            return next((found for found in events if found["event"] == event), None)

        return self.wait_for(find, f"the {name} to log '{event}'")

    def wait_for(self, find: Callable[[], T | None], what: str) -> T:
        """Return the first true value of `find`.

        Raises Refused on a timeout, or if a daemon stops.
        """
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while not (found := find()):
            self.check_daemons()
            if time.monotonic() > deadline:
                raise Refused(f"the demo gave up waiting for {what}.")
            time.sleep(0.05)
        return found

    def check_daemons(self) -> None:
        """Raise Refused, with its last log line, if a daemon has stopped."""
        for name, process in self._daemons.items():
            if process.poll() is not None:
                last_line = self._log_path(name).read_text().strip().rpartition("\n")[2]
                raise Refused(f"the demo's {name} has stopped: {last_line}")

    def run(self, line: str, status: int = 0) -> str:
        """Run `keyturn LINE`, and return its standard output."""
        done = subprocess.run(
            [*_KEYTURN, *shlex.split(line)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            cwd=self.folder,
            env=self._environment(),
            timeout=_TIMEOUT_SECONDS,
            check=False,
        )
        if done.returncode != status:
            said = (done.stdout + done.stderr).decode(errors="replace").strip()
            raise Refused(f"`keyturn {line}` exited with {done.returncode}, not {status}: {said}")
        return done.stdout.decode(errors="replace")

    def run_as(self, party: str, line: str, *, show: slice = slice(None), status: int = 0) -> str:
        """Like `run`, and print it as a party's terminal, with the `show` lines of its output."""
        self._show(f"  {party}$ keyturn {line}")
        printed = self.run(line, status)
        self.show(printed.splitlines()[show])
        return printed

    def show(self, output: list[str]) -> None:
        """Print lines indented as a command's output."""
        for text in output:
            self._show(f"      {text}".rstrip())

    def _show(self, text: str) -> None:
        for long, short in self.aliases.items():
            text = text.replace(long, short)
        self.say(text)

    def _environment(self) -> dict[str, str]:
        """Return the environment for a process, without the user's own Keyturn settings."""
        kept = {name: text for name, text in os.environ.items() if not name.startswith("KEYTURN_")}
        # The agent hides these two folders from commands.
        folders = dict.fromkeys(("XDG_CONFIG_HOME", "XDG_STATE_HOME"), str(self.folder))
        return kept | folders | self.settings

    def _log_path(self, name: str) -> Path:
        return self.folder / f"{name}.log"


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(_TIMEOUT_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
