"""`keyturn ops install`: setting a customer up, seeing them all, and replacing a token."""

import json
import subprocess

from keyturn.ops import install_scripts
from keyturn.protocol.vendor import CreatedInstall
from keyturn.server.fleet import installs
from tests.support.kube_chart import Release
from tests.support.parties import Appliance, b64
from tests.support.processes import free_port
from tests.support.server import Install, status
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


def test_the_printed_commands_render_the_chart_and_fill_the_stack(plane):
    from helm_python import parse_set_string_values

    names = {"appName": "shop", "customerName": "Centre d'Opérations"}
    created = plane.post("/installs", names, 201)
    install = CreatedInstall.from_value(created | {"controlPlane": AWKWARD_URL})
    script = install_scripts.settings(install) + install_scripts.helm(install, *IMAGES)
    calls = calls_of(script + install_scripts.cloud_formation(install, *IMAGES))
    _, _, secret, helm, stored, deploy, _ = calls
    assert all("--field-manager=keyturn" in call for call in calls[:3])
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
    assert rows[0] == [a["lastPollAt"], "1.2.3", steady.appliance.fingerprint, "-", "0", "-"]
    assert rows[1] == ["-", "-", new.fingerprint, b["keyChangedAt"], "-", "-"]
    assert "changed key" in shown.err


def test_an_install_token_is_swapped_with_no_gap_or_cut_off_at_once(ops, site):
    def push_with(token, status):
        site.token = token
        site.push(status=status)

    first, rotate = site.token, ("install", "rotate-token", *site.flags)
    second = ops(*rotate).out.strip()
    push_with(first, 200)
    push_with(second, 200)
    third = json.loads(ops(*rotate, "--overlap", "0", *JSON).out)["installToken"]
    push_with(first, 401)
    push_with(second, 401)
    push_with(third, 200)


def test_a_control_plane_that_is_down_is_status_2(ops):
    down = f"http://127.0.0.1:{free_port()}"
    assert f"cannot reach {down}" in ops("install", "list", "--control-plane", down, status=2).err
