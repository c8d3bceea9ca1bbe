"""The approval page's routes. Every form posts to the link itself, which no other site knows."""

import re
from importlib import resources
from urllib.parse import parse_qsl, quote

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from keyturn.errors import BadInput, KeyturnError, Refused
from keyturn.protocol import limits
from keyturn.server.api import bodies
from keyturn.server.api.auth import LinkedCmdId, authenticate_link, limit_unauthenticated
from keyturn.server.api.error_replies import headers_of, status_of
from keyturn.server.api.services import database, public_url, services
from keyturn.server.commands import lifecycle
from keyturn.server.errors import NotFound
from keyturn.server.page import facts, highlight, paste, render

_FORM_BYTES = 512 * limits.KIB
_FORM_FIELDS = 2 * limits.VARIABLES
# A link that ends a sentence often takes the full stop or a bracket with it.
_WHOLE_TOKEN = re.compile(r"ktl_[0-9a-f]{48}(?=[^0-9A-Za-z]|$)")
_ASSETS = {"page.css": "text/css", "page.js": "text/javascript", "icon.svg": "image/svg+xml"}
PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "X-Robots-Tag": "noindex",
}

router = APIRouter(prefix="/support", include_in_schema=False)


@router.get("/assets/{name}")
async def send_asset(request: Request, name: str) -> Response:
    """Send one of the page's static files. Every link needs them, so they have no rate limit."""
    if name not in _ASSETS:
        limit_unauthenticated(request)
        raise NotFound("the page has no such file. Load the page again.")
    asset = resources.files("keyturn.server.page") / "assets" / name
    return Response(asset.read_bytes(), media_type=_ASSETS[name])


@router.get("/{token}/")
async def drop_slash(request: Request, token: str) -> Response:
    """Redirect a link that has gained a final slash."""
    try:
        await authenticate_link(request, token)
    except KeyturnError as error:
        return _error_page(error)
    return RedirectResponse(f"../{quote(token, safe='')}")


@router.get("/{token}/request")
async def send_request(request: Request, cmd_id: LinkedCmdId) -> Response:
    """Send the exact bytes that a snippet shows, and signs a decision about."""
    asked = await database(request).read(facts.request_of, cmd_id)
    return Response(asked.raw, media_type="application/json")


@router.get("/{token}/template")
async def send_template(request: Request, cmd_id: LinkedCmdId) -> Response:
    """Send the exact bytes that a snippet shows, and signs a pre-approval of."""
    asked = await database(request).read(facts.request_of, cmd_id)
    return Response(asked.command.template.canonical(), media_type="application/json")


@router.get("/{token}")
async def show_page(request: Request, token: str, seen: str = "", done: str = "") -> Response:
    """Send the page, or 204 if it is still the version that the browser has `seen`."""
    whole = _WHOLE_TOKEN.match(token)
    if whole and whole[0] != token:
        return RedirectResponse(whole[0])
    try:
        cmd_id = await authenticate_link(request, token)
        if seen and seen == await database(request).read(facts.version, cmd_id):
            return Response(status_code=204)
        return await _page(request, token, cmd_id, render.FormResult(done=done))
    except KeyturnError as error:
        return _error_page(error)


@router.post("/{token}")
async def take_form(request: Request, token: str) -> Response:
    """Act on a form, and redirect to the page or show it with what was wrong."""
    try:
        return await _act_on_form(request, token, await authenticate_link(request, token))
    except KeyturnError as error:
        return _error_page(error)


async def _act_on_form(request: Request, token: str, cmd_id: str) -> Response:
    form: dict[str, str] = {}
    try:
        form = await _read_form(request)
        step = form.get("step", "")
        if step == "terms":
            return await _page(request, token, cmd_id, render.FormResult(form))
        if step == "decline":
            await database(request).write(lifecycle.decline, cmd_id)
        else:
            signed = paste.read(form.get("paste", ""), step)
            await database(request).write(paste.accept, cmd_id, signed)
    except (BadInput, Refused) as error:
        return await _page(request, token, cmd_id, render.FormResult(form, error))
    return RedirectResponse(f"{token}?done={step}", 303)


async def _read_form(request: Request) -> dict[str, str]:
    body = b"".join([chunk async for chunk in bodies.chunks(request, _FORM_BYTES)])
    try:
        return dict(parse_qsl(body.decode(), keep_blank_values=True, max_num_fields=_FORM_FIELDS))
    except ValueError:
        raise BadInput("that is not one of this page's forms. Load the page again.") from None


async def _page(request: Request, token: str, cmd_id: str, result: render.FormResult) -> Response:
    known = await database(request).read(facts.gather, cmd_id)
    script = await highlight.lines_of(known.request.command.template.body)
    link = f"{public_url(request)}/support/{token}"
    html = render.page(known, script, link, services(request).vendor, result)
    return HTMLResponse(html, status_of(result.error) if result.error else 200, PAGE_HEADERS)


def _error_page(error: KeyturnError) -> Response:
    return HTMLResponse(
        render.error_page(error), status_of(error), PAGE_HEADERS | headers_of(error)
    )
