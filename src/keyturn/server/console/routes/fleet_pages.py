"""The fleet at a glance, and one install."""

from typing import Annotated

from fastapi import Query, Request, Response

from keyturn.server.api.parameters import InstallIdInPath
from keyturn.server.api.services import database
from keyturn.server.commands import views, waits
from keyturn.server.console import overview, replies
from keyturn.server.fleet import installs

_NEWEST_COMMANDS = 20

router = replies.new_router()


@router.get("/")
async def show_fleet(
    request: Request,
    app: str = "",
    q: str = "",
    show: overview.Group = "active",
    version: str = "",
    page: Annotated[int, Query(ge=1)] = 1,
) -> Response:
    """Show the counts, and one page of the installs."""
    fleet = await database(request).read(
        overview.fleet, app_name=app, search=q.strip(), group=show, version=version, page=page
    )
    return replies.page(
        request,
        "fleet/fleet.html",
        fleet=fleet,
        chosen={"app": app, "q": q, "show": show, "version": version},
        overview=overview,
    )


@router.get("/installs/{installId}")
async def show_install_page(request: Request, install_id: InstallIdInPath) -> Response:
    """Show what an install's agent reports, and its newest commands."""
    install = await database(request).read(installs.detail, install_id)
    its_own = views.CommandFilter(install.app_name, install.customer_name)
    commands = await database(request).read(views.search, its_own, None, _NEWEST_COMMANDS)
    return replies.page(
        request, "fleet/install.html", install=install, commands=commands, waits=waits
    )
