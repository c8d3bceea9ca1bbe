"""Tokens and links end when they are told to, and a retry makes one command."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from typer.testing import CliRunner

from keyturn.cli.server import app
from keyturn.errors import BadInput, Refused
from keyturn.server.errors import Unauthorized
from keyturn.server.fleet import access_tokens
from tests.support.parties import sha256
from tests.support.server import Install, bearer, expect


@pytest.fixture
def token_command(plane):
    """`keyturn server token`, with a connection of its own, as another replica would have."""

    def run(*arguments):
        env = {"KEYTURN_DATABASE": plane.database_url}
        done = CliRunner().invoke(app, ["token", *arguments], env=env, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout.strip()

    return run


def id_of(token):
    return sha256(token.encode())[:12]


def owner_in(plane, days, kind, token):
    then = datetime.now(UTC) + timedelta(days=days)
    return asyncio.run(access_tokens.owner_of(plane.database, kind, token, then))


def test_a_token_is_made_listed_rotated_and_revoked(site, token_command):
    def answer(token, method="GET"):
        return site.plane.http.request(method, "/v1/installs", headers=bearer(token)).status_code

    site.create()
    assert answer(token_command(), "POST") == 400
    first = token_command("--name", "audit", "--read-only")
    second = token_command("rotate", id_of(first), "--overlap", "1d")
    assert (answer(first), answer(second), answer(second, "POST")) == (200, 200, 403)
    with pytest.raises(Unauthorized, match="lapsed at"):
        owner_in(site.plane, 1, "vendor", first)
    third = token_command("rotate", id_of(second))
    assert (answer(second), answer(third)) == (401, 200)
    assert "of audit is revoked" in token_command("revoke", id_of(first))
    assert answer(first) == 401
    with pytest.raises(Refused, match="was revoked"):
        token_command("rotate", id_of(first))

    shown = token_command("list") + (listed := token_command("list", "--output", "json"))
    assert not any(token[4:16] in shown for token in (first, second, third, site.token))
    rows = json.loads(listed)["tokens"]
    assert {row["kind"] for row in rows} == {"vendor", "install"}
    assert [row["id"] for row in rows if row["name"] == "audit" and row["active"]] == [id_of(third)]
    token_command("revoke", id_of(site.token))
    site.push(status=401)


def test_a_wrong_use_revokes_nothing(plane, token_command):
    for given in ("", "%" * 12, "_" * 12, "\0" * 12, id_of(plane.token)[:6], plane.token):
        with pytest.raises(BadInput, match=r"^no token has that id\. See"):
            token_command("revoke", given)
    with pytest.raises(BadInput, match="flags go after `revoke`"):
        token_command("--database", plane.database_url, "revoke", id_of(plane.token))
    plane.get("/installs")


def test_a_second_rotation_never_lengthens_a_tokens_life(site):
    path, day = f"/installs/{site.id}/token", 86_400
    second = site.plane.post(path, {"overlapSeconds": day})["installToken"]
    third = site.plane.post(path, {"overlapSeconds": 9 * day})["installToken"]
    for days, token in (0, site.token), (8, second), (999, third):
        assert owner_in(site.plane, days, "install", token).subject == site.id
    for days, token in (1, site.token), (9, second):
        with pytest.raises(Unauthorized):
            owner_in(site.plane, days, "install", token)
    site.plane.post("/installs/nobody/token", {"overlapSeconds": 0}, 404)


def test_an_idempotency_key_makes_one_command(site):
    plane, other = site.plane, Install(site.plane)

    def create(key, status=201, **fields):
        body = site.names | {"command": "id", "name": "once"} | fields
        headers = bearer(plane.token) | {"Idempotency-Key": key}
        return expect(plane.http.post("/v1/commands", json=body, headers=headers), status)

    with ThreadPoolExecutor() as pool:
        replies = list(pool.map(create, ["k"] * 4))
    for reply in replies:
        linked = expect(plane.http.get(reply["link"] + "/command"), 200)
        assert linked["record"]["cmdId"] == replies[0]["cmdId"]
    assert "another command" in create("k", 409, name="twice")["detail"]
    create("k", 409, **other.names)
    create("k" * 201, 400, name="long")
    assert (len(site.poll()["commands"]), other.poll()["commands"]) == (1, [])


def test_further_links_are_bounded_and_a_replacement_ends_them_all(site, monkeypatch):
    monkeypatch.setattr("keyturn.server.commands.links.WORKING_LINKS", 3)
    plane, cmd_id = site.plane, site.create()["cmdId"]

    def statuses(links):
        return {plane.http.get(f"{link}/command").status_code for link in links}

    links = [site.links[cmd_id]]
    links += [plane.post(f"/commands/{cmd_id}/links")["link"] for _ in range(2)]
    assert "the limit" in plane.post(f"/commands/{cmd_id}/links", status=409)["detail"]
    assert statuses(links) == {200}
    later = [plane.post(f"/commands/{cmd_id}/{route}")["link"] for route in ("link", "links")]
    assert (statuses(links), statuses(later)) == ({410}, {200})
