"""The one HTTP client: HTTPS unless told otherwise, no redirects, and a limit on every reply."""

import ipaddress
import math
import os
import ssl
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Any

import httpx

from keyturn import __version__
from keyturn.errors import BadInput, Unavailable
from keyturn.protocol.encoding import Malformed, load_json

TIMEOUT_SECONDS = 15.0
_CONNECT_SECONDS = 5.0
_ERROR_BYTES = 4096
_CA_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")

_headers_due = ContextVar("headers_due", default=math.inf)


class HttpError(Unavailable):
    """The server answered, and not with success. `detail` is the server's own text."""

    def __init__(self, origin: str, status: int, detail: str) -> None:
        super().__init__(f"{origin} answered {status}" + (f": {detail}" if detail else ""))
        self.status = status
        self.detail = detail


def check_url(url: str, *, allow_http: bool) -> httpx.URL:
    """Messages leave the URL out, since it can hold a token."""
    try:
        parsed = httpx.URL(url)
        host = parsed.host
        # The resolver does this too, and raises for an empty or overlong label.
        parsed.raw_host.decode().encode("idna")
    except (httpx.InvalidURL, UnicodeError):
        raise BadInput("that is not a URL. Give one like https://keyturn.example.com") from None
    if parsed.scheme not in ("http", "https") or not host or parsed.userinfo:
        raise BadInput(
            "the URL must begin with https:// and a host (or http:// on loopback), "
            "and hold no password."
        )
    if parsed.port is not None and not 0 < parsed.port < 65536:
        raise BadInput("the URL's port must be from 1 to 65535.")
    if parsed.scheme == "http" and not (allow_http or _is_loopback(host)):
        raise BadInput(
            f"plain HTTP to {host} is refused. Use https://, or set KEYTURN_ALLOW_HTTP=1 "
            "on a network that you trust."
        )
    return parsed


class Client:
    """Calls below one base URL. Raises HttpError or Unavailable, and never quotes a path."""

    def __init__(self, base_url: str, *, allow_http: bool) -> None:
        url = check_url(base_url, allow_http=allow_http)
        self._base = base_url.rstrip("/")
        self.origin = f"{url.scheme}://{url.netloc.decode()}"
        self._client = _client_for(url)
        self._date = ""

    @property
    def date(self) -> datetime | None:
        """The last reply's Date header, if it had a sound one."""
        try:
            return parsedate_to_datetime(self._date).replace(tzinfo=UTC)
        except (ValueError, OverflowError):
            return None

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._client.close()

    def call(
        self,
        method: str,
        path: str,
        *,
        limit: int,
        body: bytes | Iterable[bytes] | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float = TIMEOUT_SECONDS,
    ) -> bytes:
        """Return the whole reply. A body is JSON unless `headers` gives another Content-Type."""
        with self._exchange(method, path, body, headers or {}, timeout) as response:
            return self._read(response, limit, timeout)

    def download(self, path: str, headers: Mapping[str, str] | None = None) -> Iterator[bytes]:
        """Yield a reply as it comes. The caller knows its size, and stops there."""
        with self._exchange("GET", path, None, headers or {}, TIMEOUT_SECONDS) as response:
            yield from response.iter_raw()

    @contextmanager
    def _exchange(
        self,
        method: str,
        path: str,
        body: bytes | Iterable[bytes] | None,
        headers: Mapping[str, str],
        timeout: float,
    ) -> Iterator[httpx.Response]:
        if body is not None:
            headers = {"Content-Type": "application/json", **headers}
        limits = httpx.Timeout(timeout, connect=_CONNECT_SECONDS)
        try:
            with self._client.stream(
                method,
                self._base + path,
                content=body,
                headers=headers,
                timeout=limits,
                extensions={"trace": partial(_time_the_headers, timeout)},
            ) as response:
                self._date = response.headers.get("Date", "")
                if not response.is_success:
                    raise HttpError(self.origin, response.status_code, self._detail(response))
                yield response
        except (httpx.LocalProtocolError, httpx.InvalidURL, UnicodeError):
            # Their text quotes the header or the URL.
            raise Unavailable(f"the call to {self.origin} is not valid HTTP.") from None
        except httpx.HTTPError as error:
            cause = str(error) or type(error).__name__
            if isinstance(error, httpx.RemoteProtocolError):
                # The rest quotes the reply, which can echo the path.
                cause = cause.partition(":")[0].removesuffix(".")
            raise Unavailable(
                f"cannot reach {self.origin}: {cause}. Check the address and the network."
            ) from None

    def _read(self, response: httpx.Response, limit: int, timeout: float) -> bytes:
        # A server that drips bytes would never trip the timeout of a single read.
        deadline = time.monotonic() + 4 * timeout
        data = bytearray()
        for chunk in response.iter_raw():
            data += chunk
            if len(data) > limit:
                raise Unavailable(f"{self.origin} sent a reply of over {limit:,} bytes.")
            if time.monotonic() > deadline:
                raise Unavailable(f"{self.origin} sent its reply too slowly.")
        return bytes(data)

    def _detail(self, response: httpx.Response) -> str:
        try:
            reply = load_json(self._read(response, _ERROR_BYTES, _CONNECT_SECONDS))
        except (Malformed, Unavailable):
            return ""
        detail = reply.get("detail") if isinstance(reply, dict) else None
        return detail[:500] if isinstance(detail, str) else ""


def _time_the_headers(timeout: float, event: str, details: dict[str, Any]) -> None:
    """httpx times each read alone, so endless headers or 1xx replies would hold a call for ever."""
    if event.endswith((".connect_tcp.complete", ".start_tls.complete")):
        stream = details["return_value"]
        stream.read = partial(_read_in_time, stream.read)
    elif event.startswith("http11.receive_response_headers."):
        _headers_due.set(time.monotonic() + timeout if event.endswith(".started") else math.inf)


def _read_in_time(read: Callable[..., bytes], *arguments: Any, **options: Any) -> bytes:
    if time.monotonic() > _headers_due.get():
        raise httpx.ReadTimeout("timed out")
    return read(*arguments, **options)


class _NoCookies(httpx.Cookies):
    def extract_cookies(self, response: httpx.Response) -> None:
        pass


class _Cookieless(httpx.Client):
    """One cookie that is not ASCII would make every later call invalid."""

    cookies = _NoCookies()  # type: ignore[override]


def _client_for(url: httpx.URL) -> httpx.Client:
    plain = url.scheme == "http"
    try:
        return _Cookieless(
            # Without TLS there is no need to spend time loading authorities.
            verify=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if plain else _authorities(),
            # A proxy would take plain loopback traffic, token included, off this machine.
            trust_env=not (plain and _is_loopback(url.host)),
            headers={"User-Agent": f"keyturn/{__version__}", "Accept-Encoding": "identity"},
        )
    except (httpx.InvalidURL, ImportError, ValueError):
        # Their text quotes the proxy's URL, which can hold a password.
        raise BadInput(
            "HTTPS_PROXY, HTTP_PROXY, ALL_PROXY or NO_PROXY cannot be used. "
            "Give a proxy as http://HOST:PORT."
        ) from None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _authorities() -> ssl.SSLContext:
    for name in _CA_VARIABLES:
        if path := os.environ.get(name):
            try:
                return ssl.create_default_context(cafile=path)
            except OSError as error:
                raise BadInput(f"{name}: cannot load {path}: {error}. Name a PEM file.") from None
    context = httpx.create_ssl_context()
    context.load_default_certs()
    return context
