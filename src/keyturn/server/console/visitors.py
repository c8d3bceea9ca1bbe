"""Who is signed in, and whether a form that they sent came from the console itself.

Each form carries a token that is derived from a cookie, which no other site can read: the
session's, or one of its own on the sign-in page.
"""

import hmac
from dataclasses import dataclass, field
from typing import Annotated, Literal
from urllib.parse import parse_qsl, quote, urlsplit

from fastapi import Depends, Request, Response
from starlette.datastructures import ImmutableMultiDict

from keyturn.errors import BadInput
from keyturn.protocol import limits
from keyturn.protocol.vendor import CUSTOMERS_AT_ONCE
from keyturn.server.api import auth, bodies
from keyturn.server.api.services import public_url
from keyturn.server.errors import Forbidden

Cookie = Literal["session", "sign-in"]
Form = ImmutableMultiDict[str, str]

_SMALL_FORM_BYTES = 16 * limits.KIB
_FORM_FIELDS = 2 * CUSTOMERS_AT_ONCE


@dataclass(frozen=True)
class Visitor:
    """Someone who is signed in."""

    caller: auth.Caller
    session: str = field(repr=False)

    @property
    def form_token(self) -> str:
        """What each of their forms must carry."""
        return form_token(self.session)


def root_path(request: Request) -> str:
    """Return what the console's paths begin with: the path of --public-url, which may be empty."""
    path = quote(urlsplit(public_url(request)).path.strip("/"), safe="/%")
    return f"/{path}" if path else ""


def read_cookie(request: Request, cookie: Cookie) -> str:
    """Return one of the console's cookies, or an empty string."""
    return request.cookies.get(_cookie_name(request, cookie), "")


def set_cookie(
    request: Request, response: Response, cookie: Cookie, value: str, seconds: int | None
) -> None:
    """Set a cookie for so many seconds. 0 removes it, and None keeps it until the browser ends."""
    response.set_cookie(
        _cookie_name(request, cookie),
        value,
        max_age=seconds,
        path=root_path(request) or "/",
        secure=_is_https(request),
        httponly=True,
        # Not strict, which would ask everyone who follows a link from a chat to sign in again.
        samesite="lax",
    )


def form_token(cookie_value: str) -> str:
    """Return the token for the forms of whoever has this cookie. It does not reveal the cookie."""
    return hmac.digest(cookie_value.encode(), b"keyturn console form", "sha256").hex()


async def read_form(request: Request, cookie: Cookie, limit: int = _SMALL_FORM_BYTES) -> Form:
    """Read a form. Raises Forbidden unless its token goes with the cookie, or else BadInput."""
    body = b"".join([chunk async for chunk in bodies.chunks(request, limit)])
    try:
        fields = parse_qsl(
            body.decode(), keep_blank_values=True, errors="strict", max_num_fields=_FORM_FIELDS
        )
    except ValueError:
        raise BadInput("that is not one of the console's forms. Load the page again.") from None
    form = Form(fields)
    secret = read_cookie(request, cookie)
    matches = hmac.compare_digest(form.get("csrf", "").encode(), form_token(secret).encode())
    # A neighbouring host may be able to plant a cookie, but not to forge the browser's own header.
    is_from_here = request.headers.get("sec-fetch-site", "same-origin") in ("same-origin", "none")
    if not (secret and matches and is_from_here):
        raise Forbidden(
            "that form is out of date, or came from another site, so nothing was done. "
            f"Open {public_url(request)}/ with cookies allowed, and try again."
        )
    return form


async def _signed_in(request: Request) -> Visitor:
    session = read_cookie(request, "session")
    visitor = Visitor(await auth.check_session(request, session), session)
    request.state.visitor = visitor
    return visitor


SignedIn = Annotated[Visitor, Depends(_signed_in)]


async def _writer_name(visitor: SignedIn) -> str:
    return auth.writer_name(visitor.caller)


WriterName = Annotated[str, Depends(_writer_name)]


async def _check_form(request: Request, _visitor: SignedIn) -> None:
    await read_form(request, "session")


NEEDS_SESSION = [Depends(_signed_in)]
NEEDS_FORM_TOKEN = [Depends(_check_form)]
"""For a route whose form has no other field."""


def visitor_of(request: Request) -> Visitor | None:
    """Return who this call has been found to come from, if anyone."""
    return getattr(request.state, "visitor", None)


def _is_https(request: Request) -> bool:
    return "https" in (urlsplit(public_url(request)).scheme, request.url.scheme)


def _cookie_name(request: Request, cookie: Cookie) -> str:
    # A browser takes a __Host- cookie from no other host, but only on https and for the path /.
    is_host_only = _is_https(request) and not root_path(request)
    return f"{'__Host-' if is_host_only else ''}keyturn-{cookie}"
