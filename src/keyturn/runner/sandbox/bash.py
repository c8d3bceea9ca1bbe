"""Starting bash, or the program that a body names, with what a command gets and nothing else.

The process that will become bash reads the job from the agent itself. No other process sees it,
except that its supervisor is told its timeout, its network list and the customer's proxy.
"""

import os
import signal
import socket
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NoReturn

from keyturn.errors import Refused
from keyturn.runner import caps, messages
from keyturn.runner.messages import Job
from keyturn.runner.sandbox import landlock, linux, processes, seccomp, user_names, users, workspace
from keyturn.runner.sandbox.config import PATH, SandboxConfig
from keyturn.runner.sandbox.protected_paths import Reachable

_ADVICE = "Install it where the runner runs, or change the script's first line."


@dataclass(frozen=True)
class Assignment:
    """What the runner has set aside for one command. The last three are descriptors."""

    workspace: str
    uid: int | None  # None if it runs with the runner's uid.
    channel: int
    stdout: int
    stderr: int


@dataclass(frozen=True, repr=False)  # A proxy's URL may hold a password.
class Filtered:
    """What a broker needs, to serve a command that is under the network filter."""

    listener: int
    entries: Sequence[str]
    proxy_env: Mapping[str, str]


@dataclass(frozen=True)
class Started:
    """A command's first process, and what its supervisor must know of the job."""

    pid: int
    uid: int | None
    timeout_seconds: int
    agent_times_children: bool
    filtered: Filtered | None  # None if it has no network list.


