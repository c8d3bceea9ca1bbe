"""The one HTTP client: HTTPS unless told otherwise, no redirects, and a limit on every reply."""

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
from http.cookiejar import CookieJar, DefaultCookiePolicy
from typing import Any

import httpx

from keyturn import __version__, proxies, tls
from keyturn.errors import BadInput, Unavailable
from keyturn.protocol.encoding import Malformed, load_json

TIMEOUT_SECONDS = 15.0
_CONNECT_SECONDS = 5.0
_ERROR_BYTES = 4096
_CA_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")


class HttpError(Unavailable):
    """The server answered, and not with success. `detail` is the server's own text."""

    def __init__(self, origin: str, status: int, detail: str) -> None:
        super().__init__(f"{origin} answered {status}" + (f": {detail}" if detail else ""))
        self.status = status
        self.detail = detail


def check_url(url: str, *, allow_http: bool) -> httpx.URL:
    """Parse a URL, and raise BadInput unless it is HTTPS, or HTTP where that is allowed.

    Messages leave the URL out, since it can hold a token.
    """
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
    if parsed.scheme == "http" and not (allow_http or proxies.is_loopback(host)):
        raise BadInput(
            f"plain HTTP to {host} is refused. Use https://, or set KEYTURN_ALLOW_HTTP=1 "
            "on a network that you trust."
        )
    return parsed


class Client:
    """Makes calls below one base URL. Each raises HttpError or Unavailable, and quotes no path."""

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
        """Close the connections that are kept open between calls."""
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
        """Make a call, and return the reply's body, which may have `limit` bytes at most.

        `body` is sent as JSON unless `headers` gives another Content-Type.
        """
        with self._exchange(method, path, body, headers or {}, timeout) as response:
            return self._read(response, limit, timeout)

    def download(self, path: str, headers: Mapping[str, str] | None = None) -> Iterator[bytes]:
        """Yield a reply's body as it comes, with no limit: the caller knows where to stop."""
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
        """Send a request, and yield the successful response with its body still unread."""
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
                extensions={"trace": partial(_limit_time_for_headers, timeout)},
            ) as response:
                self._date = response.headers.get("Date", "")
                if not response.is_success:
                    raise HttpError(self.origin, response.status_code, self._detail(response))
                yield response
        except (httpx.LocalProtocolError, httpx.InvalidURL, UnicodeError):
            # Their text quotes the header or the URL.
            raise Unavailable(f"the call to {self.origin} is not valid HTTP.") from None
        except httpx.HTTPError as error:
            if failure := tls.failure_in(error):
                raise Unavailable(f"cannot reach {self.origin}: {_explain(failure)}") from None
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


# When this thread's call must have its reply's headers. A connection outlives a call, so the
# deadline cannot be kept with the connection.
_headers_deadline = ContextVar("headers_deadline", default=math.inf)


def _limit_time_for_headers(timeout: float, event: str, details: dict[str, Any]) -> None:
    """Give a reply's headers `timeout` seconds in all. It is called for httpx's `trace` events.

    No timeout of httpx's can do this. Each times one read, so a server that drips header bytes or
    1xx replies would hold a call for ever, and httpx returns to us only once the headers are whole.
    So each new connection's `read` is wrapped, to check the deadline first.
    """
    if event.endswith((".connect_tcp.complete", ".start_tls.complete")):
        stream = details["return_value"]
        stream.read = partial(_read_before_deadline, stream.read)
    elif event == "http11.receive_response_headers.started":
        _headers_deadline.set(time.monotonic() + timeout)
    elif event.startswith("http11.receive_response_headers."):  # Complete, or failed.
        _headers_deadline.set(math.inf)


def _read_before_deadline(read: Callable[..., bytes], *arguments: Any, **options: Any) -> bytes:
    if time.monotonic() > _headers_deadline.get():
        raise httpx.ReadTimeout("timed out")
    return read(*arguments, **options)


def _client_for(url: httpx.URL) -> httpx.Client:
    plain = url.scheme == "http"
    try:
        return httpx.Client(
            # Without TLS there is no need to spend time loading authorities.
            verify=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if plain else tls_context(),
            proxy=_proxy_for(url),
            # httpx's own reading of NO_PROXY ignores IPv4 ranges, and fails on IPv6 ones.
            trust_env=False,
            headers={"User-Agent": f"keyturn/{__version__}", "Accept-Encoding": "identity"},
            # Accept no cookie: one that is not ASCII would make every later call invalid.
            cookies=CookieJar(DefaultCookiePolicy(allowed_domains=[])),
        )
    except (httpx.InvalidURL, ImportError, ValueError):
        # Their text quotes the proxy's URL, which can hold a password.
        raise BadInput(
            "HTTPS_PROXY, HTTP_PROXY or ALL_PROXY cannot be used. Give it as http://HOST:PORT."
        ) from None


def _proxy_for(url: httpx.URL) -> httpx.Proxy | None:
    address = proxies.proxy_for(url)
    if address is None:
        return None
    # httpx would check a proxy's own certificate by its defaults, and not as the customer said.
    uses_tls = httpx.URL(address).scheme == "https"
    return httpx.Proxy(address, ssl_context=tls_context() if uses_tls else None)


def _explain(failure: ssl.SSLError) -> str:
    if not isinstance(failure, ssl.SSLCertVerificationError):
        advice = "Check that the address, and any proxy, speaks TLS on that port"
    elif name := next(filter(os.environ.get, _CA_VARIABLES), None):
        advice = f"Check the address and the clock, and that {name} has the CA that signed it"
    else:
        advice = (
            "Check the address and the clock. If a private CA or an inspecting proxy signed it, "
            "name that CA's file in SSL_CERT_FILE"
        )
    return f"TLS failed ({tls.reason(failure)}). {advice}."


def tls_context() -> ssl.SSLContext:
    """Trust the CA file that the environment names, or else the usual authorities."""
    for name in _CA_VARIABLES:
        path = os.environ.get(name)
        if path:
            try:
                return tls.trusting(file=path)
            except OSError as error:
                raise BadInput(f"{name}: cannot load {path}: {error}. Name a PEM file.") from None
    context = httpx.create_ssl_context()
    context.load_default_certs()
    return context
