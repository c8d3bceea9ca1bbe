"""Lists of commands, and following one of them."""

from typing import Annotated, Literal

from fastapi import Query, Request, Response

from keyturn.protocol.limits import MIB
from keyturn.protocol.record import State
from keyturn.protocol.vendor import CreatedCommand
from keyturn.server.api import command_routes
from keyturn.server.api.parameters import CmdIdInPath
from keyturn.server.api.services import database
from keyturn.server.commands import lifecycle, views
from keyturn.server.console import evidence, overview, replies, visitors
from keyturn.server.errors import NotFound
from keyturn.server.fleet import installs
from keyturn.server.page import highlight

# Output up to this size is fetched into the command's page. More waits for a click.
_EMBEDDED_BYTES = 16 * MIB

router = replies.new_router()


@router.get("/commands")
async def show_commands(
    request: Request,
    app: str = "",
    customer: str = "",
    name: str = "",
    state: State | Literal["", "unfinished"] = "",
    after: Annotated[int | None, Query(ge=0, lt=2**63)] = None,
) -> Response:
    """List the commands that match, newest first."""
    states = lifecycle.UNDER_WAY if state == "unfinished" else (state,) if state else ()
    wanted = views.CommandFilter(
        app or None, customer.strip() or None, name.strip() or None, states
    )
    return replies.page(
        request,
        "commands/commands.html",
        commands=await database(request).read(views.search, wanted, after, overview.PAGE_ROWS),
        app_names=[each.name for each in (await database(request).read(installs.apps)).items],
        chosen={"app": app, "customer": customer, "name": name, "state": state},
        after=after,
    )


@router.get("/by-name")
async def show_name(
    request: Request,
    app: str,
    name: str,
    state: State | None = None,
    page: Annotated[int, Query(ge=1)] = 1,
) -> Response:
    """Show the commands of one name, across an app's installs."""
    named = await database(request).read(overview.named, app, name, state, page)
    if not named.counts:
        raise NotFound("that app has no command of that name. Look for it under Commands.")
    chosen = {"app": app, "name": name, "state": state}
    return replies.page(request, "commands/by_name.html", named=named, chosen=chosen)


@router.get("/commands/{cmdId}")
async def show_command_page(request: Request, cmd_id: CmdIdInPath) -> Response:
    """Show a command's request, its signatures so far, and whom it waits for."""
    return await _command_page(request, cmd_id, None)


@router.post("/commands/{cmdId}/cancel", dependencies=visitors.NEEDS_FORM_TOKEN)
async def take_cancel_form(
    request: Request, cmd_id: CmdIdInPath, by: visitors.WriterName
) -> Response:
    """Cancel the command, and go back to its page."""
    command = await command_routes.cancel_command(request, cmd_id, by)
    return replies.redirect(request, f"/commands/{command.cmd_id}")


@router.post("/commands/{cmdId}/links", dependencies=visitors.NEEDS_FORM_TOKEN)
async def take_link_form(
    request: Request, cmd_id: CmdIdInPath, by: visitors.WriterName
) -> Response:
    """Show the command's page with a further link."""
    return await _command_page(request, cmd_id, await command_routes.add_link(request, cmd_id, by))


@router.get("/commands/{cmdId}/record")
async def download_record(request: Request, cmd_id: CmdIdInPath) -> Response:
    """Send the audit record as a file, whether or not it verifies."""
    record, _ = await views.read_record(database(request), cmd_id)
    headers = replies.download_headers(f"{record.cmd_id}.json")
    return Response(record.to_json(), headers=headers, media_type="application/json")


async def _command_page(request: Request, cmd_id: str, linked: CreatedCommand | None) -> Response:
    found = await evidence.gather(database(request), cmd_id)
    asked = found.report.request.command if found.report.ok and found.report.request else None
    return replies.page(
        request,
        "commands/command.html",
        evidence=found,
        command=found.command,
        asked=asked,
        script=await highlight.lines_of(asked.template.body) if asked else [],
        linked=linked,
        embedded_bytes=_EMBEDDED_BYTES,
    )
