"""Each release works with today's source, as real processes.

Wording may change between versions, so only behaviour, JSON and exit statuses are compared.
"""

import itertools
import json
import sys
from contextlib import ExitStack

import httpx
import pytest

from keyturn.agent.observe.findings import Findings
from keyturn.protocol.request import TIERS
from tests.releases.sources import RELEASES, REPOSITORY, TODAY, MixedWorld, Source
from tests.support.page import code_in
from tests.support.parties import Appliance
from tests.support.processes import wait_for
from tests.support.world import INSTALL_FLAGS

PARTIES = ("agent", "server", "command_line")
MIXES = [
    dict(zip(PARTIES, versions, strict=True))
    for release in RELEASES
    for versions in itertools.product((release, TODAY), repeat=len(PARTIES))
    if len(set(versions)) > 1
]
TEMPLATE = r"""# /// keyturn
# [variables.WORD]
# pattern = "[a-zé]+"
# ///
printf '%s\0\377\r\n' "$VAR_WORD"
printf 'to stderr' >&2
exit 3
"""


def stdout_of(word):
    return word.encode() + b"\0\xff\r\n"


def set_up(world):
    """Start the agent, pin a new key, and import TEMPLATE as `say`."""
    world.start_agent()
    world.run("key", "new")
    world.run("key", "pin")
    (pin,) = world.json("key", "list")
    show = ("ops", "install", "show", *INSTALL_FLAGS)
    appliance_key = wait_for(lambda: world.json(*show)["fingerprint"], "the agent to register")
    world.keys = ("--appliance-key", appliance_key, "--customer-key", pin["fingerprint"])
    (path := world.root / "say.sh").write_text(TEMPLATE, encoding="utf-8")
    imported = world.json("ops", "template", "import", "--app-name", "shop", path)
    assert [template["name"] for template in imported["templates"]] == ["say"]


def say(world, name, word):
    return world.create(name, "--template", "say", "--vars", f"WORD={word}")


def approve_and_run(world, link):
    world.run("approve", link, "--yes")
    world.wait_for_state(link, "AwaitingRelease")


def retrieve(world, name):
    return world.command("retrieve", name, "--wait", *world.keys).stdout


def audit(world, name, *flags):
    """Verify a command's record. Return its state, and its statements by type."""
    done = world.command("audit verify", name, "--strict", *world.keys, *flags, "--output", "json")
    report = json.loads(done.out)
    assert report["ok"]
    return report["state"], {check["name"]: check["statement"] for check in report["checks"]}


def audit_whole_log(world):
    """Verify the vendor's export against the customer's head. Return each command's state."""
    (log,) = world.json("head")["logs"]
    export = world.root / "log.jsonl"

    def is_mirrored():
        written = world.json("ops", "install", "audit", "export", *INSTALL_FLAGS, "--file", export)
        return written["entries"] == log["entries"]

    wait_for(is_mirrored, "the control plane to have the whole log")
    verify = ("ops", "install", "audit", "verify", "--strict", "--head", log["head"], *world.keys)
    report = world.json(*verify, "--file", export)
    assert (report["ok"], report["complete"], report["logs"]) == (True, True, [log])

    export.write_bytes(b"".join(export.read_bytes().splitlines(keepends=True)[:-1]))
    assert not world.json(*verify, "--file", export, status=1)["ok"]
    return {command["request"]["name"]: command["state"] for command in report["commands"]}


@pytest.fixture(scope="module", params=MIXES, ids=lambda mix: "-".join(map("=".join, mix.items())))
def world(request, source, tmp_path_factory):
    sources = {party: source(version) for party, version in request.param.items()}
    with ExitStack() as cleanup:
        world = MixedWorld(tmp_path_factory.mktemp("world"), cleanup, **sources)
        set_up(world)
        yield world
        assert world.agent.stop() == 0
        assert "Traceback" not in world.agent.log() + world.server.log()


def test_output_is_approved_reviewed_released_retrieved_and_audited(world):
    link = say(world, "released", "café")
    world.wait_for_verdict(link, "awaiting-approval")
    approve_and_run(world, link)
    world.run("review", link, "--save", saved := world.root / "reviewed")
    assert (saved / "stdout").read_bytes() == stdout_of("café")
    assert world.command("retrieve", "released", status=1).stdout == b""

    world.run("release", link, "--yes")
    retrieved = world.command("retrieve", "released", "--wait", *world.keys)
    assert retrieved.stdout == stdout_of("café")
    assert b"to stderr" in retrieved.stderr
    state, statements = audit(world, "released", "--blobs")
    assert (state, statements["outputIntegrity"]["exitCode"]) == ("Completed", 3)

    world.command("audit export", "released", "--file", record := world.root / "record.json")
    verify = ("ops", "command", "audit", "verify", "--strict", "--file", record)
    assert world.json(*verify, *world.keys)["ok"]
    assert not world.json(*verify, "--customer-key", "0" * 64, status=1)["ok"]


