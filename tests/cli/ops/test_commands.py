import json
from datetime import datetime, timedelta

import pytest

from keyturn.server import views
from tests.support.parties import Appliance, b64
from tests.support.processes import free_port
from tests.support.server import Install, status

JSON = ("--output", "json")
SCRIPT = "# /// keyturn\n# description = 'Says it.'\n# [variables.WORD]\n# ///\necho $VAR_WORD\n"


def test_install_create_prints_settings_that_work(ops, plane):
    lines = ops("install", "create", "--app-name", "shop", "--customer-name", "acme").out.split(
        "\n"
    )
    settings = dict(line.split()[1].split("=") for line in lines if line.startswith("  export "))
    assert settings["KEYTURN_CONTROL_PLANE"] == plane.url
    assert settings["KEYTURN_INSTALL_ID"] == "shop-acme"
    appliance = Appliance()
    registered = plane.http.post(
        "/v1/installs/shop-acme/log",
        json={"applianceId": appliance.id, "entries": appliance.entries},
        headers={"Authorization": f"Bearer {settings['KEYTURN_INSTALL_TOKEN']}"},
    )
    assert registered.json() == {"next": 1}
    assert appliance.fingerprint in ops("install", "list", "--customerName=acme").out
    again = ops("install", "create", "--appName", "shop", "--customerName", "acme", status=1)
    assert "already has an install" in again.err


def test_install_show_has_every_key_and_keeps_the_agents_text_as_text(ops, site):
    new = Appliance(site.id)
    site.push(appliance=new)
    site.poll(applianceId=new.id, status=status([site.customer]) | {"version": "\x1b[2J"})
    shown = ops("install", "show", *site.flags).out
    for text in (b64(new.der), site.appliance.fingerprint, site.customer.fingerprint, "<U+001B>"):
        assert text in shown
    assert json.loads(ops("install", "show", *site.flags, *JSON).out)["opsCmdPubKey"] == b64(
        new.der
    )


def test_a_template_is_imported_shown_and_run(ops, site, tmp_path):
    (tmp_path / "say.sh").write_text(SCRIPT)
    (tmp_path / "bad.sh").write_text("true")
    assert "bad.sh" in ops("template", "import", "--appName", "shop", tmp_path, status=2).err
    assert json.loads(ops("template", "list", "--appName", "shop", *JSON).out) == {"templates": []}
    (tmp_path / "bad.sh").unlink()
    for given, changed in ([tmp_path], "yes"), (["--file", tmp_path / "say.sh"], "no"):
        row = ops("template", "import", "--appName", "shop", *given).out.splitlines()[1]
        assert row.split() == ["say", "1", "ReadOnly", changed]
    assert "Says it." in ops("template", "list", "--appName", "shop").out

    flags = ("--template", "say", "--vars", r"WORD=a\,b", "--timeout", "2h", "--reason", "fooBar")
    created = json.loads(ops("command", "create", *site.flags, *flags, *JSON).out)
    view = site.plane.http.get(created["link"] + "/command").json()
    assert view["record"] == site.record(created)
    report = json.loads(
        ops("command", "audit", "verify", "--commandName", created["cmdId"], *JSON).out
    )
    request = report["request"]
    assert (request["vars"], request["reason"]) == ({"WORD": "a,b"}, "fooBar")
    made, ends = (datetime.fromisoformat(request[name]) for name in ("createdAt", "expiresAt"))
    assert ends - made == timedelta(hours=2)

    granted = site.create(template="say", vars={"WORD": ""})
    site.consent(granted, site.customer.grant(granted))
    shown = ops("template", "show", "--appName", "shop", "--template", "say").out
    for text in ("WORD (required)", "  | echo $VAR_WORD", f"{site.id}: grant-"):
        assert text in shown


def test_commands_are_created_listed_and_cancelled(ops, site, monkeypatch):
    monkeypatch.setattr(views, "PAGE_COMMANDS", 1)
    site.start(site.create(name="running"))
    flags = ("--command", "id", "--permissions", "ReadWrite", "--commandName", "myName")
    assert f"{site.plane.url}/support/" in ops("command", "create", *site.flags, *flags).out
    assert "is cancelled" in ops("command", "cancel", *site.flags, "--commandName", "myName").out
    assert "asked to stop" in ops("command", "cancel", *site.flags, "--commandName", "running").out
    listed = json.loads(ops("command", "list", *site.flags, *JSON).out)["commands"]
    assert [(one["name"], one["state"], one["tier"], one["cancel"]) for one in listed] == [
        ("myName", "Cancelled", "ReadWrite", True),
        ("running", "Executing", "ReadOnly", True),
    ]
    assert len(ops("command", "list", *site.flags).out.splitlines()) == 3


