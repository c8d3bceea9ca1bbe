"""The console's replies: a page, a redirect, and a page for each failure."""

import secrets
from collections.abc import Callable, Coroutine, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any
from urllib.parse import urlencode

import jinja2
from fastapi import APIRouter, Request, Response, params
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.routing import APIRoute

from keyturn.errors import BadInput, KeyturnError
from keyturn.protocol.codes import in_words
from keyturn.protocol.encoding import digest
from keyturn.server.api.error_replies import headers_of, log_failure, status_of
from keyturn.server.api.services import services
from keyturn.server.console import labels, visitors
from keyturn.server.errors import RateLimited, Unauthorized
from keyturn.server.page import render, words
from keyturn.server.page.page_routes import PAGE_HEADERS

_PAGES = render.environment(
    jinja2.ChoiceLoader(
        [
            jinja2.PackageLoader("keyturn.server.console"),
            jinja2.PrefixLoader({"page": jinja2.PackageLoader("keyturn.server.page")}),
        ]
    )
)
_PAGES.filters.update(prose=labels.prose)
_PAGES.globals.update(labels=labels, words=words, in_words=in_words)


def url(root: str, path: str, /, **query: object) -> str:
    """Return the address of one of the console's paths. Empty parameters are left out."""
    given = {name: value for name, value in query.items() if value}
    return f"{root}{path}?{urlencode(given)}" if given else f"{root}{path}"


def page(
    request: Request, template: str, /, error: KeyturnError | None = None, **values: object
) -> Response:
    """Return a page, with the status of `error` if it shows one.

    The reply is 304 if the page's script already has this very page.
    """
    html = _PAGES.get_template(template).render(
        url=partial(url, visitors.root_path(request)),
        visitor=visitors.visitor_of(request),
        vendor=services(request).vendor,
        now=datetime.now(UTC),
        error=error,
        **values,
    )
    if error:
        log_failure(request, error)
        return HTMLResponse(html, status_of(error), PAGE_HEADERS | headers_of(error))
    version = digest(html.encode())
    # A proxy that compresses the page adds to the tag.
    if request.method == "GET" and version in request.headers.get("if-none-match", ""):
        return Response(status_code=304)
    return HTMLResponse(html, headers=PAGE_HEADERS | {"ETag": f'"{version}"'})


def redirect(request: Request, path: str, **query: object) -> Response:
    """Send the browser on to one of the console's paths."""
    return RedirectResponse(url(visitors.root_path(request), path, **query), 303)


def download_headers(file_name: str) -> dict[str, str]:
    """Return the headers that have a browser save a reply, and never show or run it."""
    return PAGE_HEADERS | {"Content-Disposition": f'attachment; filename="{file_name}"'}


def sign_in_page(request: Request, then: str, error: KeyturnError | None = None) -> Response:
    """Return the sign-in form, with the cookie that its token goes with."""
    known = visitors.read_cookie(request, "sign-in")
    secret = known or secrets.token_hex(24)
    response = page(request, "sign_in.html", error, then=then, csrf=visitors.form_token(secret))
    if not known:
        visitors.set_cookie(request, response, "sign-in", secret, None)
    return response


class _PageRoute(APIRoute):
    """A route that answers a failure with a page, where the API would answer with JSON."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_failure_too(request: Request) -> Response:
            try:
                return await handle(request)
            except Unauthorized:
                return redirect(request, "/sign-in", next=_page_asked_for(request))
            except RateLimited as error:
                # With the form, since a good token is never limited.
                return sign_in_page(request, _page_asked_for(request), error)
            except KeyturnError as error:
                return page(request, "error.html", error)
            except RequestValidationError as error:
                first = error.errors()[0]
                cause = f"the address has a bad {first['loc'][1]}: {first['msg']}."
                return page(request, "error.html", BadInput(f"{cause} Check that it is whole."))

        return handle_failure_too


def new_router(dependencies: Sequence[params.Depends] = visitors.NEEDS_SESSION) -> APIRouter:
    """Return a router for pages. By default, each of its routes needs a session."""
    return APIRouter(route_class=_PageRoute, dependencies=dependencies, include_in_schema=False)


def _page_asked_for(request: Request) -> str:
    """Return where to go after signing in, or an empty string for the first page."""
    query = request.scope["query_string"].decode(errors="replace")
    asked: str = request.scope["path"] + (f"?{query}" if query else "")
    return asked if request.method == "GET" and asked != "/" else ""
