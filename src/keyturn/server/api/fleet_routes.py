"""The vendor's routes to installs and templates."""

import asyncio

import structlog
from fastapi import Request

from keyturn.protocol import limits, vendor
from keyturn.protocol.vendor import Page
from keyturn.server.agents import current_appliance
from keyturn.server.api import bodies
from keyturn.server.api.auth import WriterName, router_for_readers, router_for_writers
from keyturn.server.api.parameters import AppFilter, AppName, CustomerFilter, InstallIdInPath
from keyturn.server.api.services import database, public_url
from keyturn.server.commands import retiring
from keyturn.server.fleet import installs, templates

logger = structlog.get_logger()
reading = router_for_readers()
writing = router_for_writers()


@writing.post("/installs", status_code=201, openapi_extra=bodies.describe(vendor.NewInstall))
async def create_install(request: Request, by: WriterName) -> vendor.CreatedInstall:
    """The reply is the only place where the install token is ever shown."""
    new = await bodies.read(request, vendor.NewInstall, bodies.VENDOR_BYTES)
    created = await database(request).write(installs.create, new, public_url(request))
    logger.info("install created", install_id=created.install_id, by=by)
    return created


@reading.get("/installs")
async def list_installs(
    request: Request,
    app_name: AppFilter = None,
    customer_name: CustomerFilter = None,
    after: str = "",
) -> Page[vendor.InstallView]:
    return await database(request).read(installs.search, app_name, customer_name, after)


@reading.get("/installs/{installId}")
async def show_install(request: Request, install_id: InstallIdInPath) -> vendor.InstallDetail:
    return await database(request).read(installs.detail, install_id)


@writing.post("/installs/{installId}/token", openapi_extra=bodies.describe(vendor.Rotation))
async def rotate_install_token(
    request: Request, install_id: InstallIdInPath, by: WriterName
) -> vendor.RotatedToken:
    rotation = await bodies.read(request, vendor.Rotation, bodies.VENDOR_BYTES)
    rotated = await database(request).write(installs.rotate_token, install_id, rotation)
    logger.info("install token rotated", install_id=install_id, by=by)
    return rotated


@writing.post(
    "/installs/{installId}/appliance", openapi_extra=bodies.describe(vendor.ChosenAppliance)
)
async def use_appliance(
    request: Request, install_id: InstallIdInPath, by: WriterName
) -> vendor.InstallDetail:
    """Address new commands to this one of the install's appliances."""
    chosen = await bodies.read(request, vendor.ChosenAppliance, bodies.VENDOR_BYTES)
    appliance_id = chosen.appliance_id
    install = await database(request).write(current_appliance.choose, install_id, appliance_id)
    logger.info("appliance chosen", install_id=install_id, appliance_id=appliance_id, by=by)
    return install


@writing.post("/installs/{installId}/retire")
async def retire_install(
    request: Request, install_id: InstallIdInPath, by: WriterName
) -> vendor.InstallDetail:
    """End its tokens and close its open commands. Its log, records and output stay."""
    install = await database(request).write(retiring.retire, install_id)
    logger.info("install retired", install_id=install_id, by=by)
    return install


@writing.post("/installs/{installId}/restore")
async def restore_install(
    request: Request, install_id: InstallIdInPath, by: WriterName
) -> vendor.RotatedToken:
    """Bring a retired install back. The reply is the only place where its new token is shown."""
    restored = await database(request).write(retiring.restore, install_id)
    logger.info("install restored", install_id=install_id, by=by)
    return restored


@reading.get("/apps")
async def list_apps(request: Request, after: str = "") -> Page[vendor.AppView]:
    return await database(request).read(installs.apps, after)


@writing.post("/templates", openapi_extra=bodies.describe(vendor.NewTemplates))
async def import_templates(request: Request) -> Page[vendor.ImportedTemplate]:
    """All of them or none. One that is the same as its newest version makes no new version."""
    new = await bodies.read(request, vendor.NewTemplates, limits.MESSAGE_BYTES)
    checked = await asyncio.to_thread(templates.check, new)
    return await database(request).write(templates.add, new.app_name, checked)


@reading.get("/templates")
async def list_templates(
    request: Request, app_name: AppName, after: str = ""
) -> Page[vendor.TemplateVersion]:
    return await database(request).read(templates.search, app_name, after)


@reading.get("/templates/{name}")
async def show_template(request: Request, app_name: AppName, name: str) -> vendor.TemplateDetail:
    return await database(request).read(templates.detail, app_name, name)


@writing.post("/templates/{name}/retire")
async def retire_template(
    request: Request, app_name: AppName, name: str, by: WriterName
) -> vendor.TemplateVersion:
    """Keep it from new commands, until it is imported again. Its versions stay."""
    template = await database(request).write(templates.retire, app_name, name)
    logger.info("template retired", template=template.name, by=by)
    return template
