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

_SILENCE_SECONDS = 60
# Parsing more than this would hold up every other call.
_INLINE_BYTES = 64 * limits.KIB

M = TypeVar("M", bound=Message)

documented: set[type[Message]] = set()


def takes(model: type[Message]) -> dict[str, Any]:
    """A route's `openapi_extra`. The app adds the schemas of all that are `documented`."""
    documented.add(model)
    schema = {"$ref": f"#/components/schemas/{model.__name__}"}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


async def read(request: Request, model: type[M], limit: int) -> M:
    data = b"".join([chunk async for chunk in chunks(request, limit)])
    try:
        if len(data) <= _INLINE_BYTES:
            return model.from_json(data)
        return await asyncio.to_thread(model.from_json, data)
    except Malformed as error:
        raise BadInput(f"bad body: {error}. /openapi.json describes it.") from None


async def chunks(request: Request, limit: int) -> AsyncIterator[bytes]:
    too_large = TooLarge(f"the body is larger than {limit:,} bytes. Send less.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    stream, size = request.stream(), 0
    while chunk := await _next(stream):
        size += len(chunk)
        if size > limit:
            raise too_large
        yield chunk


async def _next(stream: AsyncIterator[bytes]) -> bytes:
    try:
        async with asyncio.timeout(_SILENCE_SECONDS):
            return await anext(stream)
    except (TimeoutError, ClientDisconnect):
        raise BadInput("the body stopped before its end. Send it again.") from None
