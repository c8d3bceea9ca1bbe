"""Request bodies. Routes read their own, since FastAPI would read one whole before any token."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any, TypeVar

from fastapi import Request
from starlette.requests import ClientDisconnect

from keyturn.errors import BadInput
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.model import Message
from keyturn.server.errors import TooLarge

BYTES: dict[str, Any] = {"content": {"application/octet-stream": {}}}

# For a command or an install: room for the largest request with every character escaped.
VENDOR_BYTES = 2 * limits.MIB
ENVELOPE_BYTES = 4 * limits.CONSENT_BYTES

_SILENCE_SECONDS = 60
# A larger body is parsed in a thread. This bounds how long one keeps other calls waiting.
_EVENT_LOOP_BYTES = 64 * limits.KIB

M = TypeVar("M", bound=Message)

described: set[type[Message]] = set()


def describe(model: type[Message]) -> dict[str, Any]:
    """Return the `openapi_extra` of a route that reads this model. The app adds its schema."""
    described.add(model)
    schema = {"$ref": f"#/components/schemas/{model.__name__}"}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


async def read(request: Request, model: type[M], limit: int) -> M:
    """Read a JSON body of at most `limit` bytes as the model. Raises TooLarge or BadInput."""
    data = b"".join([chunk async for chunk in chunks(request, limit)])
    try:
        if len(data) <= _EVENT_LOOP_BYTES:
            return model.from_json(data)
        return await asyncio.to_thread(model.from_json, data)
    except Malformed as error:
        raise BadInput(f"bad body: {error}. /openapi.json describes it.") from None


async def chunks(request: Request, limit: int) -> AsyncIterator[bytes]:
    """Yield the body as it arrives. Raises TooLarge past `limit`, and BadInput if it stalls."""
    too_large = TooLarge(f"the body is larger than {limit:,} bytes. Send less.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    stream = request.stream()
    size = 0
    while chunk := await _next_chunk(stream):
        size += len(chunk)
        if size > limit:
            raise too_large
        yield chunk


async def _next_chunk(stream: AsyncIterator[bytes]) -> bytes:
    try:
        async with asyncio.timeout(_SILENCE_SECONDS):
            return await anext(stream)
    except (TimeoutError, ClientDisconnect):
        raise BadInput("the body stopped before its end. Send it again.") from None
