"""Retiring installs and templates."""

from tests.support.server import Install


def test_a_retired_install_takes_nothing_new_and_keeps_its_evidence(plane, site):
    done, waiting, unreleased = (site.create() for _ in range(3))
    output = site.complete(done)
    site.upload(output)
    site.start(unreleased)
    site.finish(unreleased)
    record = site.record(done)

    retired = plane.post(f"/installs/{site.id}/retire")
    assert plane.post(f"/installs/{site.id}/retire")["retiredAt"] == retired["retiredAt"]
    assert (site.view(waiting)["state"], site.view(unreleased)["closed"]) == ("Cancelled", True)
    site.call("POST", "/poll", 401, json={})
    for path, body in (
        ("/commands", site.names | {"command": "true"}),
        ("/installs", site.names),
        (f"/installs/{site.id}/token", {"overlapSeconds": 0}),
    ):
        assert "is retired" in plane.post(path, body, 409)["detail"]
    plane.post(f"/commands/{unreleased['cmdId']}/want-output", status=409)
    assert site.record(done) == record
    assert [plane.get(f"/blobs/{key}") for key in output.blobs] == list(output.blobs.values())
    assert plane.get(f"/installs/{site.id}/appliances/{site.appliance.id}/log")

    site.token = plane.post(f"/installs/{site.id}/restore")["installToken"]
    assert site.item(site.create())
    plane.post(f"/installs/{site.id}/restore", status=409)


def test_a_running_command_keeps_its_install_unless_the_agent_is_silent(plane, site):
    running, waiting = site.create(), site.create()
    site.start(running)
    assert "is running" in plane.post(f"/installs/{site.id}/retire", status=409)["detail"]
    assert site.item(waiting)["closed"] is False
    site.fall_silent()
    assert plane.post(f"/installs/{site.id}/retire")["silentSince"] is None
    assert site.cancel(running)["closed"]
    plane.post("/installs/nobody/retire", status=404)


def test_a_retired_template_serves_no_new_command_until_it_is_imported_again(plane):
    site = Install(plane, app="retiring")
    plane.import_template("retiring", "old")
    request = site.create(template="old")
    assert plane.post("/templates/old/retire?appName=retiring")["retiredAt"]
    assert "retired" in plane.post("/commands", site.names | {"template": "old"}, 409)["detail"]
    assert site.item(request)["closed"] is False
    plane.import_template("retiring", "old")
    assert site.create(template="old")["template"] == request["template"]
    assert plane.get("/templates/old", appName="retiring")["version"] == 1
    plane.post("/templates/new/retire?appName=retiring", status=404)
