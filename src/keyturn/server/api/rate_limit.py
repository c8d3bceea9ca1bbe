"""The rate limit on calls that have no valid token. Those that have one never come here."""

import ipaddress
import math
import time
from collections import OrderedDict
from collections.abc import Callable

from keyturn.server.errors import RateLimited

BURST = 120
SECONDS_A_CALL = 0.5
CLIENTS = 10_000


class RateLimiter:
    """A token bucket for each client: BURST calls at once, and then one every SECONDS_A_CALL.

    It remembers at most CLIENTS. The one that has been silent longest is evicted, which only
    gives it a full bucket.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        # When each client's bucket will be full again, least recent caller first.
        self._full_at: OrderedDict[str, float] = OrderedDict()

    def count_call(self, client: str) -> None:
        """Count one call, or raise RateLimited if the client's bucket is empty."""
        now = self._clock()
        until_full = max(self._full_at.pop(client, now) - now, 0)
        until_allowed = until_full - (BURST - 1) * SECONDS_A_CALL
        if until_allowed <= 0:
            until_full += SECONDS_A_CALL
        self._full_at[client] = now + until_full
        if len(self._full_at) > CLIENTS:
            self._full_at.popitem(last=False)
        if until_allowed > 0:
            raise RateLimited(math.ceil(until_allowed))

    def refund_call(self, client: str) -> None:
        """Take back one counted call, whose sender has turned out to be entitled to it."""
        if client in self._full_at:
            self._full_at[client] -= SECONDS_A_CALL


def client_at(host: str) -> str:
    """Return the client that an address counts as.

    One subscriber has a whole /64 of IPv6. Everything that is not an address is one client.
    """
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return "unknown"
    if isinstance(address, ipaddress.IPv4Address):
        return str(address)
    return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))
