"""Serving the app until told to stop."""

import asyncio
import gc
import ipaddress
import re
import resource
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import timedelta

import prometheus_client
import structlog
import uvicorn

from keyturn import __version__, files, logs, web
from keyturn.errors import BadInput
from keyturn.server.api import instrumentation
from keyturn.server.api.head_limit import HeadLimitedProtocol
from keyturn.server.api.idle_connections import KEEP_ALIVE_SECONDS, IdleConnections
from keyturn.server.api.services import Services
from keyturn.server.app import ControlPlaneApp
from keyturn.server.commands.blob_store import BlobStore
from keyturn.server.db.database import Database
from keyturn.server.outbound import STORE_ALLOW, AddressGuard
from keyturn.server.vendor_details import VendorDetails

_LOOPBACK = "127.0.0.1,::1"
_GRACE_SECONDS = 10
# uvicorn ticks ten times a second.
_TICKS_BETWEEN_SWEEPS = 50
_HEADERS = [
    ("Cache-Control", "no-store"),
    ("Referrer-Policy", "no-referrer"),
    ("X-Content-Type-Options", "nosniff"),
]

logger = structlog.get_logger()


class ControlPlaneServer(uvicorn.Server):
    """uvicorn, set up to serve the control plane."""

    def __init__(
        self,
        services: Services,
        trusted_proxies: str = _LOOPBACK,
        keep_alive: int = KEEP_ALIVE_SECONDS,
    ) -> None:
        networks = _networks(trusted_proxies)
        config = uvicorn.Config(
            ControlPlaneApp(services),
            # An access log would contain every link.
            access_log=False,
            log_config=None,
            server_header=False,
            headers=_HEADERS,
            http=HeadLimitedProtocol,
            ws="none",
            forwarded_allow_ips=networks,
            timeout_keep_alive=keep_alive,
            timeout_graceful_shutdown=_GRACE_SECONDS,
        )
        super().__init__(config)
        self._database = services.database
        self._wakeups = services.database.wakeups
        self._idle = IdleConnections(keep_alive, networks)

    async def on_tick(self, counter: int) -> bool:
        """Close idle connections, and say whether to stop. uvicorn calls this."""
        if counter % _TICKS_BETWEEN_SWEEPS == 0:
            self._idle.sweep(self.server_state.connections, time.monotonic())
        return await super().on_tick(counter)

    async def main_loop(self) -> None:
        """Serve, and meanwhile listen for other replicas' changes."""
        async with asyncio.TaskGroup() as tasks:
            listening = tasks.create_task(self._database.listen())
            await super().main_loop()
            listening.cancel()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Answer every long poll now, and then wait for the other calls to end."""
        self._wakeups.close()
        await super().shutdown(sockets)


def serve(
    listen: str,
    database_url: str | None,
    blobs: str | None,
    public_url: str | None,
    trusted_proxies: str = _LOOPBACK,
    metrics_listen: str | None = None,
    keep_blobs: timedelta | None = None,
    keep_alive: int = KEEP_ALIVE_SECONDS,
    vendor: VendorDetails | None = None,
    notify_allow: str = "",
    store_allow: str = "",
) -> None:
    """Run the control plane until SIGINT or SIGTERM. Raises BadInput for a faulty setting."""
    public_url = _checked_url(public_url) if public_url else None
    guards = (AddressGuard.allowing(notify_allow), AddressGuard.allowing(store_allow, STORE_ALLOW))
    logs.configure()
    allow_many_connections()
    with (
        bind(listen) as listener,
        _serving_metrics(metrics_listen),
        closing(Database(database_url)) as database,
    ):
        if database.notice:
            logger.warning("made a new database", notice=database.notice)
        blob_store = BlobStore(blobs or files.state_dir() / "server/blobs")
        vendor = vendor or VendorDetails()
        services = Services(database, blob_store, public_url, keep_blobs, vendor, *guards)
        server = ControlPlaneServer(services, trusted_proxies, keep_alive)
        # uvicorn raises the signal again once it has stopped, which must not count as a failure.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, server.handle_exit)
        host, port = listener.getsockname()[:2]
        logger.info("control plane listening", host=host, port=port, version=__version__)
        _keep_collections_short()
        server.run([listener])
    logger.info("control plane stopped")


def _keep_collections_short() -> None:
    """Keep the garbage collector from breaking the fleet's bound, a p99 of 250 ms.

    A thousand waiting polls are many objects that live for seconds. With Python's defaults they
    bring on full collections, each of which stops every call for 100 to 250 ms.
    """
    gc.freeze()
    gc.set_threshold(20_000)


def allow_many_connections() -> None:
    """Raise the limit on open files, often 1,024, since each install keeps two or three open."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def bind(listen: str) -> socket.socket:
    """Return a socket that listens on HOST:PORT. Raises BadInput."""
    host, port = _address("--listen", listen)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except (OSError, TypeError) as error:
        raise BadInput(f"cannot listen on {listen}: {error}. Choose another --listen.") from None
    # Connections inherit this. Without it, each reply's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextmanager
def _serving_metrics(listen: str | None) -> Iterator[None]:
    """Serve metrics on a port of their own, so that the proxy cannot publish them by mistake."""
    if not listen:
        yield
        return
    host, port = _address("--metrics-listen", listen)
    try:
        server, _ = prometheus_client.start_http_server(port, host, instrumentation.REGISTRY)
    except (OSError, UnicodeError) as error:
        raise BadInput(f"--metrics-listen: cannot use {listen}: {error}. Choose another.") from None
    with server:
        try:
            yield
        finally:
            server.shutdown()


def _address(flag: str, text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[(.+)\]|([^:]+)):([0-9]{1,5})", text)
    if not match or int(match[3]) > 65535:
        raise BadInput(f"{flag} must be a host and a port, like 127.0.0.1:8080 or [::1]:8080.")
    return match[1] or match[2], int(match[3])


def _networks(text: str) -> list[str]:
    try:
        return [str(ipaddress.ip_network(part)) for part in text.replace(",", " ").split()]
    except ValueError as error:
        raise BadInput(f"--trusted-proxies: {error}. Give networks like 10.0.0.0/16.") from None


def _checked_url(url: str) -> str:
    try:
        web.check_url(url, allow_http=True)
    except BadInput as error:
        raise BadInput(f"--public-url: {error}") from None
    if re.search(r"[?#\s]", url):
        raise BadInput("--public-url: links are made by adding to it, so leave out any ? or #.")
    return url.rstrip("/")