def test_a_command_that_has_run_is_not_called_cancelled(ops, site):
    site.start(request := site.create(name="ran"))
    site.finish(request)
    assert "has already run" in ops("command", "cancel", *site.flags, "--command-name", "ran").out
    assert site.view(request)["state"] == "AwaitingRelease"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "either --template or --command"),
        (["--template", "nothing"], "no template nothing"),
        (["--command", "id", "--timeout", "31d"], "from 1s to 30d"),
        (["--command", "id", "--vars", "A"], "NAME=value"),
        (["--command", "\udcff"], "command: "),
        (["--command", "id", "--vendorToken", "ktv_wrong"], "not a vendor token"),
        (["--command", "id", "--vendor-token", "é"], "is not a token"),
        (["--command", "id", "--vendor-token", ""], "KEYTURN_VENDOR_TOKEN is not set"),
        (["--command", "id", "--controlPlane", ""], "Set KEYTURN_CONTROL_PLANE"),
        (["--command", "id", "--control-plane", "127.0.0.1"], "must begin with https://"),
    ],
)
def test_a_wrong_use_is_explained_and_makes_no_command(ops, site, flags, cause):
    assert cause in ops("command", "create", *site.flags, *flags, status=2).err
    assert site.poll()["commands"] == []


def test_a_control_plane_that_is_down_is_status_2(ops):
    down = f"http://127.0.0.1:{free_port()}"
    assert f"cannot reach {down}" in ops("install", "list", "--control-plane", down, status=2).err


def test_a_name_that_two_customers_have_needs_the_customer(ops, site):
    other = Install(site.plane)
    ours, theirs = site.create(name="twin"), other.create(name="twin")
    for flags, cause in [
        (["--commandName", "twin"], "Give --app-name"),
        (["--commandName", "twin", "--appName", "shop"], "--customer-name"),
        (["--commandName", "twin", "--appName", "other"], "no command twin"),
        (["--commandName", theirs["cmdId"], *site.flags], "no command cmd-"),
    ]:
        assert cause in ops("command", "cancel", *flags, status=2).err
    ops("command", "cancel", "--commandName", "twin", *site.flags)
    assert (site.view(ours)["state"], site.view(theirs)["state"]) == ("Cancelled", "Submitted")


def test_a_record_verifies_by_name_and_from_a_file_with_no_settings(
    ops, site, tmp_path, monkeypatch
):
    request = site.create(name="audited")
    site.complete(request)
    named, path = ("--appName", "shop", "--commandName", "audited"), tmp_path / "record.json"
    assert json.loads(ops("command", "audit", "verify", *named, "--strict", *JSON).out)["ok"]
    ops("command", "audit", "verify", *named, "--applianceKey", "0" * 64, status=1)
    ops("command", "audit", "export", *named, "--file", tmp_path, status=2)
    ops("command", "audit", "export", *named, "--file", path)
    assert ops("command", "audit", "export", *named).out == path.read_text()
    assert json.loads(path.read_text()) == site.record(request)

    for name in site.plane.env:
        monkeypatch.delenv(name)
    offline = ("command", "audit", "verify", "--file", path)
    assert "[OK] outputApproval" in ops(*offline, "--customerKey", site.customer.fingerprint).out
    assert "[FAIL]" in ops(*offline, "--commandName", "cmd-" + "0" * 32, status=1).out
    assert "only be a cmdId" in ops(*offline, "--commandName", "audited", status=2).err
    assert "no record is named" in ops("command", "audit", "verify", status=2).err


def test_the_builtin_templates_are_imported_and_their_patterns_hold(ops, plane):
    site = Install(plane, app="stock")
    imported = ops("template", "import", "--app-name", "stock", "--builtin", *JSON)
    assert len(json.loads(imported.out)["templates"]) == 10
    create = ("command", "create", *site.flags, "--template", "log-tail", "--vars")
    assert "FILE" in ops(*create, "FILE=../secret", status=2).err
    assert site.poll()["commands"] == []
    ops(*create, "FILE=app.log")
    assert len(site.poll()["commands"]) == 1