def test_a_rejected_command_never_runs(world):
    link = world.create("rejected", "--command", world.marks.leave("rejected"))
    world.run("reject", link, "--yes", "--reason", "not today")
    world.wait_for_state(link, "CmdRejected")
    world.command("retrieve", "rejected", status=1)
    state, statements = audit(world, "rejected")
    assert (state, statements["commandApproval"]["reason"]) == ("CmdRejected", "not today")
    assert world.marks.count("rejected") == 0


def test_withheld_output_stays_with_the_customer(world):
    approve_and_run(world, link := say(world, "withheld", "private"))
    world.run("withhold", link, "--yes")
    assert world.command("retrieve", "withheld", "--wait", status=1).stdout == b""
    assert audit(world, "withheld")[0] == "OutputRejected"


def test_a_grant_runs_and_releases_until_it_is_revoked(world):
    script = world.marks.leave("granted") + "echo granted"
    link = world.create("granted", "--command", script)
    world.run("grant", link, "--yes", "--level", "FullyPreApprove", "--max-runs", "5")
    assert retrieve(world, "granted") == b"granted\n"
    (grant,) = world.json("grants")
    assert (grant["status"], grant["runsLeft"]) == ("on", 4)

    world.run("revoke", grant["grantId"])
    link = world.create("after-revoking", "--command", script)
    world.wait_for_verdict(link, "awaiting-approval", "grant-revoked")
    assert world.marks.count("granted") == 1


def test_a_pause_holds_a_command_and_a_cancel_stops_it(world):
    link = world.create("paused", "--command", world.marks.leave("paused") + "sleep 600")
    world.run("pause")
    world.run("approve", link, "--yes")
    world.wait_for_verdict(link, "paused")
    assert world.marks.count("paused") == 0

    world.run("resume")
    wait_for(lambda: world.marks.count("paused"), "the command to start")
    world.wait_for_state(link, "Executing")
    world.command("cancel", "paused")
    world.wait_for_state(link, "AwaitingRelease")
    assert audit(world, "paused")[1]["outputIntegrity"]["outcome"] == "cancelled"


def test_an_older_server_has_no_route_for_a_consent_or_a_further_link(world):
    """A command line knows an older server by its 404, and must not replace a link instead."""
    is_todays = world.server_source.folder == REPOSITORY / "src"
    url = f"{world.env['KEYTURN_CONTROL_PLANE']}/v1/installs/a/commands/b/consents"
    assert httpx.post(url, json={}, trust_env=False).status_code == (400 if is_todays else 404)
    if world.command_line.folder == REPOSITORY / "src":
        link = world.create("kept", "--command", "true")
        done = world.command("new-link", "kept", "--keep", status=0 if is_todays else 2)
        assert ("too old" in done.err) != is_todays
        assert world.view(link)["record"]["state"] == "Submitted"


def test_todays_command_line_foresees_an_import_through_any_server(world):
    dry_run = ("ops", "template", "import", "--app-name", "shop", "--dry-run")
    if world.command_line.folder != REPOSITORY / "src":
        world.run(*dry_run, world.root / "say.sh", status=2)
        return
    (same,) = world.json(*dry_run, world.root / "say.sh")["templates"]
    (world.root / "say.bash").write_text(TEMPLATE + "true\n", encoding="utf-8")
    (edited,) = world.json(*dry_run, world.root / "say.bash")["templates"]
    assert (same["changed"], edited["version"], "\n+true\n" in edited["diff"]) == (False, 2, True)


def test_todays_command_line_asks_all_customers_through_any_server(world):
    if world.command_line.folder != REPOSITORY / "src":
        world.command("create", "all", "--all-customers", "--command", "echo all", status=2)
        return
    flags = ("--all-customers", "--output", "json")
    first, again = (
        json.loads(world.command("create", "all", *flags, "--command", "echo all").out)["commands"]
        for _ in range(2)
    )
    assert [(each["cmdId"], each["isNew"]) for each in again] == [(first[0]["cmdId"], False)]
    approve_and_run(world, again[0]["link"])
    world.run("release", first[0]["link"], "--yes")
    world.command("retrieve", "all", *flags, "--wait", "--save", world.root / "all")
    assert (world.root / "all" / first[0]["installId"] / "stdout").read_text() == "all\n"


def test_an_older_server_is_said_to_have_no_notifications(world):
    if world.command_line.folder == REPOSITORY / "src":
        is_todays = world.server_source.folder == REPOSITORY / "src"
        done = world.command_line.run(
            "ops", "notify", "list", env=world.env, status=0 if is_todays else 2
        )
        assert ("has no notifications" in done.err) != is_todays


