"""Installs and templates."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keyturn.protocol.model import INSTALL_ID
from keyturn.server.names import install_ids
from tests.support.parties import canonical, sha256, template, variable


def test_install_ids_are_readable_and_never_collide(plane):
    def made(app, customer, status=201):
        return plane.post("/installs", {"appName": app, "customerName": customer}, status)

    assert made("till", "acme")["installId"] == "till-acme"
    assert made("Till", "Société Straße, Inc.")["installId"] == "till-societe-strasse-inc"
    assert re.fullmatch("till-acme-[0-9a-f]{8}", made("till", "ACME")["installId"])
    assert re.fullmatch("till-[0-9a-f]{8}", made("till", "東京")["installId"])
    assert "already has an install" in made("till", "acme", 409)["detail"]
    assert "visible characters" in made("till", "acme ", 400)["detail"]
    listed = plane.get("/installs", appName="till")["items"]
    assert sorted(install["customerName"] for install in listed) == ["ACME", "acme", "東京"]
    assert "kti_" not in str(listed)


@given(st.text(max_size=80), st.text("ab- .", max_size=80))
def test_any_names_give_a_valid_install_id(app, customer):
    assert all(re.fullmatch(INSTALL_ID, one) for one in install_ids(app, customer))


def test_only_a_changed_template_makes_a_version(plane):
    def add(body):
        new = {"appName": "versions", "templates": [template(body), template(name="same")]}
        return [(one["version"], one["changed"]) for one in plane.post("/templates", new)["items"]]

    assert add("a") == [(1, True), (1, True)]
    assert add("a") == [(1, False), (1, False)]
    assert add("b") == [(2, True), (1, False)]
    assert add("a") == [(3, True), (1, False)]
    listed = plane.get("/templates", appName="versions")["items"]
    assert [(one["name"], one["version"]) for one in listed] == [("probe", 3), ("same", 1)]
    shown = plane.get("/templates/probe", appName="versions")
    assert shown["template"] == template("a")
    digests = [sha256(canonical(template(body))) for body in "aba"]
    assert [one["templateSha256"] for one in shown["versions"]] == digests
    plane.get("/templates/probe", 404, appName="another")


@pytest.mark.parametrize(
    "bad",
    [
        template(name="ad-hoc"),
        template(name="a/b"),
        template("\ud800"),
        template("x" * 270_000),
        template(variables={"A": variable("(")}),
        template(variables={"A": variable("a", "b")}),
    ],
)
def test_one_bad_template_imports_none(plane, bad):
    plane.post("/templates", {"appName": "none", "templates": [template(name="ok"), bad]}, 400)
    assert plane.get("/templates", appName="none")["items"] == []


def test_a_nul_in_an_apps_name_never_reaches_the_database(plane):
    plane.import_template("nul<U+0000>", "uptime")
    assert plane.get("/templates/uptime", appName="nul\0")["preApprovals"] == []
