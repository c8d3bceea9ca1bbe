"""What the agent and the runner say to each other.

The agent keeps one connection open. Each request on it is one byte that carries a new socket, the
*channel*, on which the runner answers with its confinement or a refusal. RUN also carries the
command's two output pipes, and its channel goes on: a job, perhaps STOP, and an ending. The runner
closes a channel only when nothing of its command is left.

The runner passes each RUN to a supervisor as an order, and hears DONE when the command is gone.
"""

import json
import os
import select
import socket
import time
from base64 import b64decode, b64encode
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

DESCRIBE, RUN, STOP, DONE = b"?", b"!", b".", b"="
MESSAGE_BYTES = 16 * 2**20
ANSWER_SECONDS = 10

Message = dict[str, Any]
Kind = Literal["exited", "timedOut", "stopped", "failedToStart", "lost"]


@dataclass(frozen=True, repr=False)  # It holds credentials.
class Job:
    body: bytes
    env: Mapping[str, str]
    files: Mapping[str, bytes]  # By path, relative to the command's HOME.
    timeout_seconds: int


@dataclass(frozen=True)
class Ending:
    kind: Kind
    exit_code: int  # 128 + n after signal n, and -1 where there is none.
    reason: str = ""


@dataclass(frozen=True)
class Confinement:
    own_uid: bool
    landlock: bool
    slots: int | None  # How many commands may run at once. None is no limit.


class Order:
    def __init__(self, workspace: str, uid: int | None, descriptors: Sequence[int]) -> None:
        self.workspace, self.uid, self.descriptors = workspace, uid, descriptors
        # The rest are the locks on the workspace and the uid, which last while anyone holds them.
        self.channel, self.stdout, self.stderr = descriptors[:3]


def send_order(line: socket.socket, order: Order) -> None:
    text = os.fsencode(f"{order.uid or 0} {order.workspace}")
    socket.send_fds(line, [text], order.descriptors)


def receive_order(line: socket.socket) -> Order:
    text, descriptors, _, _ = socket.recv_fds(line, 8192, 5)
    if not text:
        raise ConnectionResetError("the connection was closed")
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    uid, _, workspace = os.fsdecode(text).partition(" ")
    return Order(workspace, int(uid) or None, descriptors)


def send_job(
    channel: socket.socket, job: Job, hidden: Iterable[Path], read_only: Iterable[Path]
) -> None:
    message = {
        "body": b64encode(job.body).decode(),
        "env": dict(job.env),
        "files": {name: b64encode(content).decode() for name, content in job.files.items()},
        "timeout": job.timeout_seconds,
        "hidden": [portable(path) for path in hidden],
        "readOnly": [portable(path) for path in read_only],
    }
    send(channel, message)


def receive_job(channel: socket.socket) -> tuple[Job, list[str], list[str]]:
    """The job, the paths to hide from it, and those that it may only read."""
    message = receive(channel)
    files = {name: b64decode(content) for name, content in message["files"].items()}
    job = Job(b64decode(message["body"]), message["env"], files, message["timeout"])
    return job, message["hidden"], message["readOnly"]


def portable(path: Path) -> str:
    """The path as the runner must spell it: it uses UTF-8 whatever this process's locale is."""
    return os.fsencode(path).decode("utf-8", "surrogateescape")


def send(channel: socket.socket, message: Message) -> None:
    data = json.dumps(message).encode()
    channel.sendall(_within_limit(len(data)).to_bytes(4) + data)


def receive(channel: socket.socket) -> Message:
    size = _within_limit(int.from_bytes(_read(channel, 4)))
    message: Message = json.loads(_read(channel, size))
    return message


def readable(descriptors: Iterable[int], deadline: float | None = None) -> set[int]:
    """Wait until some can be read or have ended, or until the monotonic clock passes `deadline`."""
    poll = select.poll()
    for descriptor in descriptors:
        poll.register(descriptor, select.POLLIN)
    milliseconds = None if deadline is None else max(0, deadline - time.monotonic()) * 1000
    return {descriptor for descriptor, _ in poll.poll(milliseconds)}


def _within_limit(size: int) -> int:
    if size > MESSAGE_BYTES:
        raise ValueError(f"a message is larger than {MESSAGE_BYTES:,} bytes")
    return size


def _read(channel: socket.socket, size: int) -> bytearray:
    data = bytearray()
    while len(data) < size:
        if not (chunk := channel.recv(size - len(data))):
            raise ConnectionResetError("the connection was closed")
        data += chunk
    return data
