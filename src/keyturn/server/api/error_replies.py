"""Turning each failure into a status and `{"detail": "cause. Next step."}`."""

import json
from collections.abc import Mapping

import structlog
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from keyturn.errors import BadInput, KeyturnError, Refused, Unavailable
from keyturn.protocol.model import Message
from keyturn.server.api.auth import limit_unauthenticated
from keyturn.server.errors import Forbidden, Lapsed, NotFound, RateLimited, TooLarge, Unauthorized

_STATUSES = {
    Unauthorized: 401,
    Forbidden: 403,
    NotFound: 404,
    Lapsed: 410,
    TooLarge: 413,
    RateLimited: 429,
    BadInput: 400,
    Refused: 409,
    Unavailable: 503,
}

logger = structlog.get_logger()


# The body of every error. A docstring here would be published in /openapi.json.
class Problem(Message):
    detail: str


def add_handlers(app: FastAPI) -> None:
    """Have the app answer every exception with a `Problem`."""
    app.exception_handler(KeyturnError)(_expected)
    app.exception_handler(RequestValidationError)(_bad_parameter)
    app.exception_handler(HTTPException)(_no_route)
    app.exception_handler(Exception)(_unexpected)


def status_of(error: KeyturnError) -> int:
    """Return the HTTP status for an expected failure."""
    return next(status for kind, status in _STATUSES.items() if isinstance(error, kind))


def headers_of(error: KeyturnError) -> dict[str, str]:
    """Return the headers that HTTP asks for beside the failure's status."""
    if isinstance(error, RateLimited):
        return {"Retry-After": str(error.seconds)}
    return {"WWW-Authenticate": "Bearer"} if isinstance(error, Unauthorized) else {}


def log_failure(request: Request, error: KeyturnError) -> None:
    """Log the cause of a call that was refused, or that met an outage."""
    if status_of(error) in (409, 503):
        # The route's name and not its path, which can contain a link's token.
        logger.warning("call failed", route=request.scope["route"].name, cause=str(error))


async def _expected(request: Request, error: KeyturnError) -> Response:
    log_failure(request, error)
    return _problem(status_of(error), str(error), headers_of(error))


async def _bad_parameter(_request: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    return _problem(400, f"{first['loc'][1]}: {first['msg']}. /openapi.json describes the call.")


async def _no_route(request: Request, error: HTTPException) -> Response:
    try:
        limit_unauthenticated(request)
    except RateLimited as limited:
        return await _expected(request, limited)
    detail = f"{error.detail}. Check the control plane's address."
    return _problem(error.status_code, detail, error.headers)


async def _unexpected(_request: Request, _error: Exception) -> Response:
    return _problem(500, "the control plane failed. Its log says why.")


def _problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    # ASCII JSON can carry even a lone surrogate that the caller put in a field's name.
    body = json.dumps({"detail": detail})
    return Response(body, status, headers, "application/json")
