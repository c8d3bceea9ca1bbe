"""Signing in and out, and the static files."""

import re
from importlib import resources
from typing import Annotated

import structlog
from fastapi import Query, Request, Response

from keyturn.errors import BadInput
from keyturn.server.api import auth
from keyturn.server.api.services import database
from keyturn.server.console import replies, visitors
from keyturn.server.errors import NotFound
from keyturn.server.fleet import access_tokens

_ASSETS = {"console.css": "text/css", "console.js": "text/javascript"}
# With no dot, backslash or empty segment in its path, it can lead nowhere but into the console.
_OWN_PAGE = re.compile(r"(/|(/[\w-]{1,100}){1,4})(\?[\w%&=+.~*-]{0,8000})?", re.ASCII)

logger = structlog.get_logger()
router = replies.new_router(dependencies=())


@router.get("/assets/{name}")
async def send_console_asset(request: Request, name: str) -> Response:
    """Send one of the console's static files. The rest of its style is the approval page's."""
    if name in _ASSETS:
        file = resources.files("keyturn.server.console") / "assets" / name
        return Response(file.read_bytes(), media_type=_ASSETS[name])
    auth.limit_unauthenticated(request)
    raise NotFound("the console has no such file. Load the page again.")


@router.get("/sign-in")
async def show_sign_in(
    request: Request, then: Annotated[str, Query(alias="next")] = ""
) -> Response:
    """Show the form. It has no rate limit, so that no one can lock out others at their address."""
    return replies.sign_in_page(request, _own_page(then))


@router.post("/sign-in")
async def sign_in(request: Request) -> Response:
    """Exchange a vendor token for a session."""
    try:
        form = await visitors.read_form(request, "sign-in")
    except BadInput as error:
        auth.limit_unauthenticated(request)
        return replies.sign_in_page(request, "/", error)
    token = form.get("token", "").strip()
    then = _own_page(form.get("next", ""))
    try:
        caller = await auth.check_vendor_token(request, token)
    except BadInput as error:
        return replies.sign_in_page(request, then, error)
    if earlier := visitors.read_cookie(request, "session"):
        await database(request).write(access_tokens.end_session, earlier)
    session = await database(request).write(access_tokens.start_session, token)
    logger.info("signed in", by=caller.subject)
    response = replies.redirect(request, then)
    seconds = int(access_tokens.SESSION_LIFETIME.total_seconds())
    visitors.set_cookie(request, response, "session", session, seconds)
    return response


@router.post("/sign-out", dependencies=visitors.NEEDS_FORM_TOKEN)
async def sign_out(request: Request, visitor: visitors.SignedIn) -> Response:
    """End the session, on the server too."""
    await database(request).write(access_tokens.end_session, visitor.session)
    logger.info("signed out", by=visitor.caller.subject)
    response = replies.redirect(request, "/sign-in")
    visitors.set_cookie(request, response, "session", "", 0)
    return response


def _own_page(path: str) -> str:
    """Return the path if it is within the console, and otherwise that of the first page."""
    return path if _OWN_PAGE.fullmatch(path) else "/"
