"""Starting bash, with everything that a command gets and nothing else."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from keyturn.errors import Refused
from keyturn.runner import caps, landlock, linux, users
from keyturn.runner.exposure import Exposure
from keyturn.runner.host import PATH, Host
from keyturn.runner.messages import Job
from keyturn.runner.workspace import Workspace


@dataclass(frozen=True)
class Command:
    host: Host
    workspace: Workspace
    uid: int | None
    streams: Sequence[int]

    def start(self, job: Job, hidden: Sequence[Path]) -> int:
        """Return the pid of a confined bash, or raise with nothing run."""
        self.workspace.fill(job, self.uid)
        ruleset = self._prepare_hiding(hidden)
        environment = self._environment(job)
        caps.allow_environment(sum(len(value.encode()) for value in environment.values()))
        reader, writer = os.pipe()
        if (pid := os.fork()) == 0:
            try:
                self._become_bash(environment, ruleset)
            except Exception as error:  # noqa: BLE001
                os.write(writer, str(error).encode(errors="replace") or b"an unknown error")
            finally:
                os._exit(127)
        os.close(writer)
        # A successful exec closes the pipe with nothing said.
        problem = os.read(reader, 4096)
        os.close(reader)
        if problem:
            raise Refused(problem.decode(errors="replace"))
        return pid

    def _prepare_hiding(self, hidden: Sequence[Path]) -> int | None:
        """A Landlock ruleset for what permissions leave open, where the kernel has Landlock."""
        own_uid = self.uid is not None
        exposed = Exposure.of(hidden, own_uid=own_uid)
        if not self.host.landlock_version:
            if own_uid:
                exposed.refuse_any()
            return None
        socket = Exposure.of(filter(None, [self.host.socket]), own_uid=own_uid)
        return landlock.build(
            hidden=exposed.usable if own_uid else exposed.usable | {self.host.base},
            fixed=exposed.movable | socket.movable,
            own=self.workspace.path,
            # The names in a directory store would confirm a guess at unreleased output.
            hide_names=not own_uid and any(map(os.path.isdir, exposed.usable)),
        )

    def _become_bash(self, environment: dict[str, str], ruleset: int | None) -> NoReturn:
        os.setsid()
        os.chdir(self.workspace.home)
        for number, descriptor in enumerate((os.open(os.devnull, os.O_RDONLY), *self.streams)):
            os.dup2(descriptor, number)
        linux.die_first_when_memory_runs_out()
        linux.reset_reserved_signals()
        linux.forbid_new_privileges()
        if ruleset is not None:
            landlock.enter(ruleset)
        if self.uid is not None:
            users.become(self.uid)
        linux.drop_capabilities()
        linux.die_with_parent()  # Only now: a change of uid would undo it.
        self.host.caps.apply(own_uid=self.uid is not None)
        os.execve(self.host.bash, ["bash", str(self.workspace.script)], environment)  # noqa: S606

    def _environment(self, job: Job) -> dict[str, str]:
        return {
            "PATH": PATH,
            "LANG": "C.UTF-8" if linux.LINUX else "en_US.UTF-8",
            "HOME": str(self.workspace.home),
            "TMPDIR": str(self.workspace.home),
            "SHELL": self.host.bash,
            # Go and Python programs fall back on this when their uid has no name.
            "USER": "keyturn",
            **job.env,
        }
