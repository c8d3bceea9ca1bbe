"""`keyturn ops command`: create, list, cancel and new-link."""

import json

import pytest

from keyturn import web
from keyturn.ops import client
from keyturn.server.commands import views
from tests.support.server import Install, expect

JSON = ("--output", "json")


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


def test_a_new_link_ends_the_old_one_and_keeps_what_was_signed(ops, site):
    request = site.create()
    site.consent(request, site.customer.approve(request))
    new = json.loads(ops("command", "new-link", "--command-name", request["cmdId"], *JSON).out)
    assert "revoked" in site.consent(request, site.customer.reject(request), 410)["detail"]
    expect(site.plane.http.get(new["link"]), 200)
    assert len(site.item(request)["consents"]) == 1


def test_a_kept_link_works_beside_the_new_one(ops, site):
    request = site.create()
    flags = ("--command-name", request["cmdId"], "--keep", *JSON)
    new = json.loads(ops("command", "new-link", *flags).out)["link"]
    old = site.links[request["cmdId"]]
    assert new != old
    for link in (old, new):
        expect(site.plane.http.get(f"{link}/command"), 200)


def test_a_read_only_token_is_refused_in_words(ops, site):
    flags = ("--command", "id", "--vendor-token", site.plane.issue(read_only=True))
    assert "read-only" in ops("command", "create", *site.flags, *flags, status=1).err
    assert site.poll()["commands"] == []


@pytest.mark.parametrize(("lost", "exit_status"), [(2, 0), (9, 2)])
def test_lost_replies_make_one_command(ops, site, monkeypatch, lost, exit_status):
    call, losses = web.Client.call, iter(range(1, lost + 1))

    def lose_the_reply(self, *arguments, **options):
        reply = call(self, *arguments, **options)
        if next(losses, None):
            raise web.HttpError(self.origin, 502, "")
        return reply

    monkeypatch.setattr(web.Client, "call", lose_the_reply)
    monkeypatch.setattr(client, "RETRY_SECONDS", (0, 0, 0))
    done = ops("command", "create", *site.flags, "--command", "id", *JSON, status=exit_status)
    assert len(site.poll()["commands"]) == 1
    if exit_status:
        assert "may have been made" in done.err
    else:
        expect(site.plane.http.get(json.loads(done.out)["link"]), 200)
