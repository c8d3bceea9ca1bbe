"""The chart's volume store, read from outside the cluster through `kubectl exec`."""

import re
import select
import subprocess
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing
from datetime import datetime
from typing import IO, NoReturn, cast

from keyturn.errors import BadInput
from keyturn.protocol.limits import MIB
from keyturn.protocol.output import LOCAL_BUCKET
from keyturn.store.base import Missing, StoreUnavailable, checked_name

ROOT = "/var/lib/keyturn/store"
_ADDRESS = re.compile(r"k8s://([a-z0-9][a-z0-9-]{0,62})/([a-z0-9][a-z0-9.-]{0,252})")
_SILENCE_SECONDS = 60
_ABSENT = 44
# The name is an argument of this script, never part of it.
_SCRIPT = f'cd "$0" || exit 1; [ -e "$1" ] || exit {_ABSENT}; shift; exec "$@"'


class PodStore:
    """For the customer's commands, which only read. The signing key stays out of the pod."""

    bucket = LOCAL_BUCKET

    def __init__(self, address: str) -> None:
        if not (match := _ADDRESS.fullmatch(address)):
            raise BadInput(f"KEYTURN_STORE: {address!r} is not like k8s://NAMESPACE/NAME.")
        self.address = address
        self._exec = ["kubectl", "-n", match[1], "exec", f"deploy/{match[2]}", "-c", "agent", "--"]

    def key(self, name: str) -> str:
        return checked_name(name)

    def link(self, name: str) -> None:
        return None

    def read(self, name: str, limit: int) -> bytes | None:
        data = b""
        try:
            with closing(self._run(name, "cat")) as chunks:
                while len(data) <= limit and (chunk := next(chunks, b"")):
                    data += chunk
        except Missing:
            return None
        return data[: limit + 1]

    def stream(self, name: str) -> Iterator[bytes]:
        return self._run(name, "cat")

    def names(self, folder: str, after: str = "") -> Iterator[str]:
        try:
            listing = b"".join(self._run(folder.removesuffix("/"), "find", "-type", "f"))
        except Missing:
            listing = b""
        found = (line.removeprefix("./") for line in listing.decode(errors="replace").splitlines())
        return (name for name in found if name > after)

    def older(self, folder: str, time: datetime) -> NoReturn:
        self.probe()

    def probe(self, *_: object, **__: object) -> NoReturn:
        raise BadInput(f"KEYTURN_STORE: {self.address} can only be read. Use file:// or s3://.")

    create = write = upload = delete = probe

    def _run(self, name: str, program: str, *options: str) -> Generator[bytes, None, None]:
        path = f"./{self.key(name)}"
        command = [*self._exec, "sh", "-c", _SCRIPT, ROOT, path, program, path, *options]
        with tempfile.TemporaryFile() as errors, _start(command, errors) as kubectl:
            try:
                yield from _output(cast(IO[bytes], kubectl.stdout))
                status = kubectl.wait(_SILENCE_SECONDS)
            except (TimeoutError, subprocess.TimeoutExpired):
                raise StoreUnavailable("kubectl has fallen silent. Check the cluster.") from None
            finally:
                kubectl.kill()
            if status == _ABSENT:
                raise Missing(f"{name} is not in {self.address}.")
            if status:
                errors.seek(0)
                said = errors.read(500).decode(errors="replace").strip()
                raise StoreUnavailable(
                    f"cannot read {name} in {self.address}: {said}. Check kubectl's context, and "
                    "that you may exec into the agent."
                )


def _start(command: list[str], errors: IO[bytes]) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(
            command, bufsize=0, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors
        )
    except OSError as error:
        raise BadInput(f"cannot run kubectl: {error.strerror}. Put it on the PATH.") from None


def _output(pipe: IO[bytes]) -> Iterator[bytes]:
    while select.select([pipe], [], [], _SILENCE_SECONDS)[0]:
        if not (chunk := pipe.read(MIB)):
            return
        yield chunk
    raise TimeoutError