def test_with_an_older_party_a_name_signs_nothing_and_the_link_still_does(world):
    link = world.create("by-name", "--command", world.marks.leave("by-name"))
    world.wait_for_verdict(link, "awaiting-approval")
    said = world.run("approve", "by-name", "--yes", status=2).err
    is_todays = world.command_line.folder == REPOSITORY / "src"
    assert ("older" in said and "vendor's link" in said) == is_todays
    assert world.marks.count("by-name") == 0
    approve_and_run(world, link)


def test_the_whole_log_verifies(world):
    approve_and_run(world, say(world, "last", "last"))
    states = audit_whole_log(world)
    listed = world.json("ops", "command", "list")["commands"]
    assert states["last"] == "AwaitingRelease"
    assert states == {c["name"]: c["state"] for c in listed if c["state"] != "Submitted"}


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_runner_is_of_the_agents_version(world):
    """It ignores PYTHONPATH, and is given its source as an argument."""
    assert str(world.agent_source.folder) in wait_for(world.runner_arguments, "the runner")


def test_a_process_that_runs_another_source_is_noticed(tmp_path):
    with ExitStack() as cleanup:
        empty = Source(tmp_path / "no-keyturn-here", tmp_path, cleanup)
        with pytest.raises(AssertionError, match="meant to run"):
            empty.run("--version", env={})


def test_todays_optional_status_fields_trouble_no_server_or_command_line(world):
    """It is reported as today's agent would, for an install of its own."""
    flags = ("--app-name", "shop", "--customer-name", "regional")
    token = world.json("ops", "install", "create", *flags)["installToken"]
    appliance = Appliance("shop-regional")
    addresses = ("ssm:///v?region=eu-west-1", "s3://abc/s?region=eu-west-1")
    status = Findings(*addresses, {tier: ["aws-role"] for tier in TIERS}).status()
    url = f"{world.env['KEYTURN_CONTROL_PLANE']}/v1/installs/shop-regional"
    with httpx.Client(headers={"Authorization": f"Bearer {token}"}, trust_env=False) as http:
        sender = {"applianceId": appliance.id}
        http.post(f"{url}/log", json=sender | {"entries": appliance.entries}).raise_for_status()
        poll = sender | {"cursor": 0, "wait": 0, "status": status.model_dump()}
        http.post(f"{url}/poll", json=poll).raise_for_status()
    shown = world.json("ops", "install", "show", *flags)["status"]
    assert (shown["vault"], shown["store"]) == ("ssm:///v", "s3://abc/s")

    link = world.json("ops", "command", "create", *flags, "--command", "true")["link"]
    page = httpx.get(link, trust_env=False).text
    is_todays = world.server_source.folder == REPOSITORY / "src"
    vault = "vault='/v' region='eu-west-1'" if is_todays else "ssm:///v"
    assert vault in code_in(page, "snippet-key")
    assert ("It gets the AWS role" in page) == is_todays
    assert ("?region=eu-west-1" in code_in(page, "line-key")) == is_todays


@pytest.mark.parametrize("release", RELEASES)
def test_an_upgrade_in_place_goes_on_with_the_open_work(release, source, tmp_path):
    with ExitStack() as cleanup:
        world = MixedWorld(tmp_path, cleanup, **dict.fromkeys(PARTIES, source(release)))
        set_up(world)
        granted = world.marks.leave("granted") + "echo granted"
        link = world.create("finished", "--command", granted)
        world.run("grant", link, "--yes", "--level", "FullyPreApprove", "--max-runs", "2")
        assert retrieve(world, "finished") == b"granted\n"
        approve_and_run(world, unreleased := say(world, "unreleased", "before"))
        unapproved = say(world, "unapproved", "after")
        unseen = world.create("unseen", "--command", world.marks.leave("unseen"))
        assert world.agent.stop() == 0
        world.run("approve", unseen, "--yes")
        world.stop_server()

        world.agent_source = world.server_source = world.command_line = source(TODAY)
        world.start_server()
        world.start_agent()

        # Every check below is against the keys from before the upgrade.
        assert retrieve(world, "finished") == b"granted\n"
        world.wait_for_state(unseen, "AwaitingRelease")
        approve_and_run(world, unapproved)
        for link in (unreleased, unapproved):
            world.run("release", link, "--yes")
        assert retrieve(world, "unreleased") == stdout_of("before")
        assert retrieve(world, "unapproved") == stdout_of("after")

        world.create("second-run", "--command", granted)
        assert retrieve(world, "second-run") == b"granted\n"
        third_run = world.create("third-run", "--command", granted)
        world.wait_for_verdict(third_run, "awaiting-approval", "grant-used-up")
        assert (world.marks.count("granted"), world.marks.count("unseen")) == (2, 1)
        completed = ("finished", "unreleased", "unapproved", "second-run")
        expected = dict.fromkeys(completed, "Completed") | {"unseen": "AwaitingRelease"}
        assert audit_whole_log(world) == expected
