"""The guard on every connection that the server makes to an address that someone else chose.

Without it, whoever names a URL could reach what only the server can: its own ports, its private
network, or the cloud's metadata service.
"""

import asyncio
import functools
import socket
import ssl
import threading
from collections.abc import AsyncIterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

import httpx

from keyturn import __version__, tls, web
from keyturn.errors import BadInput, Refused, Unavailable

NOTIFY_ALLOW = "KEYTURN_NOTIFY_ALLOW"
STORE_ALLOW = "KEYTURN_STORE_ALLOW"

_CONNECT_SECONDS = 5.0
_GLOBAL_UNICAST = IPv6Network("2000::/3")
_NAT64 = IPv6Network("64:ff9b::/96")
# Python's `is_global` lets some of these through, in some or all of its versions.
_NOT_PUBLIC = (
    IPv4Network("168.63.129.16/32"),  # Azure's host agent.
    IPv4Network("192.0.0.0/24"),
    IPv4Network("192.88.99.0/24"),
    IPv4Network("224.0.0.0/4"),
    IPv6Network("2001::/23"),  # With Teredo, which wraps an IPv4 address.
    IPv6Network("2002::/16"),  # 6to4, likewise.
    IPv6Network("3fff::/20"),
)


class AddressRefused(Refused):
    """The address is neither public nor in an allowed network. Nothing was sent to it."""


@dataclass(frozen=True)
class AddressGuard:
    """Allows public addresses, and those in the networks that the operator has named."""

    networks: tuple[IPv4Network | IPv6Network, ...] = ()
    setting: str = NOTIFY_ALLOW
    """The variable that names the networks, for messages."""

    @classmethod
    def allowing(cls, text: str, setting: str = NOTIFY_ALLOW) -> "AddressGuard":
        """Read networks that have commas or spaces between them. Raises BadInput."""
        try:
            return cls(tuple(ip_network(part) for part in text.replace(",", " ").split()), setting)
        except ValueError as error:
            raise BadInput(f"{setting}: {error}. Give networks like 10.0.0.0/16.") from None

    def allows(self, address: str) -> bool:
        """Return whether the server may connect to an IP address. Any other text is refused."""
        try:
            parsed = _unwrapped(ip_address(address))
        except ValueError:
            return False
        return _is_public(parsed) or any(parsed in network for network in self.networks)

    def check(self, addresses: Sequence[str]) -> None:
        """Raise AddressRefused unless every one of a host's addresses is allowed."""
        for address in addresses:
            if not self.allows(address):
                raise AddressRefused(
                    f"{address} is not a public address, so the control plane did not connect. "
                    f"To allow it, add its network to the server's {self.setting}."
                )


def _unwrapped(address: IPv4Address | IPv6Address) -> IPv4Address | IPv6Address:
    """Return the IPv4 address that an IPv4-mapped or a NAT64 address leads to."""
    if isinstance(address, IPv4Address):
        return address
    if address in _NAT64:
        return IPv4Address(address.packed[-4:])
    return address.ipv4_mapped or address


def _is_public(address: IPv4Address | IPv6Address) -> bool:
    if address.version == 6 and address not in _GLOBAL_UNICAST:
        return False
    return address.is_global and not any(address in network for network in _NOT_PUBLIC)


@asynccontextmanager
async def request(
    guard: AddressGuard,
    method: str,
    url: str,
    *,
    seconds: float,
    headers: Mapping[str, str] | None = None,
    body: bytes | None = None,
) -> AsyncIterator[httpx.Response]:
    """Make one HTTP request, and yield its reply, of any status, with the body unread.

    The host is resolved once, and the connection goes to an address that was checked. It uses no
    proxy and follows no redirect. The reply's headers must come within `seconds`, and so must each
    piece of its body. Take the body from `read`, or from `aiter_raw` under limits of your own.

    Raises BadInput, AddressRefused or Unavailable. No message quotes more of the URL than its host.
    """
    parsed = web.check_url(url, allow_http=True)
    # A transport, unlike a client, has no cookies or redirects, and does not log the URL.
    transport = httpx.AsyncHTTPTransport(verify=_authorities(), trust_env=False)
    try:
        async with transport:
            async with asyncio.timeout(seconds):
                addresses = await _resolve(parsed.raw_host.decode())
                guard.check(addresses)
                requests = [
                    _aimed_at(address, method, parsed, headers or {}, body, seconds)
                    for address in addresses
                ]
                response = await _first_to_connect(transport, requests)
            async with aclosing(response):
                yield response
    except (httpx.HTTPError, TimeoutError) as error:
        raise Unavailable(f"cannot reach {parsed.netloc.decode()}: {_cause(error)}.") from None


async def read(response: httpx.Response, *, limit: int, seconds: float) -> bytes:
    """Return a reply's body, or its first `limit` bytes. Call it inside `request`."""
    data = bytearray()
    async with asyncio.timeout(seconds):
        async for chunk in response.aiter_raw():
            data += chunk
            if len(data) >= limit:
                break
    return bytes(data[:limit])


async def _resolve(host: str) -> list[str]:
    """Look a host up in a thread of its own. In a pool, slow names would hold up the others."""
    with suppress(ValueError):
        return [str(ip_address(host))]
    answer: Future[list[str]] = Future()
    answer.set_running_or_notify_cancel()

    def look_up() -> None:
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
            answer.set_result([str(entry[4][0]) for entry in found])
        except OSError as error:
            answer.set_exception(Unavailable(f"cannot find {host}: {error.strerror}."))

    threading.Thread(target=look_up, daemon=True).start()
    return await asyncio.wrap_future(answer)


def _aimed_at(
    address: str,
    method: str,
    url: httpx.URL,
    headers: Mapping[str, str],
    body: bytes | None,
    seconds: float,
) -> httpx.Request:
    """Return a request that connects to `address`, and names the URL's host in HTTP and in TLS."""
    return httpx.Request(
        method,
        url.copy_with(host=address),
        content=body,
        headers={
            "Host": url.netloc.decode(),
            "User-Agent": f"keyturn/{__version__}",
            "Accept-Encoding": "identity",
            **headers,
        },
        extensions={
            "sni_hostname": url.raw_host.decode(),
            "timeout": httpx.Timeout(seconds, connect=_CONNECT_SECONDS).as_dict(),
        },
    )


async def _first_to_connect(
    transport: httpx.AsyncHTTPTransport, requests: Sequence[httpx.Request]
) -> httpx.Response:
    for attempt in requests[:-1]:
        with suppress(httpx.ConnectError, httpx.ConnectTimeout):
            return await transport.handle_async_request(attempt)
    return await transport.handle_async_request(requests[-1])


@functools.cache
def _authorities() -> ssl.SSLContext:
    return web.tls_context()


def _cause(error: Exception) -> str:
    """Say what went wrong without httpx's text, which can quote the URL or the reply."""
    if isinstance(error, TimeoutError | httpx.TimeoutException):
        return "it did not answer in time"
    if failure := tls.failure_in(error):
        return f"TLS failed ({tls.reason(failure)})"
    if isinstance(error, httpx.ConnectError):
        return "the connection could not be made"
    return "the connection broke, or the reply was not HTTP"
