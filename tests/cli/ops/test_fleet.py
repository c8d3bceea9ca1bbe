"""`keyturn ops` for many customers: setting one up, seeing them all, and replacing secrets."""

import json
import subprocess

import pytest

from keyturn import web
from keyturn.ops import client, setup
from keyturn.protocol.vendor import CreatedInstall
from keyturn.server import installs, templates
from tests.support.kube_chart import Release
from tests.support.parties import Appliance
from tests.support.server import Install, expect, status
from tests.support.stack import REQUIRED, Stack

JSON = ("--output", "json")
AWKWARD_URL = "https://keyturn.example.com/a,b'c`id`;d"
IMAGES = REQUIRED["AgentImage"], REQUIRED["RunnerImage"]
# Each program notes its arguments and its input.
RECORDERS = """
record() { printf '%s\\0' "$@" "$(cat)" >&2; echo >&2; }
kubectl() { record kubectl "$@"; }
helm() { record helm "$@"; }
aws() { record aws "$@"; echo "$ARN"; }
"""


def calls_of(lines):
    done = subprocess.run(
        ["/bin/bash", "-euc", RECORDERS + "\n".join(lines)],
        env={"ARN": REQUIRED["InstallTokenSecret"], "PATH": "/usr/bin:/bin"},
        input="",
        capture_output=True,
        text=True,
        check=True,
    )
    return [line.split("\0")[:-1] for line in done.stderr.splitlines()]


def test_the_printed_commands_render_the_chart_and_fill_the_stack(plane):
    from helm_python import parse_set_string_values

    created = plane.post("/installs", {"appName": "shop", "customerName": "O'Neil"}, 201)
    install = CreatedInstall.from_value(created | {"controlPlane": AWKWARD_URL})
    script = setup.settings(install) + setup.helm(install, *IMAGES)
    calls = calls_of(script + setup.cloud_formation(install, *IMAGES))
    _, _, secret, helm, stored, deploy, _ = calls
    assert secret[-1] == stored[-1] == install.install_token
    assert not any(install.install_token in word for call in calls for word in call[:-1])

    pairs = ",".join(helm[i + 1] for i, word in enumerate(helm) if word == "--set-string")
    release = Release(parse_set_string_values(pairs.replace("APP_NAMESPACE", "shop")))
    assert (release.agent["image"], release.runner["image"]) == IMAGES
    assert {role["metadata"]["namespace"] for role in release.all("Role")} == {"keyturn", "shop"}
    volumes = release.pod["spec"]["volumes"]
    assert [v["secret"]["secretName"] for v in volumes if "secret" in v] == [secret[6]]

    given = dict(w.split("=", 1) for w in deploy[deploy.index("--parameter-overrides") + 1 : -1])
    stack = Stack(**given)
    declared = stack.template["Parameters"]
    assert set(given) == {name for name in declared if "Default" not in declared[name]}
    for env in (release.env(), stack.environment()):
        assert env["KEYTURN_CONTROL_PLANE"] == AWKWARD_URL
        assert env["KEYTURN_INSTALL_ID"] == install.install_id


def test_install_create_names_the_images_or_says_what_to_fill_in(ops):
    create = ("install", "create", "--app-name", "images", "--customer-name")
    assert "not an image" in ops(*create, "a", "--agent-image", "a b", status=2).err
    shown = ops(*create, "a", "--agent-image", IMAGES[0])
    for text in (f"agent.image={IMAGES[0]}", "RunnerImage=RUNNER_IMAGE", "InstallId=images-a"):
        assert text in shown.out
    assert "Fill in" in shown.err
    created = json.loads(ops(*create, "b", *JSON).out)
    assert "installId=images-b" in created["helm"]
    assert "InstallId=images-b" in created["cloudFormation"]


def test_install_list_follows_pages_and_flags_a_changed_key(ops, plane, monkeypatch):
    monkeypatch.setattr(installs, "PAGE_INSTALLS", 2)
    steady, rebuilt, _ = (Install(plane, "fleet", name) for name in "abc")
    steady.poll(status=status())
    rebuilt.push(appliance=(new := Appliance(rebuilt.id)))
    assert plane.get("/installs", appName="fleet")["next"] == "fleet-b"
    a, b, c = json.loads(ops("install", "list", "--app-name", "fleet", *JSON).out)["installs"]
    assert (a["version"], a["keyChangedAt"], c["keyChangedAt"]) == ("1.2.3", None, None)
    assert b["keyChangedAt"] == plane.get("/installs/fleet-b")["appliances"][0]["registeredAt"]
    shown = ops("install", "list", "--app-name", "fleet")
    rows = [line.split()[3:] for line in shown.out.splitlines()[1:]]
    assert rows[0] == [a["lastPollAt"], "1.2.3", steady.appliance.fingerprint, "-"]
    assert rows[1] == ["-", "-", new.fingerprint, b["keyChangedAt"]]
    assert "changed key" in shown.err


def test_template_list_follows_pages(ops, plane, monkeypatch):
    monkeypatch.setattr(templates, "PAGE_TEMPLATES", 2)
    for name in "dcba":
        plane.import_template("paged", name)
    assert plane.get("/templates", appName="paged")["next"] == "b"
    listed = json.loads(ops("template", "list", "--app-name", "paged", *JSON).out)["templates"]
    assert [one["name"] for one in listed] == list("abcd")


def test_an_install_token_is_swapped_with_no_gap_or_cut_off_at_once(ops, site):
    first, rotate = site.token, ("install", "rotate-token", *site.flags)
    second = ops(*rotate).out.strip()
    for site.token in (first, second):
        site.push()
    third = json.loads(ops(*rotate, "--overlap", "0", *JSON).out)["installToken"]
    for site.token, answer in (first, 401), (second, 401), (third, 200):
        site.push(status=answer)


def test_a_new_link_ends_the_old_one_and_keeps_what_was_signed(ops, site):
    request = site.create()
    site.consent(request, site.customer.approve(request))
    new = json.loads(ops("command", "new-link", "--command-name", request["cmdId"], *JSON).out)
    assert "revoked" in site.consent(request, site.customer.reject(request), 410)["detail"]
    expect(site.plane.http.get(new["link"]), 200)
    assert len(site.item(request)["consents"]) == 1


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
