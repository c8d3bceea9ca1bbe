"""Signing in, and each way in which a session ends."""

import asyncio
from datetime import timedelta

import pytest
import structlog.testing
from sqlalchemy import select, update

from keyturn.server.api import rate_limit
from keyturn.server.db.schema import TokenRow
from keyturn.server.fleet import access_tokens
from tests.support.console import (
    Visitor,
    configure,
    cookie_of,
    fields_of,
    revoke,
    send,
    sign_in,
    words_of,
)
from tests.support.parties import now, sha256


def is_signed_in(visitor):
    return {200: True, 303: False}[visitor.get("/commands").status_code]


def let_lapse(plane, token):
    lapse = update(TokenRow).filter_by(sha256=sha256(token.encode())).values(expires_at=now())
    asyncio.run(plane.database.write(lambda tx: tx.execute(lapse)))


def sessions_of(plane, token):
    query = select(TokenRow).filter_by(subject=sha256(token.encode()))
    return asyncio.run(plane.database.read(lambda tx: tx.scalars(query).all()))


@pytest.mark.parametrize(
    ("public_url", "name", "path", "secure"),
    [
        (None, "keyturn-session", "/", False),
        ("https://keyturn.example.com", "__Host-keyturn-session", "/", True),
        ("https://example.com/ops/keyturn", "keyturn-session", "/ops/keyturn", True),
    ],
)
def test_the_cookie_is_guarded_and_holds_no_token(
    plane, monkeypatch, public_url, name, path, secure
):
    configure(plane, monkeypatch, public_url=public_url)
    with structlog.testing.capture_logs() as lines:
        reply = sign_in(plane, f" {plane.token}\n")
    cookie = cookie_of(reply)
    assert (cookie.key, cookie["path"], bool(cookie["secure"])) == (name, path, secure)
    assert (cookie["httponly"], cookie["samesite"], cookie["max-age"]) == (True, "lax", "43200")
    assert reply.headers["location"] == path.rstrip("/") + "/"
    page = send(plane, "GET", "/", f"{name}={cookie.value}")
    assert "on-call" in words_of(page)
    assert page.headers["content-security-policy"].startswith("default-src 'none';")
    assert plane.token[4:] not in f"{cookie}{page.text}{lines}"
    assert cookie.value not in f"{page.text}{lines}"


def test_only_a_vendor_token_signs_in(plane, site, visitor):
    link = site.links[site.create()["cmdId"]].rpartition("/")[2]
    ended = plane.issue()
    revoke(plane, ended)
    for token in ("", "é\0", site.token, link, visitor.session, ended):
        reply = sign_in(plane, token)
        assert (reply.status_code, reply.headers.get("set-cookie")) == (401, None)


def test_a_form_from_another_site_does_nothing(plane, visitor):
    token = plane.issue()
    elsewhere = {"Sec-Fetch-Site": "same-site"}
    others = fields_of(send(plane, "GET", "/sign-in"))["csrf"]
    for reply in (
        sign_in(plane, token, csrf=others),
        sign_in(plane, token, elsewhere),
        send(plane, "POST", "/sign-in", data={"token": token, "csrf": Visitor(plane, "").csrf}),
        visitor.post("/sign-out", headers=elsewhere),
    ):
        assert "so nothing was done" in words_of(reply, 403)
    assert sessions_of(plane, token) == []
    assert is_signed_in(visitor)


def test_signing_in_leads_back_to_the_page_and_never_elsewhere(plane):
    page = "/commands?name=a+b%2F&state=Expired"
    form = send(plane, "GET", send(plane, "GET", page).headers["location"])
    assert sign_in(plane, plane.token, next=fields_of(form)["next"]).headers["location"] == page
    for other in (
        "//example.com",
        "/\\example.com",
        "https://example.com",
        "/../a",
        "/\t/a",
        "/\n",
    ):
        assert sign_in(plane, plane.token, next=other).headers["location"] == "/"


@pytest.mark.parametrize("ending", ["sign out", "own lifetime", "revoked", "token lapses"])
def test_a_session_ends(plane, ending):
    token = plane.issue()
    visitor, other = Visitor.signed_in(plane, token), Visitor.signed_in(plane, token)
    for row in sessions_of(plane, token):
        assert row.expires_at - row.created_at == timedelta(hours=12)
    assert is_signed_in(visitor)
    {
        "sign out": lambda: visitor.post("/sign-out"),
        "own lifetime": lambda: let_lapse(plane, visitor.session),
        "revoked": lambda: revoke(plane, token),
        "token lapses": lambda: let_lapse(plane, token),
    }[ending]()
    assert not is_signed_in(visitor)
    assert is_signed_in(other) == (ending in ("sign out", "own lifetime"))


def test_sessions_do_not_pile_up_and_are_not_listed(plane, monkeypatch):
    monkeypatch.setattr(access_tokens, "SESSIONS_PER_TOKEN", 3)
    token = plane.issue()
    let_lapse(plane, Visitor.signed_in(plane, token).session)
    counts = []
    for _ in range(4):
        assert is_signed_in(Visitor.signed_in(plane, token))
        counts.append(len(sessions_of(plane, token)))
    assert counts == [1, 2, 3, 3]
    listed = asyncio.run(plane.database.read(access_tokens.search))
    assert {each.kind for each in listed} <= {"vendor", "install"}


def test_failed_sign_ins_are_limited_and_lock_out_no_good_token(plane, monkeypatch):
    monkeypatch.setattr(rate_limit, "BURST", 2)
    configure(plane, monkeypatch, rate_limiter=rate_limit.RateLimiter(lambda: 0))
    assert [sign_in(plane, "ktv_guess").status_code for _ in range(3)] == [401, 401, 429]
    assert sign_in(plane, "ktv_guess", csrf="").status_code == 429
    assert "Vendor token" in words_of(send(plane, "GET", "/"), 429)
    assert is_signed_in(Visitor.signed_in(plane))
