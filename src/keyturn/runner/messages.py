"""What the agent and the runner say to each other.

The agent keeps one connection open. Each request on it is one byte that carries a new socket, the
*channel*, on which the runner answers with its confinement or a refusal. RUN also carries the
command's two output pipes, and its channel goes on: a job, perhaps STOP, and an ending. The runner
closes a channel only when nothing of its command is left.

If a command exits and leaves children, the runner first says CHILDREN_REMAIN. The agent, which sees
the pipes, answers OUTPUT_ENDED once both are closed. If the children's time is up first, it answers
OUTPUT_QUIET, or STOP if output still flows.

The two may be of different releases. The first release passes over an unknown field in an answer or
a job, but not in a confinement or an ending. So a runner says what it can do in its answer, and an
agent in its job. A job with a network list goes only to a runner whose answer has `enforcesList`.
"""

import json
import os
import select
import socket
import time
from base64 import b64decode, b64encode
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

DESCRIBE = b"?"
RUN = b"!"
STOP = b"."
OUTPUT_ENDED = b"$"
OUTPUT_QUIET = b"_"
CHILDREN_REMAIN = {"childrenRemain": True}

MESSAGE_BYTES = 16 * 2**20
ANSWER_SECONDS = 10
# How long the children of a command that has exited may take to finish its output.
LAST_OUTPUT_SECONDS = 1

Message = dict[str, Any]
EndingKind = Literal["exited", "timedOut", "stopped", "failedToStart", "lost"]


@dataclass(frozen=True, repr=False)  # It holds credentials.
class Job:
    """A command as the runner gets it: a script, and what it needs to run."""

    body: bytes
    env: Mapping[str, str]
    files: Mapping[str, bytes]  # By path, relative to the command's HOME.
    timeout_seconds: int
    interpreter: tuple[str, ...] = ()  # A program and its arguments. Empty means plain bash.
    # Where it may connect, each entry in `Destination`'s text form. None means anywhere.
    network: tuple[str, ...] | None = None
    # The customer's own HTTPS_PROXY and the like, for a job with a list. Unlike `env`, it must
    # hold nothing that the vendor chose.
    proxy_env: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class ReceivedJob:
    """A job, with what else the agent has said about running it."""

    job: Job
    hidden: list[str]  # The paths to hide from it.
    read_only: list[str]  # The paths that it may only read.
    agent_times_children: bool  # Whether the agent understands CHILDREN_REMAIN.


@dataclass(frozen=True, repr=False)  # The script chooses its text, so no log may show it.
class ConnectionRecord:
    """Where a command with a network list tried to connect, and how often.

    A destination is `HOST:PORT`, or a bare name for a refused look-up, in printable ASCII.
    """

    allowed: tuple[tuple[str, int], ...]  # Whether or not the host then answered.
    refused: tuple[tuple[str, int], ...]
    omitted: int  # Attempts of either kind for whose destination there was no more room.

    @classmethod
    def from_message(cls, message: Message) -> "ConnectionRecord":
        """Read a record that was sent as its `vars`."""
        allowed = tuple((text, count) for text, count in message["allowed"])
        refused = tuple((text, count) for text, count in message["refused"])
        return cls(allowed, refused, message["omitted"])


@dataclass(frozen=True)
class Ending:
    """How a command ended. `lost` means that the runner or the agent went away meanwhile."""

    kind: EndingKind
    exit_code: int  # 128 + n after signal n, and -1 where there is none.
    reason: str = ""
    truncated: bool = False  # It exited, and its children were killed before its output ended.
    connections: ConnectionRecord | None = None  # None with no list, or if the record was lost.


@dataclass(frozen=True)
class Confinement:
    """How a runner confines commands: with a uid for each, with Landlock, both or neither."""

    own_uid: bool
    landlock: bool
    slots: int | None  # How many commands may run at once. None is no limit.


def send_job(
    channel: socket.socket, job: Job, hidden: Iterable[Path], read_only: Iterable[Path]
) -> None:
    """Send a job, with the paths to hide from it and those that it may only read."""
    message = {
        "body": b64encode(job.body).decode(),
        "env": dict(job.env),
        "files": {name: b64encode(content).decode() for name, content in job.files.items()},
        "timeout": job.timeout_seconds,
        "interpreter": job.interpreter,
        "timesChildren": True,
        "hidden": [_portable(path) for path in hidden],
        "readOnly": [_portable(path) for path in read_only],
    }
    if job.network is not None:
        message |= {"network": job.network, "proxyEnv": dict(job.proxy_env)}
    send(channel, message)


def receive_job(channel: socket.socket) -> ReceivedJob:
    """Read what `send_job` sent."""
    message = receive(channel)
    files = {name: b64decode(content) for name, content in message["files"].items()}
    job = Job(
        b64decode(message["body"]),
        message["env"],
        files,
        message["timeout"],
        interpreter=tuple(message.get("interpreter", ())),
        network=tuple(message["network"]) if "network" in message else None,
        proxy_env=message.get("proxyEnv", {}),
    )
    return ReceivedJob(job, message["hidden"], message["readOnly"], "timesChildren" in message)


def send_ending(channel: socket.socket, ending: Ending) -> None:
    """Send an ending. The newer fields go only if set, which they never are for an older agent."""
    message: Message = {"kind": ending.kind, "exit_code": ending.exit_code, "reason": ending.reason}
    if ending.truncated:
        message["truncated"] = True
    if ending.connections:
        message["connections"] = vars(ending.connections)
    send(channel, message)


def read_ending(message: Message) -> Ending:
    """Read what `send_ending` sent."""
    if "connections" in message:
        message = message | {"connections": ConnectionRecord.from_message(message["connections"])}
    return Ending(**message)


def _portable(path: Path) -> str:
    """Spell a path for the runner, which uses UTF-8 whatever this process's locale is."""
    return os.fsencode(path).decode("utf-8", "surrogateescape")


def send(channel: socket.socket, message: Message) -> None:
    """Send JSON, with its length in front. Raises ValueError if it is over MESSAGE_BYTES."""
    data = json.dumps(message).encode()
    channel.sendall(_within_limit(len(data)).to_bytes(4) + data)


def receive(channel: socket.socket) -> Message:
    """Read one message. Raises ConnectionResetError if the channel closes first."""
    size = _within_limit(int.from_bytes(_read_exactly(channel, 4)))
    message: Message = json.loads(_read_exactly(channel, size))
    return message


def readable(descriptors: Iterable[int], deadline: float | None = None) -> set[int]:
    """Wait until some descriptors can be read or have ended, and return those.

    It returns none once the monotonic clock passes `deadline`, so 0 means no wait.
    """
    poll = select.poll()
    for descriptor in descriptors:
        poll.register(descriptor, select.POLLIN)
    milliseconds = None if deadline is None else max(0, deadline - time.monotonic()) * 1000
    return {descriptor for descriptor, _ in poll.poll(milliseconds)}


def _within_limit(size: int) -> int:
    if size > MESSAGE_BYTES:
        raise ValueError(f"a message is larger than {MESSAGE_BYTES:,} bytes")
    return size


def _read_exactly(channel: socket.socket, size: int) -> bytearray:
    data = bytearray()
    while len(data) < size:
        chunk = channel.recv(size - len(data))
        if not chunk:
            raise ConnectionResetError("the connection was closed")
        data += chunk
    return data
