"""The routes that a vendor token opens. None deletes anything."""

import asyncio
from typing import Annotated

import structlog
from fastapi import APIRouter, Depends, Header, Path, Query, Request, Response

from keyturn.protocol import limits, vendor
from keyturn.protocol.record import Record
from keyturn.protocol.vendor import CommandView, Page
from keyturn.server import commands, installs, output, submit, templates, views
from keyturn.server.api import bodies
from keyturn.server.api.context import (
    CmdIdInPath,
    WriterName,
    database,
    hold,
    public_url,
    services,
    vendor_name,
    writer_name,
)

# Room for the largest request with every character escaped.
_ORDER_BYTES = 2 * limits.MIB

AppName = Annotated[str, Query(alias="appName")]
AppFilter = Annotated[str | None, Query(alias="appName")]
CustomerFilter = Annotated[str | None, Query(alias="customerName")]
InstallIdInPath = Annotated[str, Path(alias="installId")]
IdempotencyKey = Annotated[str | None, Header(pattern="^[!-~]{1,200}$")]

Wait = Annotated[float, Query(ge=0, allow_inf_nan=False)]

logger = structlog.get_logger()
router = APIRouter(prefix="/v1", tags=["vendor"], dependencies=[Depends(vendor_name)])
# What a read-only token cannot do.
writing = APIRouter(prefix="/v1", tags=["vendor"], dependencies=[Depends(writer_name)])


@writing.post("/installs", status_code=201, openapi_extra=bodies.takes(vendor.NewInstall))
async def create_install(request: Request, by: WriterName) -> vendor.CreatedInstall:
    """The reply is the only place where the install token is ever shown."""
    new = await bodies.read(request, vendor.NewInstall, _ORDER_BYTES)
    created = await database(request).write(installs.create, new, public_url(request))
    logger.info("install created", install_id=created.install_id, by=by)
    return created


@router.get("/installs")
async def list_installs(
    request: Request,
    app_name: AppFilter = None,
    customer_name: CustomerFilter = None,
    after: str = "",
) -> Page[vendor.InstallView]:
    return await database(request).read(installs.search, app_name, customer_name, after)


@router.get("/installs/{installId}")
async def show_install(request: Request, install_id: InstallIdInPath) -> vendor.InstallDetail:
    return await database(request).read(installs.detail, install_id)


@writing.post("/installs/{installId}/token", openapi_extra=bodies.takes(vendor.Rotation))
async def rotate_install_token(
    request: Request, install_id: InstallIdInPath, by: WriterName
) -> vendor.RotatedToken:
    rotation = await bodies.read(request, vendor.Rotation, _ORDER_BYTES)
    rotated = await database(request).write(installs.rotate_token, install_id, rotation)
    logger.info("install token rotated", install_id=install_id, by=by)
    return rotated


@writing.post("/templates", openapi_extra=bodies.takes(vendor.NewTemplates))
async def import_templates(request: Request) -> Page[vendor.ImportedTemplate]:
    """All of them or none. One that is the same as its newest version makes no new version."""
    new = await bodies.read(request, vendor.NewTemplates, limits.MESSAGE_BYTES)
    checked = await asyncio.to_thread(templates.check, new)
    return await database(request).write(templates.add, new.app_name, checked)


@router.get("/templates")
async def list_templates(
    request: Request, app_name: AppName, after: str = ""
) -> Page[vendor.TemplateVersion]:
    return await database(request).read(templates.search, app_name, after)


@router.get("/templates/{name}")
async def show_template(request: Request, app_name: AppName, name: str) -> vendor.TemplateDetail:
    return await database(request).read(templates.detail, app_name, name)


@writing.post("/commands", status_code=201, openapi_extra=bodies.takes(vendor.NewCommand))
async def create_command(
    request: Request, by: WriterName, idempotency_key: IdempotencyKey = None
) -> vendor.CreatedCommand:
    """A repeat with the same Idempotency-Key and body gives the same command, with another link."""
    new = await bodies.read(request, vendor.NewCommand, _ORDER_BYTES)
    created = await database(request).write(
        submit.submit, new, by, public_url(request), idempotency_key
    )
    logger.info("command created", install_id=created.install_id, cmd_id=created.cmd_id, by=by)
    return created


@router.get("/commands")
async def list_commands(
    request: Request,
    app_name: AppFilter = None,
    customer_name: CustomerFilter = None,
    name: str | None = None,
    after: Annotated[str | None, Query(pattern="^[0-9]{1,18}$")] = None,
) -> Page[CommandView]:
    """Newest first."""
    below = None if after is None else int(after)
    return await database(request).read(views.search, app_name, customer_name, name, below)


@router.get("/commands/{cmdId}")
async def show_command(
    request: Request,
    cmd_id: CmdIdInPath,
    revision: int | None = None,
    wait: Wait = 0,
) -> CommandView:
    """Held for up to `wait` seconds: until it is past `revision` or, with none, `closed`."""
    db = database(request)
    return await hold(
        request,
        "vendor",
        commands.closing_topic(cmd_id) if revision is None else cmd_id,
        wait,
        read=lambda: db.read(lambda tx: views.view(commands.get(tx, cmd_id))),
        done=lambda view: view.closed if revision is None else view.revision != revision,
    )


@writing.post("/commands/{cmdId}/cancel")
async def cancel_command(request: Request, cmd_id: CmdIdInPath, by: WriterName) -> CommandView:
    command = await database(request).write(commands.cancel, cmd_id)
    logger.info("command cancelled", install_id=command.install_id, cmd_id=cmd_id, by=by)
    return views.view(command)


@writing.post("/commands/{cmdId}/link")
async def replace_link(
    request: Request, cmd_id: CmdIdInPath, by: WriterName
) -> vendor.CreatedCommand:
    """A new link. The command's earlier links are revoked."""
    command = await database(request).write(submit.replace_link, cmd_id, public_url(request))
    logger.info("link replaced", install_id=command.install_id, cmd_id=cmd_id, by=by)
    return command


@router.get("/commands/{cmdId}/record", response_model=Record)
async def show_record(request: Request, cmd_id: CmdIdInPath, wait: Wait = 0) -> Response:
    """Held for up to `wait` seconds, until the command is `closed`."""
    db = database(request)
    record, _ = await hold(
        request,
        "vendor",
        commands.closing_topic(cmd_id),
        wait,
        read=lambda: db.read(views.record_json, cmd_id),
        done=lambda found: found[1],
    )
    return Response(record, media_type="application/json")


@router.get("/commands/{cmdId}/output")
async def show_output(request: Request, cmd_id: CmdIdInPath) -> vendor.OutputView:
    return await database(request).read(output.view, cmd_id)


@router.post("/commands/{cmdId}/want-output")
async def want_output(request: Request, cmd_id: CmdIdInPath) -> CommandView:
    """Ask the agent for fresh links or missing blobs. `wantOutput` is true until it answers."""
    db, blobs = database(request), services(request).blobs
    relayed = await db.read(output.relayed, cmd_id)
    is_here = bool(relayed) and await asyncio.to_thread(all, map(blobs.has, relayed))
    return views.view(await db.write(output.want, cmd_id, is_here=is_here))
