"""What the runner tells agents about network lists: that it enforces them, or why it cannot."""

import os
import signal
import socket
import time
from typing import NoReturn

from keyturn.errors import Refused
from keyturn.runner import messages
from keyturn.runner.sandbox import linux, processes, protected_paths, users
from keyturn.runner.sandbox.config import SandboxConfig

_PROBE_SECONDS = 5
# A success holds for as long as the runner lives. A failure may pass, or be mended.
_RETRY_SECONDS = 60


class NetworkSupport:
    """Probes the host when first asked, in a process of its own, which alone loads that code."""

    def __init__(self, config: SandboxConfig) -> None:
        self._config = config
        self._problem = ""
        self._next_probe_at: float | None = 0

    def describe(self) -> messages.Message:
        """Return the field for the runner's answer."""
        if self._next_probe_at is not None and time.monotonic() >= self._next_probe_at:
            self._problem = _find_problem(self._config)
            self._next_probe_at = time.monotonic() + _RETRY_SECONDS if self._problem else None
        if self._problem:
            problem = f"the runner cannot enforce a network list, because {self._problem}"
            return {"networkProblem": problem}
        return {"enforcesList": True}


def _find_problem(config: SandboxConfig) -> str:
    if not linux.LINUX:
        return "this host is not Linux: run it on Linux 5.10 or later"
    confinement = config.confinement
    if not (confinement.own_uid or confinement.landlock or confinement.slots == 1):
        # A command could write into the memory of one that has no list, or into the policy.
        return (
            "it cannot keep commands from the agent and from each other: run it as root, on "
            "Linux 6.2 or later with Landlock, or as `keyturn runner` in a container of its own"
        )
    try:
        if not (confinement.own_uid or confinement.landlock) and _can_change_own_code():
            return (
                "a command could rewrite the runner's own code: make Keyturn's installation "
                "another user's or read-only, or run it as root or with Landlock"
            )
        return _probe(config)
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        return f"its trial of one failed ({cause}): check its limits on processes and memory"


def _can_change_own_code() -> bool:
    """Say whether this uid may write the installation, or owns it and so could make it writable."""
    for path in protected_paths.installation():
        is_read_only = os.statvfs(path).f_flag & os.ST_RDONLY
        if not is_read_only and (path.stat().st_uid == os.geteuid() or os.access(path, os.W_OK)):
            return True
    return False


def _probe(config: SandboxConfig) -> str:
    reports, far_end = socket.socketpair()
    with reports:
        with far_end:
            pid = os.fork()
            if pid == 0:
                _run_probe(config, far_end)
        try:
            reports.settimeout(_PROBE_SECONDS)
            return str(messages.receive(reports)["problem"])
        finally:
            processes.send_signal(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def _run_probe(config: SandboxConfig, reports: socket.socket) -> NoReturn:
    try:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # Lets go of the agent's connection.
        processes.close_all_but({reports.fileno()})
        from keyturn.runner.network.probe import try_enforcing

        lease = users.UidLease(config.uids) if config.uids else None
        try_enforcing(lease.uid if lease else None)
        messages.send(reports, {"problem": ""})
    except Refused as refusal:
        messages.send(reports, {"problem": str(refusal)})
    finally:
        os._exit(0)
