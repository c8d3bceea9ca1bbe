"""Sending through Apprise, in child processes that are guarded and can be killed.

A process takes most of a second to start, so each is kept for a short while after its job.
"""

import asyncio
import importlib.util
import json
import os
import socket
import subprocess
import sys
import threading
from typing import Any

from keyturn.server.notify.channels import urls, wording
from keyturn.server.notify.channels.outcome import Outcome
from keyturn.server.outbound import AddressGuard

TIMEOUT_SECONDS = 30
_IDLE_SECONDS = 20
_WORKER = "keyturn.server.notify.channels.apprise_worker"
# No proxy, and none of the server's credentials.
_INHERITED = ("PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH", "SSL_CERT_FILE", "SSL_CERT_DIR")
_NOT_INSTALLED = (
    "such a target needs Apprise, which the control plane lacks. "
    "Install Keyturn there with its extra: keyturn[notify]."
)


class ApprisePool:
    """Keeps the idle processes, and starts one whenever none is idle. Callers set the limits."""

    def __init__(self) -> None:
        self._idle: dict[_Worker, asyncio.TimerHandle] = {}

    async def check(self, url: str) -> Outcome:
        """Ask whether Apprise can use a URL, and send nothing. If so, the detail is its mask."""
        return await self._run(AddressGuard(), url, None)

    async def send(self, guard: AddressGuard, url: str, event: dict[str, Any]) -> Outcome:
        """Put an event into words, and send it."""
        style = urls.STYLES[urls.scheme_of(url)]
        message = {
            "title": wording.title(event),
            "body": wording.body(event, style),
            "body_format": "markdown" if style == "markdown" else "text",
        }
        return await self._run(guard, url, message)

    def close(self) -> None:
        """End the idle processes."""
        for worker in list(self._idle):
            self._take(worker).stop()

    async def _run(self, guard: AddressGuard, url: str, message: dict[str, str] | None) -> Outcome:
        if importlib.util.find_spec("apprise") is None:
            return Outcome(False, _NOT_INSTALLED)
        allow = " ".join(map(str, guard.networks))
        job = {"url": url, "message": message, "allow": allow, "seconds": TIMEOUT_SECONDS}
        try:
            worker = self._take(next(reversed(self._idle))) if self._idle else _Worker()
            outcome = await worker.do(job)
        except TimeoutError:
            return Outcome(False, "the target did not answer in time.")
        except OSError:
            return Outcome(False, "the process that runs Apprise ended, or could not start.")
        timer = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._retire, worker)
        self._idle[worker] = timer
        return outcome

    def _take(self, worker: "_Worker") -> "_Worker":
        self._idle.pop(worker).cancel()
        return worker

    def _retire(self, worker: "_Worker") -> None:
        self._take(worker).stop()


class _Worker:
    """One process. A URL goes to it through a socket, since any user can read its arguments."""

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        self._socket.setblocking(False)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", _WORKER],
                stdin=theirs.fileno(),
                stdout=theirs.fileno(),
                # A traceback could quote the URL.
                stderr=subprocess.DEVNULL,
                env=_environment(),
            )

    async def do(self, job: dict[str, Any]) -> Outcome:
        """Return the job's outcome. If it raises or is cancelled, the process is ended."""
        loop = asyncio.get_running_loop()
        reply = b""
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                await loop.sock_sendall(self._socket, json.dumps(job).encode() + b"\n")
                while not reply.endswith(b"\n"):
                    chunk = await loop.sock_recv(self._socket, 65536)
                    if not chunk:
                        raise ConnectionResetError
                    reply += chunk
            return Outcome(**json.loads(reply))
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        """Kill the process, without making the event loop wait for its end."""
        self._process.kill()
        self._socket.close()
        threading.Thread(target=self._process.wait, daemon=True).start()


def _environment() -> dict[str, str]:
    inherited = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    # `requests` would otherwise use the passwords in ~/.netrc, and on macOS the system's proxy.
    settings = {"NETRC": os.devnull, "no_proxy": "*"}
    if "SSL_CERT_FILE" in inherited:
        settings["REQUESTS_CA_BUNDLE"] = inherited["SSL_CERT_FILE"]
    return inherited | settings
