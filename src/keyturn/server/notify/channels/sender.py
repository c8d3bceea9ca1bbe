"""Choosing the channel that a target's URL names."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from keyturn.errors import BadInput, Unavailable
from keyturn.server.notify.channels import urls, webhook
from keyturn.server.notify.channels.apprise_pool import ApprisePool
from keyturn.server.notify.channels.outcome import Outcome
from keyturn.server.outbound import AddressGuard

_CALLS_AT_ONCE = 4
_WAIT_SECONDS = 10


class Sender:
    """Checks URLs and sends to them, for one replica."""

    def __init__(self) -> None:
        self._apprise = ApprisePool()
        self._calls = asyncio.Semaphore(_CALLS_AT_ONCE)

    @asynccontextmanager
    async def room_for_a_call(self) -> AsyncIterator[None]:
        """Limit the API's checks and tests, since each may start a process. Raises Unavailable."""
        try:
            await asyncio.wait_for(self._calls.acquire(), _WAIT_SECONDS)
        except TimeoutError:
            raise Unavailable("too many targets are being tested at once. Try again.") from None
        try:
            yield
        finally:
            self._calls.release()

    async def check(self, guard: AddressGuard, url: str) -> str:
        """Return the URL masked. Raises BadInput or AddressRefused if it cannot be a target."""
        if urls.is_webhook(url):
            return urls.check_webhook(url, guard)
        async with self.room_for_a_call():
            outcome = await self._apprise.check(url)
        if not outcome.accepted:
            raise BadInput(outcome.detail)
        return outcome.detail

    async def send(
        self,
        guard: AddressGuard,
        url: str,
        secret: str | None,
        event_id: str,
        event: dict[str, Any],
    ) -> Outcome:
        """Make one attempt, which ends within half a minute. Only a webhook has a secret."""
        if secret:
            return await webhook.send(guard, url, secret, event_id, event)
        return await self._apprise.send(guard, url, event)

    def close(self) -> None:
        """End the processes that it keeps."""
        self._apprise.close()