def start_bash(config: SandboxConfig, assignment: Assignment) -> Started:
    """Fork a process that reads the job, confines itself and becomes bash.

    Raises Refused or OSError, and then leaves no process.
    """
    reports, far_end = socket.socketpair()
    with reports:
        with far_end:
            pid = os.fork()
            if pid == 0:
                reports.close()
                _run_child(config, assignment, far_end)
        try:
            report, filtered = _wait_for_exec(reports)
        except (OSError, Refused):
            processes.send_signal(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
            raise
    timeout = int(report["timeout"])
    return Started(pid, assignment.uid, timeout, report["agentTimesChildren"], filtered)


def _wait_for_exec(reports: socket.socket) -> tuple[messages.Message, Filtered | None]:
    """Return what the child reports just before its exec, or raise its problem."""
    reports.settimeout(2 * messages.ANSWER_SECONDS)
    report = messages.receive(reports)
    filtered = None
    with ExitStack() as on_failure:
        if "network" in report:
            filtered = Filtered(_receive_listener(reports), report["network"], report["proxyEnv"])
            on_failure.callback(os.close, filtered.listener)
        # A successful exec closes the socket with no more said.
        if "timeout" in report and reports.recv(1, socket.MSG_PEEK):
            report = messages.receive(reports)
        if "problem" in report:
            raise Refused(report["problem"])
        on_failure.pop_all()
    return report, filtered


def _receive_listener(reports: socket.socket) -> int:
    _, descriptors, _, _ = socket.recv_fds(reports, 1, 1)
    if not descriptors:
        raise Refused("the network filter's listener did not reach the supervisor")
    os.set_inheritable(descriptors[0], False)
    return descriptors[0]


def _run_child(config: SandboxConfig, assignment: Assignment, reports: socket.socket) -> NoReturn:
    try:
        _become_bash(config, assignment, reports)
    except (OSError, ValueError, Refused) as error:
        messages.send(reports, {"problem": str(error)})
    finally:
        os._exit(127)


def _become_bash(config: SandboxConfig, assignment: Assignment, reports: socket.socket) -> NoReturn:
    os.setsid()
    linux.die_first_when_memory_runs_out()
    if not config.uids:
        seccomp.forbid_limiting_others()

    channel = socket.socket(fileno=assignment.channel)
    channel.settimeout(messages.ANSWER_SECONDS)
    received = messages.receive_job(channel)
    job = received.job
    script, home = workspace.fill(assignment.workspace, job, assignment.uid)
    environment = _environment(config, home, job)
    listener = None
    if job.network is not None:
        listener, environment = _enter_network_filter(job.network, environment)
    if config.nss_wrapper:
        environment |= user_names.name_user(
            config.nss_wrapper, assignment.workspace, assignment.uid, environment
        )
    caps.allow_environment(sum(len(value.encode()) for value in environment.values()))
    os.chdir(home)
    os.dup2(assignment.stdout, 1)
    os.dup2(assignment.stderr, 2)

    _protect_paths(config, assignment.workspace, received.hidden, received.read_only)
    if assignment.uid is not None:
        users.become(assignment.uid)
    linux.drop_capabilities()
    linux.die_with_parent()  # Only now: a change of uid would undo it.
    report = {"timeout": job.timeout_seconds, "agentTimesChildren": received.agent_times_children}
    if listener is None:
        messages.send(reports, report)
    else:
        messages.send(reports, {**report, "network": job.network, "proxyEnv": job.proxy_env})
        socket.send_fds(reports, [b"."], [listener])
        os.close(listener)  # With it, the command could answer its own calls.
    config.caps.apply(own_uid=assignment.uid is not None)
    _execute(config, job.interpreter or ("bash",), script, environment)


def _enter_network_filter(
    entries: Sequence[str], environment: dict[str, str]
) -> tuple[int, dict[str, str]]:
    """Return the filter's listener, and the environment for a command that is under it."""
    # Imported here, so that a command with no list pays nothing for them.
    from keyturn.destinations import Destination
    from keyturn.runner.sandbox import network_filter

    try:
        for entry in entries:
            Destination.parse(entry)
        return network_filter.enter(), network_filter.with_broker(environment)
    except ValueError as error:
        raise Refused(f"an entry of the network list cannot be read: {error}") from None
    except OSError as error:
        raise Refused(f"the network list cannot be enforced: {error.strerror}") from None


def _execute(
    config: SandboxConfig, interpreter: Sequence[str], script: str, environment: dict[str, str]
) -> NoReturn:
    """Become the script's interpreter. Raises Refused, with its name, if that cannot be done."""
    program, *arguments = interpreter
    if program.rpartition("/")[2] == "bash":
        # A script's author cannot know where this host keeps bash.
        path = program if program.startswith("/") and _is_program(program) else config.bash
        name = "bash"
    else:
        path = name = _find_program(program, environment["PATH"])
    try:
        os.execve(path, [name, *arguments, script], environment)  # noqa: S606
    except OSError as error:
        problem = f"cannot run {program!r:.200}: {error.strerror}."
        raise Refused(problem if _is_program(path) else f"{problem} {_ADVICE}") from None


def _find_program(program: str, search_path: str) -> str:
    if "/" in program:
        return program
    for directory in search_path.split(":"):
        if _is_program(f"{directory}/{program}"):
            return f"{directory}/{program}"
    raise Refused(f"there is no {program!r:.200} in {search_path}. {_ADVICE}")


def _is_program(path: str) -> bool:
    return os.path.isfile(path) and os.access(path, os.X_OK)  # noqa: PTH113 - pathlib may raise


def _protect_paths(
    config: SandboxConfig, own_workspace: str, hidden: Sequence[str], read_only: Sequence[str]
) -> None:
    """Bar with Landlock what permissions leave open to the command.

    With a uid of its own, raise Refused if they leave open more than this kernel can bar.
    """
    own_uid = config.uids is not None
    secrets = Reachable.among(hidden, own_uid=own_uid)
    if own_uid:
        secrets.refuse_unless_barred(config.landlock_version)
    if not config.landlock_version:
        return
    agent_socket = Reachable.among([str(config.socket)] if config.socket else [], own_uid=own_uid)
    code = Reachable.among(() if own_uid else config.read_only.union(read_only), own_uid=own_uid)
    ruleset = landlock.build(
        hidden=secrets.usable if own_uid else secrets.usable | {str(config.workspaces)},
        read_only=code.usable,
        fixed=secrets.movable | agent_socket.movable | code.movable,
        own=own_workspace,
        # The names in a directory store would confirm a guess at unreleased output.
        hide_names=not own_uid and any(map(os.path.isdir, secrets.usable)),
    )
    landlock.enter(ruleset)


def _environment(config: SandboxConfig, home: str, job: Job) -> dict[str, str]:
    return {
        "PATH": PATH,
        "LANG": "C.UTF-8" if linux.LINUX else "en_US.UTF-8",
        "HOME": home,
        "TMPDIR": home,
        "SHELL": config.bash,
        # Go and Python programs fall back on this when their uid has no name.
        "USER": user_names.NAME,
        **job.env,
    }
