"""What the vendor's routes share. None of them deletes anything."""

from typing import Annotated

from fastapi import APIRouter, Depends, Path, Query

from keyturn.protocol import limits
from keyturn.server.api.context import vendor_name, writer_name

# Room for the largest request with every character escaped.
ORDER_BYTES = 2 * limits.MIB

AppName = Annotated[str, Query(alias="appName")]
AppFilter = Annotated[str | None, Query(alias="appName")]
CustomerFilter = Annotated[str | None, Query(alias="customerName")]
InstallIdInPath = Annotated[str, Path(alias="installId")]


def routes_for_readers() -> APIRouter:
    return APIRouter(prefix="/v1", tags=["vendor"], dependencies=[Depends(vendor_name)])


def routes_for_writers() -> APIRouter:
    """What a read-only token cannot do."""
    return APIRouter(prefix="/v1", tags=["vendor"], dependencies=[Depends(writer_name)])
