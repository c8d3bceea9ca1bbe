"""Someone at the vendor's console, with no browser."""

import asyncio
import html
import re
from dataclasses import replace
from http.cookies import SimpleCookie

from starlette.datastructures import State

from keyturn.server.console.visitors import form_token
from keyturn.server.fleet import access_tokens
from tests.support.parties import sha256


def send(plane, method, path, cookies="", headers=None, **arguments):
    """Make a call with just these cookies, whatever the shared client has collected."""
    headers = {"Cookie": cookies} | (headers or {})
    return plane.http.request(method, path, headers=headers, **arguments)


def fields_of(reply):
    """The hidden and text fields of a page's forms."""
    inputs = re.findall(
        r'<input type="(?:hidden|text)"[^>]* name="(.*?)" value="(.*?)"', reply.text
    )
    return {name: html.unescape(value) for name, value in inputs}


def words_of(reply, status=200):
    """The text of a page, on one line."""
    assert reply.status_code == status, reply.text
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", reply.text)).split())


def cookie_of(reply):
    (cookie,) = SimpleCookie(reply.headers["set-cookie"]).values()
    return cookie


def sign_in(plane, token, headers=None, **fields):
    """Fill in the sign-in form, and return the reply to it."""
    form = send(plane, "GET", "/sign-in")
    cookie = cookie_of(form)
    data = fields_of(form) | {"token": token} | fields
    return send(plane, "POST", "/sign-in", f"{cookie.key}={cookie.value}", headers, data=data)


def revoke(plane, token):
    asyncio.run(plane.database.write(access_tokens.revoke, sha256(token.encode())[:12]))


def configure(plane, monkeypatch, **services):
    """Change what the running server was started with, for one test."""
    changed = replace(plane.app.state.services, **services)
    monkeypatch.setattr(plane.app, "state", State({"services": changed}))


class Visitor:
    """Shows `session` as its cookie, and sends the form token that goes with it."""

    def __init__(self, plane, session):
        self.plane, self.session, self.csrf = plane, session, form_token(session)
        self.headers = {"Cookie": f"keyturn-session={session}"}

    @classmethod
    def signed_in(cls, plane, token=None):
        return cls(plane, cookie_of(sign_in(plane, token or plane.token)).value)

    def get(self, path, headers=None, **query):
        return self.plane.http.get(
            path, params=query or None, headers=self.headers | (headers or {})
        )

    def read(self, path, status=200, **query):
        return words_of(self.get(path, **query), status)

    def post(self, path, form=None, headers=None):
        data = {"csrf": self.csrf} | (form or {})
        return self.plane.http.post(path, data=data, headers=self.headers | (headers or {}))

    def ask_form(self, app, template):
        """A template's form as it is served, without its form token."""
        fields = fields_of(self.get("/ask", app=app, template=template))
        del fields["csrf"]
        return fields
