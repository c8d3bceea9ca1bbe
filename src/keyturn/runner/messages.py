"""What the agent and the runner say to each other.

The agent keeps one connection open. Each request on it is one byte that carries a new socket, the
*channel*, on which the runner answers with its confinement or a refusal. RUN also carries the
command's two output pipes, and its channel goes on: a job, perhaps STOP, and an ending. The runner
closes a channel only when nothing of its command is left.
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

DESCRIBE, RUN, STOP = b"?", b"!", b"."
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


def send_job(channel: socket.socket, job: Job, hidden: Sequence[Path]) -> None:
    message = {
        "body": b64encode(job.body).decode(),
        "env": dict(job.env),
        "files": {name: b64encode(content).decode() for name, content in job.files.items()},
        "timeout": job.timeout_seconds,
        "hidden": [portable(path) for path in hidden],
    }
    send(channel, message)


def receive_job(channel: socket.socket) -> tuple[Job, list[Path]]:
    message = receive(channel)
    files = {name: b64decode(content) for name, content in message["files"].items()}
    job = Job(b64decode(message["body"]), message["env"], files, message["timeout"])
    return job, [Path(path) for path in message["hidden"]]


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
