"""What a route works with, and who is calling it."""

from dataclasses import dataclass
from typing import Annotated, cast

from fastapi import Depends, Path, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from keyturn.server import tokens
from keyturn.server.blobs import Blobs
from keyturn.server.database import Database
from keyturn.server.errors import NotFound, Unauthorized
from keyturn.server.tables import TokenKind

Bearer = HTTPAuthorizationCredentials | None

_vendor_token = HTTPBearer(scheme_name="vendorToken", auto_error=False)
_install_token = HTTPBearer(scheme_name="installToken", auto_error=False)


@dataclass(frozen=True)
class Services:
    database: Database
    blobs: Blobs
    public_url: str | None


def services(request: Request) -> Services:
    return cast(Services, request.app.state.services)


def database(request: Request) -> Database:
    return services(request).database


def public_url(request: Request) -> str:
    """Unless it is set, others are taken to reach the server the way that this caller did."""
    return services(request).public_url or str(request.base_url).rstrip("/")


async def _subject_of(request: Request, kind: TokenKind, bearer: Bearer) -> str | None:
    if bearer is None:
        return None
    return await database(request).read(tokens.subject_of, kind, bearer.credentials)


async def vendor_name(request: Request, bearer: Annotated[Bearer, Depends(_vendor_token)]) -> str:
    name = await _subject_of(request, "vendor", bearer)
    if not name:
        raise Unauthorized(
            "that is not a vendor token of this control plane. `keyturn server token` makes one."
        )
    return name


async def _install_id(
    request: Request,
    install_id: Annotated[str, Path(alias="installId")],
    bearer: Annotated[Bearer, Depends(_install_token)],
) -> str:
    if await _subject_of(request, "install", bearer) != install_id:
        raise Unauthorized(
            "that is not this install's token. Check KEYTURN_INSTALL_ID and KEYTURN_INSTALL_TOKEN."
        )
    return install_id


async def linked_cmd_id(request: Request, token: str) -> str:
    cmd_id = await database(request).read(tokens.subject_of, "link", token)
    if cmd_id is None:
        raise NotFound("this link is not known. Check that it is whole, or ask the vendor again.")
    return cmd_id


VendorName = Annotated[str, Depends(vendor_name)]
OwnInstallId = Annotated[str, Depends(_install_id)]
LinkedCmdId = Annotated[str, Depends(linked_cmd_id)]
CmdIdInPath = Annotated[str, Path(alias="cmdId")]
