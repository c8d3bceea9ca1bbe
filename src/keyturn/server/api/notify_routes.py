"""The vendor's routes to the targets of notifications."""

from typing import Annotated

import structlog
from fastapi import Path, Request

from keyturn.protocol.notifications import CreatedTarget, NewTarget, TargetView, Trial
from keyturn.protocol.vendor import Page
from keyturn.server.api import bodies
from keyturn.server.api.auth import WriterName, router_for_readers, router_for_writers
from keyturn.server.api.services import database, public_url, services
from keyturn.server.notify import targets

_TargetIdInPath = Annotated[str, Path(alias="targetId")]

logger = structlog.get_logger()
reading = router_for_readers()
writing = router_for_writers()


@writing.post("/notification-targets", status_code=201, openapi_extra=bodies.describe(NewTarget))
async def add_target(request: Request, by: WriterName) -> CreatedTarget:
    """The reply is the only place where a webhook's secret is ever shown."""
    new = await bodies.read(request, NewTarget, bodies.VENDOR_BYTES)
    shared = services(request)
    masked_url = await shared.sender.check(shared.guard, new.url)
    created = await shared.database.write(targets.add, new, masked_url, public_url(request))
    logger.info("notification target added", target=created.id, url=created.url, by=by)
    return created


@reading.get("/notification-targets")
async def list_targets(request: Request, after: str = "") -> Page[TargetView]:
    return await database(request).read(targets.search, after)


@writing.post("/notification-targets/{targetId}/test")
async def test_target(request: Request, target_id: _TargetIdInPath) -> Trial:
    """Send one message now, and wait for what becomes of it. A failure is a 200 too."""
    shared = services(request)
    return await targets.try_out(shared.database, shared.sender, shared.guard, target_id)


@writing.post("/notification-targets/{targetId}/remove")
async def remove_target(request: Request, target_id: _TargetIdInPath, by: WriterName) -> TargetView:
    """Delete it, with the messages that it has not yet accepted."""
    removed = await database(request).write(targets.remove, target_id)
    logger.info("notification target removed", target=removed.id, by=by)
    return removed
