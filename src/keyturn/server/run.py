"""Serving the app until told to stop."""

import re
import signal
import socket
from contextlib import closing
from pathlib import Path

import structlog
import uvicorn

from keyturn import __version__, files, logs, web
from keyturn.errors import BadInput
from keyturn.server.api.context import Services
from keyturn.server.app import App
from keyturn.server.blobs import Blobs
from keyturn.server.database import Database

_GRACE_SECONDS = 10
# Longer than clients and load balancers keep an idle connection, so that they close it first.
_KEEP_ALIVE_SECONDS = 75
_HEADERS = [
    ("Cache-Control", "no-store"),
    ("Referrer-Policy", "no-referrer"),
    ("X-Content-Type-Options", "nosniff"),
]

logger = structlog.get_logger()


class Server(uvicorn.Server):
    def __init__(self, services: Services) -> None:
        config = uvicorn.Config(
            App(services),
            # An access log would hold every link.
            access_log=False,
            log_config=None,
            server_header=False,
            headers=_HEADERS,
            ws="none",
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=_GRACE_SECONDS,
        )
        super().__init__(config)
        self._wakeups = services.database.wakeups

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._wakeups.close()
        await super().shutdown(sockets)


def serve(
    listen: str, database_url: str | None, blobs: Path | None, public_url: str | None
) -> None:
    public_url = _checked_url(public_url) if public_url else None
    logs.configure()
    with bind(listen) as listener, closing(Database(database_url)) as database:
        directory = Blobs(blobs or files.state_dir() / "server/blobs")
        server = Server(Services(database, directory, public_url))
        # uvicorn raises the signal again once it has stopped, which must not count as a failure.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, server.handle_exit)
        host, port = listener.getsockname()[:2]
        logger.info("control plane listening", host=host, port=port, version=__version__)
        server.run([listener])
    logger.info("control plane stopped")


def bind(listen: str) -> socket.socket:
    match = re.fullmatch(r"(?:\[(.+)\]|([^:]+)):([0-9]{1,5})", listen)
    if not match or int(match[3]) > 65535:
        raise BadInput("--listen must be a host and a port, like 127.0.0.1:8080 or [::1]:8080.")
    family = socket.AF_INET6 if match[1] else socket.AF_INET
    try:
        listener = socket.create_server((match[1] or match[2], int(match[3])), family=family)
    except (OSError, TypeError) as error:
        raise BadInput(f"cannot listen on {listen}: {error}. Choose another --listen.") from None
    # Connections inherit this. Without it, each reply's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _checked_url(url: str) -> str:
    try:
        web.check_url(url, allow_http=True)
    except BadInput as error:
        raise BadInput(f"--public-url: {error}") from None
    if re.search(r"[?#\s]", url):
        raise BadInput("--public-url: links are made by adding to it, so leave out any ? or #.")
    return url.rstrip("/")
