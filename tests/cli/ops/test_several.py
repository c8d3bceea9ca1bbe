"""`keyturn ops` for several customers at once, and what holds for each of its commands."""

import base64
import io
import json
import secrets
import threading

import pytest

from keyturn.ops import asking, gathering
from tests.support.parties import Output
from tests.support.processes import wait_for
from tests.support.server import Install, status

JSON = ("--output", "json")
SWEEP = ("--command-name", "sweep")
ALL = (*SWEEP, "--all-customers")


@pytest.fixture
def sites(plane, monkeypatch):
    app = secrets.token_hex(4)
    monkeypatch.setenv("KEYTURN_APP_NAME", app)
    monkeypatch.setattr(asking, "_CUSTOMERS_IN_A_CALL", 3)
    monkeypatch.setattr(gathering, "_LEAST_PAUSE_SECONDS", 0.05)
    return [Install(plane, app, name) for name in ("acme", "bolt", "cask", "dune")]


def requests(site):
    return [json.loads(base64.b64decode(item["request"])) for item in site.poll()["commands"]]


def hand_over(site, stdout, **fields):
    (request,) = requests(site)
    site.upload(site.complete(request, Output(request["cmdId"], stdout, b"", **fields)))


def test_each_customer_who_is_named_is_asked_and_no_other(ops, sites):
    named = ("--customer-name", "cask", "--customer-name", "acme")
    created = json.loads(ops("command", "create", *named, "--command", "df", *JSON).out)
    assert [each["customerName"] for each in created["commands"]] == ["cask", "acme"]
    assert {each["name"] for each in created["commands"]} == {created["name"]}
    assert [len(requests(site)) for site in sites] == [1, 0, 1, 0]


def test_all_are_asked_but_the_retired_and_a_retry_asks_only_the_rest(ops, plane, sites):
    ops("install", "retire", *sites[3].flags)
    late = plane.post("/installs", sites[0].names | {"customerName": "late"}, 201)
    sites[1].fall_silent()
    done = ops("command", "create", *ALL, "--command", "df", status=1)
    assert done.out.count("/support/") == 3
    assert "NOT asked: late" in done.err
    assert "Warning for bolt: The agent has been silent" in done.err

    plane.post(f"/installs/{late['installId']}/retire")
    sites[3].token = ops("install", "restore", *sites[3].flags).out.strip()
    again = json.loads(ops("command", "create", *ALL, "--command", "df", *JSON).out)
    assert [each["isNew"] for each in again["commands"]] == [False, False, False, True]
    assert [len(requests(site)) for site in sites] == [1, 1, 1, 1]


def test_at_a_terminal_no_one_is_asked_without_a_yes(ops, sites):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    create = ("command", "create", *ALL, "--command", "df")
    assert "Ask 4 of" in ops(*create, stdin=Terminal("n\n"), status=1).err
    assert not any(map(requests, sites))
    ops(*create, "--yes", stdin=Terminal(""))
    assert all(map(requests, sites))


def test_output_is_saved_and_grouped_and_the_rest_is_summed_up(ops, sites, tmp_path):
    ops("command", "create", *ALL, "--command", "df")
    hand_over(sites[0], b"same\x1b[2K\n")
    hand_over(sites[2], b"same\x1b[2K\n")
    sites[1].poll(status=status([sites[1].customer]))
    sites[3].fall_silent()
    retrieve = ("command", "retrieve", *ALL, "--save", tmp_path)
    said = ops(*retrieve, status=1).out
    assert "The same from 2: acme, cask (exit code 0)\n  | same<U+001B>[2K\n" in said
    assert "Waiting on the customer: bolt\n" in said
    assert "Waiting on the agent: dune\n  The agent has been silent since" in said
    saved = {str(p.relative_to(tmp_path)): p.read_bytes() for p in tmp_path.glob("*/*")}
    assert saved == {
        f"{site.id}/{name}": data
        for site in (sites[0], sites[2])
        for name, data in (("stdout", b"same\x1b[2K\n"), ("stderr", b""))
    }

    hand_over(sites[1], b"same\x1b[2K\n", exit_code=3)
    hand_over(sites[3], b"other")
    groups = json.loads(ops(*retrieve, *JSON).out)["groups"]
    assert [each["installIds"] for each in groups] == [
        [sites[0].id, sites[2].id],
        [sites[1].id],
        [sites[3].id],
    ]


