"""Who is calling: FastAPI dependencies that check a token, a link or a session."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from sqlalchemy import Executable

from keyturn.protocol.encoding import digest
from keyturn.server.api import instrumentation
from keyturn.server.api.parameters import InstallIdInPath
from keyturn.server.api.rate_limit import client_at
from keyturn.server.api.services import database, services
from keyturn.server.db.schema import TokenKind
from keyturn.server.errors import Forbidden, Lapsed, NotFound, Unauthorized
from keyturn.server.fleet import access_tokens

_Credentials = HTTPAuthorizationCredentials | None
_VENDOR_BEARER = HTTPBearer(scheme_name="vendorToken", auto_error=False)
_INSTALL_BEARER = HTTPBearer(scheme_name="installToken", auto_error=False)
InstallBearer = Annotated[_Credentials, Depends(_INSTALL_BEARER)]


@dataclass(frozen=True)
class Caller:
    """The sender of a call with a valid token."""

    subject: str
    """A vendor's name, an installId or a link's cmdId."""
    read_only: bool
    added_columns: tuple[Any, ...]
    """What else the query that found the token has read."""
    _request: Request
    _kind: TokenKind
    _token: str = field(repr=False)

    async def recheck_token(self) -> None:
        """Raise if the token has ended since the call began, as it can during a long poll."""
        await _identify(self._request, self._kind, self._token)


def limit_unauthenticated(request: Request) -> None:
    """Count a call that has no valid token against its address. Raises RateLimited."""
    services(request).rate_limiter.count_call(_client(request))


def refund_unauthenticated(request: Request) -> None:
    """Undo `limit_unauthenticated` for a call that has shown its right in another way."""
    services(request).rate_limiter.refund_call(_client(request))


async def authenticate_vendor(
    request: Request, bearer: Annotated[_Credentials, Depends(_VENDOR_BEARER)]
) -> Caller:
    """Require a vendor token, which may be read-only."""
    return await check_vendor_token(request, bearer.credentials if bearer else None)


async def check_vendor_token(request: Request, token: str | None) -> Caller:
    """Return whose vendor token this is. Raises Unauthorized or RateLimited."""
    caller = await _identify(request, "vendor", token)
    if caller is None:
        raise Unauthorized(
            "that is not a vendor token of this control plane. "
            "`keyturn server token` makes one, given the server's own --database."
        )
    return caller


async def authenticate_writer(
    request: Request, bearer: Annotated[_Credentials, Depends(_VENDOR_BEARER)]
) -> str:
    """Require a vendor token that is not read-only, and return its name."""
    return writer_name(await authenticate_vendor(request, bearer))


def writer_name(caller: Caller) -> str:
    """Return a vendor's name. Raises Forbidden if their token is read-only."""
    if caller.read_only:
        raise Forbidden("this vendor token is read-only. Use one that is not.")
    return caller.subject


async def check_session(request: Request, token: str | None) -> Caller:
    """Return whose session in the console this is. Raises Unauthorized or RateLimited."""
    caller = await _identify(request, "session", token)
    if caller is None:
        raise Unauthorized("you are not signed in. Sign in with a vendor token.")
    return caller


async def authenticate_agent(
    request: Request, install_id: InstallIdInPath, bearer: InstallBearer
) -> Caller:
    """Require the token of the install that the path names."""
    return await authenticate_agent_by(access_tokens.FIND, request, install_id, bearer)


async def authenticate_agent_by(
    query: Executable, request: Request, install_id: str, bearer: _Credentials
) -> Caller:
    """Require this install's token, and find it with a query that may read more besides."""
    caller = await _identify(request, "install", bearer.credentials if bearer else None, query)
    if caller is None or caller.subject != install_id:
        raise Unauthorized(
            "that is not this install's token. Check KEYTURN_INSTALL_ID and KEYTURN_INSTALL_TOKEN."
        )
    return caller


async def authenticate_link(request: Request, token: str) -> str:
    """Require a link's token in the path, and return the id of its command."""
    caller = await _identify(request, "link", token)
    if caller is None:
        raise NotFound("this link is not known. Check that it is whole, or ask the vendor again.")
    return caller.subject


VendorCaller = Annotated[Caller, Depends(authenticate_vendor)]
WriterName = Annotated[str, Depends(authenticate_writer)]
AgentCaller = Annotated[Caller, Depends(authenticate_agent)]
LinkedCmdId = Annotated[str, Depends(authenticate_link)]


def router_for_readers() -> APIRouter:
    """Return a new router whose routes any vendor token opens."""
    return APIRouter(prefix="/v1", tags=["vendor"], dependencies=[Depends(authenticate_vendor)])


def router_for_writers() -> APIRouter:
    """Return a new router whose routes need a vendor token that is not read-only."""
    return APIRouter(prefix="/v1", tags=["vendor"], dependencies=[Depends(authenticate_writer)])


def _client(request: Request) -> str:
    return client_at(request.client.host if request.client else "")


async def _identify(
    request: Request, kind: TokenKind, token: str | None, query: Executable = access_tokens.FIND
) -> Caller | None:
    """Return whose token this is, or None if it is missing or unknown. Raises if it has ended.

    Only a call that fails here is rate limited, so no one can lock out others at their address.
    """
    owner = None
    if token:
        try:
            now = datetime.now(UTC)
            owner = await access_tokens.owner_of(database(request), kind, token, now, query)
        except (Lapsed, Unauthorized):
            # Limited by itself, so that an agent is sure to get the 401 that makes it read anew.
            services(request).rate_limiter.count_call(digest(token.encode()))
            raise
    if not token or owner is None:
        limit_unauthenticated(request)
        return None
    request.scope[instrumentation.CALLER] = owner.subject
    return Caller(owner.subject, owner.read_only, owner.added_columns, request, kind, token)
