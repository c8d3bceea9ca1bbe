"""The only way out: check a target against the list, record it, look it up once, and connect."""

import errno
import os
import re
import socket
import threading
import time
from base64 import b64encode
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from ipaddress import ip_address
from urllib.parse import unquote_to_bytes

from keyturn.destinations import Address
from keyturn.errors import Refused
from keyturn.runner.network import rules, streams
from keyturn.runner.network.parsers import Target, read_authority, unmapped
from keyturn.runner.network.record import Recorder

_SECONDS = 10  # For a look-up, for one address to answer, and for the customer's proxy to reply.
_SECONDS_FOR_ALL_ADDRESSES = 20
_MOST_LOOKUPS = 16
_PROXY_URL = re.compile(r"(?:(?i:http)://)?(?:([^/]*)@)?([^/@]+)/?")
_STATUS_LINE = re.compile(rb"HTTP/1\.[01] ([0-9]{3})")


class Dialer:
    """Connects for one command. Threads may share it."""

    def __init__(
        self, listed: rules.NetworkList, proxy_env: Mapping[str, str], recorder: Recorder
    ) -> None:
        self._listed = listed
        self._proxy_env = proxy_env
        self._recorder = recorder
        self._lookups = threading.Semaphore(_MOST_LOOKUPS)

    def connect(self, target: Target, scheme: str | None = None) -> socket.socket:
        """Return a connection to a listed target. Raises Refused, or OSError if it is not reached.

        `scheme` is given if the command asked for a proxy, and picks among the customer's own.
        """
        if not self._listed.allows(target):
            raise Refused(self._recorder.refuse(str(target)))
        self._recorder.allow(str(target))  # Before the look-up, which is itself a message.
        proxy = rules.customers_proxy(self._proxy_env, scheme, target) if scheme else None
        if proxy:
            return self._tunnel(proxy, target)
        answers = self._look_up(target.host)
        allowed = [each for each in answers if self._listed.allows_answer(each, target.port)]
        if not allowed:
            why = f"is where {target.host} leads, but is a local address that is not itself listed"
            raise Refused(self._recorder.refuse(str(Target(answers[0], target.port)), why))
        return _dial(allowed, target.port)

    def _tunnel(self, url: str, target: Target) -> socket.socket:
        """Have the customer's proxy connect. Always by CONNECT, so that it takes no other order."""
        proxy, authorization = _read_proxy_url(url)
        request = f"CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{authorization}\r\n"
        with ExitStack() as on_failure:
            try:
                tunnel = on_failure.enter_context(_dial(self._look_up(proxy.host), proxy.port))
                tunnel.sendall(request.encode())
                status = _STATUS_LINE.match(streams.read_head(tunnel, _SECONDS))
            except (OSError, ValueError) as error:
                raise _unreachable(f"the customer's proxy failed ({reason(error)})") from None
            if not status or not status[1].startswith(b"2"):
                said = status[1].decode() if status else "in something other than HTTP"
                raise _unreachable(f"the customer's proxy answered {said}")
            on_failure.pop_all()
        return tunnel

    def _look_up(self, host: str | Address) -> list[Address]:
        """Return a host's addresses, of which there is at least one. Raises OSError."""
        if not isinstance(host, str):
            return [host]
        found: list[Address] = []

        def ask() -> None:
            try:
                with suppress(OSError):
                    answers = socket.getaddrinfo(host.encode(), None, type=socket.SOCK_STREAM)
                    found.extend([unmapped(ip_address(answer[4][0])) for answer in answers])
            finally:
                self._lookups.release()

        # The C library's look-up has no timeout, so a thread is left to it.
        deadline = time.monotonic() + _SECONDS
        if self._lookups.acquire(timeout=_SECONDS):
            thread = threading.Thread(target=ask)
            thread.start()
            thread.join(deadline - time.monotonic())
        if not found:
            late = time.monotonic() >= deadline
            raise _unreachable("its look-up timed out" if late else "its name was not found")
        return found


def reason(error: Exception) -> str:
    """Return an error's own words, without its number."""
    return getattr(error, "strerror", None) or str(error)


def _read_proxy_url(url: str) -> tuple[Target, str]:
    """Return where a proxy is, and the header that logs in to it, if its URL has a password."""
    with suppress(ValueError):
        if parts := _PROXY_URL.fullmatch(url):
            login = b64encode(unquote_to_bytes(parts[1] or "")).decode()
            header = f"Proxy-Authorization: Basic {login}\r\n" if login else ""
            return read_authority(parts[2], default_port=80), header
    raise _unreachable("the customer's proxy is not set as http://HOST:PORT")


def _dial(addresses: list[Address], port: int) -> socket.socket:
    """Connect to the first address that answers. Raises the last one's OSError."""
    deadline = time.monotonic() + _SECONDS_FOR_ALL_ADDRESSES
    code = errno.ETIMEDOUT
    for address in addresses:
        seconds = min(_SECONDS, deadline - time.monotonic())
        if seconds <= 0:
            break
        try:
            with ExitStack() as on_failure:
                family = socket.AF_INET6 if address.version == 6 else socket.AF_INET
                connection = on_failure.enter_context(socket.socket(family))
                connection.settimeout(seconds)
                connection.connect((str(address), port))
                # The command's own setting would hold only as far as the broker.
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
                on_failure.pop_all()
                return connection
        except OSError as error:
            code = error.errno or errno.ETIMEDOUT
    raise OSError(code, os.strerror(code))


def _unreachable(why: str) -> OSError:
    return OSError(errno.EHOSTUNREACH, why)