def test_a_wait_ends_when_each_has_its_output_or_will_never_have(ops, plane, sites, tmp_path):
    ops("command", "create", *ALL, "--command", "df")
    hand_over(sites[0], b"first")

    def the_others():
        wait_for((tmp_path / sites[0].id / "stdout").exists, "the first output")
        sites[1].cancel(*requests(sites[1]))
        (request,) = requests(sites[2])
        sites[2].start(request)
        sites[2].release(request, sites[2].finish(request), "reject")
        hand_over(sites[3], b"last")

    thread = threading.Thread(target=the_others)
    thread.start()
    done = ops("command", "retrieve", *ALL, "--wait", "--save", tmp_path, *JSON, status=1)
    thread.join()
    commands = json.loads(done.out)["commands"]
    assert [each["retrieved"] for each in commands] == [True, False, False, True]
    assert ("cancelled" in commands[1]["problem"], "withheld" in commands[2]["problem"]) == (1, 1)
    assert "1 of 4 retrieved, 3 waiting on the customer." in done.err


def test_output_that_fails_its_check_or_would_overwrite_is_not_saved(ops, plane, sites, tmp_path):
    ops("command", "create", *ALL, "--command", "df")
    for site in sites:
        hand_over(site, site.id.encode())
    for path in (plane.directory / "blobs").rglob("*"):
        if path.is_file() and path.read_bytes() == sites[0].id.encode():
            path.write_bytes(sites[0].id.upper().encode())
    (mine := tmp_path / sites[1].id / "stderr").parent.mkdir()
    mine.write_text("my notes")
    done = ops("command", "retrieve", *ALL, "--save", tmp_path, status=1)
    assert ("2 of 4 retrieved" in done.out, "holds other output" in done.out) == (True, True)
    assert [(tmp_path / site.id / "stdout").exists() for site in sites] == [0, 0, 1, 1]
    assert mine.read_text() == "my notes"
    one = ("command", "retrieve", *SWEEP, "--customer-name", "cask", "--save", tmp_path / "one")
    ops(*one)
    assert (tmp_path / "one" / sites[2].id / "stdout").read_text() == sites[2].id


def test_cancel_reaches_each_open_command_and_lists_and_show_tell_the_rest(ops, sites):
    ops("command", "create", *ALL, "--command", "df")
    hand_over(sites[0], b"")
    sites[1].start(*requests(sites[1]))
    sites[1].fall_silent()
    said = ops("command", "cancel", *ALL).out.splitlines()
    for line, words in zip(
        said, ("already Completed", "silent", *["is cancelled"] * 2), strict=True
    ):
        assert words in line
    filters = (*SWEEP, "--state", "cancelled", "--state", "executing", "--limit", "3")
    listed = json.loads(ops("command", "list", *filters, *JSON).out)["commands"]
    assert {each["customerName"] for each in listed} == {"bolt", "cask", "dune"}
    shown = ops("command", "show", *SWEEP, "--customer-name", "bolt").out
    assert ("asked to stop" in shown, "silent since" in shown) == (True, True)
    silent = json.loads(ops("install", "list", "--silent", *JSON).out)["installs"]
    assert [each["customerName"] for each in silent] == ["bolt"]


def test_no_wait_goes_on_for_an_install_that_is_retired(ops, sites):
    sites[0].start(sites[0].create(name="sweep"))
    sites[0].fall_silent()
    ops("install", "retire", *sites[0].flags)
    assert "not known" in ops("command", "retrieve", *SWEEP, "--wait", status=1).err
    assert "not known" in ops("command", "retrieve", *ALL, "--wait", status=1).out


def test_what_is_retired_leaves_the_list_and_can_be_listed(ops, plane, sites):
    plane.import_template(sites[0].names["appName"], "old")
    ops("template", "retire", "--template", "old")
    ops("install", "retire", *sites[0].flags)
    for noun, usual in (("template", 0), ("install", 3)):
        assert len(json.loads(ops(noun, "list", *JSON).out)[f"{noun}s"]) == usual
        assert len(json.loads(ops(noun, "list", "--retired", *JSON).out)[f"{noun}s"]) == 1


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        ("command create --command df", 2, "say whom to ask"),
        ("command create --command df --all-customers --customer-name acme", 2, "not both"),
        ("command create --template none --all-customers", 2, "no template none"),
        ("command create --command df --all-customers --permissions root", 2, "give one of"),
        ("command retrieve --command-name none --all-customers", 2, "no command none"),
        ("command retrieve --command-name mine", 1, "not released"),
        (
            "command cancel --command-name mine --customer-name acme --customer-name x",
            2,
            "x has no",
        ),
        ("command list --state done", 2, "none of Submitted"),
        ("command list --bogus", 2, "--bogus"),
        ("command show", 2, "--command-name"),
        ("install show --customer-name acme --customerName bolt", 2, "--customer-name once"),
    ],
)
def test_a_failure_is_json_too_and_changes_nothing(ops, sites, arguments, code, said):
    request = sites[0].create(name="mine")
    done = ops(*arguments.split(), *JSON, status=code)
    assert said in json.loads(done.out)["error"]
    assert [requests(site) for site in sites] == [[request], [], [], []]
