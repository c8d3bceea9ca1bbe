"""What each release stored still opens whole, and what it offered is still there.

Never change a release's folder. If one of these fails, the code needs a migration.
"""

import base64
import json
import shutil
from contextlib import closing
from copy import deepcopy
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from keyturn import __version__
from keyturn.protocol.encoding import parse_time
from tests.frozen.interface import breaks, interface
from tests.support import parties
from tests.support.processes import keyturn
from tests.support.server import ControlPlane, bearer
from tests.support.stepped import Lab

RELEASES = ["0.1.0"]
HERE = Path(__file__).parent


@pytest.fixture(params=RELEASES)
def frozen(request, tmp_path):
    return Path(shutil.copytree(HERE / request.param, tmp_path / "copy"))


def read_json(path):
    return json.loads(path.read_bytes())


def test_this_version_is_frozen():
    assert __version__ in RELEASES, "run `python -m tests.frozen.freeze`, and list it above"


@pytest.mark.parametrize("checkpoint", ["kept", "lost"])
def test_an_agent_goes_on_with_the_vault_and_the_store(frozen, checkpoint):
    if checkpoint == "lost":
        shutil.rmtree(frozen / "store/checkpoints")
    with closing(Lab(frozen)) as lab:
        lab.customer = parties.Customer(
            load_pem_private_key((frozen / "customer.pem").read_bytes(), None)
        )
        entries, newest = lab.entries(), lab.statements()[-1]
        lab.clock.wall = parse_time(newest["loggedAt"])
        asked = [json.loads(base64.b64decode(e["request"])) for e in entries if e["request"]]
        requests = {request["name"]: request for request in asked}
        held, granted, (grant,) = requests["held"], requests["granted"], entries[-1]["basis"]
        again = [granted | {"cmdId": parties.new_id("cmd")} for _ in range(2)]
        lab.plane.put(*(parties.item(request, grant) for request in [granted, *again]))
        lab.plane.put(parties.item(held, lab.release(held, at=newest["loggedAt"]), wantOutput=True))
        lab.worker().settle()

        assert (lab.runs(), lab.plane.verdict(again[1])[1]) == (1, ["grant-used-up"])
        assert b"held\n" in lab.plane.blobs.values()
        assert lab.entries()[: len(entries)] == entries
        lab.check_chain()


def test_a_control_plane_goes_on_with_the_database_and_its_tokens(frozen):
    tokens = read_json(frozen / "tokens.json")
    with ControlPlane(frozen / "server") as plane:

        def ops(line):
            env = plane.env | {"KEYTURN_VENDOR_TOKEN": tokens["vendor"]}
            return keyturn("ops", *line.split(), "--app-name", "shop", env=env, fork=True).out

        listed = json.loads(ops("command list --output json"))["commands"]
        assert {command["name"]: command["state"] for command in listed} == {
            "rejected": "CmdRejected",
            "held": "AwaitingRelease",
            "withheld": "OutputRejected",
            "released": "Completed",
            "granted": "Completed",
        }
        assert ops("command retrieve --command-name released") == "released\n"
        assert "disk-usage" in ops("template list")
        log = [
            json.loads(line)
            for line in ops("install audit export --customer-name acme").splitlines()
        ]
        assert log == [json.loads(line) for line in (frozen / "log.jsonl").read_text().splitlines()]
        first = parties.statement_of(log[0]["statement"])
        poll = {"applianceId": first["applianceId"], "cursor": 0, "wait": 0}
        reply = plane.http.post(
            "/v1/installs/shop-acme/poll", json=poll, headers=bearer(tokens["install"])
        )
        assert reply.json()["next"] == len(log)
        assert not list(
            breaks(read_json(frozen / "openapi.json"), plane.http.get("/openapi.json").json())
        )


def test_exported_records_and_logs_verify(frozen):
    for noun, name in (("command", "record.json"), ("install", "log.jsonl")):
        assert (
            "[OK]"
            in keyturn("ops", noun, "audit", "verify", "--file", frozen / name, fork=True).out
        )


def test_every_command_flag_setting_and_metric_is_still_there(frozen):
    assert set(read_json(frozen / "interface.json")) - set(interface()) == set()


@pytest.mark.parametrize(
    "change",
    [
        lambda paths, schemas: paths.pop("/v1/commands"),
        lambda paths, schemas: schemas["CreatedCommand"]["properties"].pop("link"),
        lambda paths, schemas: schemas["CreatedCommand"]["properties"].update(
            link={"type": "integer"}
        ),
        lambda paths, schemas: schemas["NewCommand"]["required"].append("reason"),
        lambda paths, schemas: schemas["Record"]["properties"]["state"]["enum"].pop(),
    ],
)
def test_a_breaking_change_to_the_api_is_noticed_and_an_addition_is_not(change):
    old = read_json(HERE / RELEASES[0] / "openapi.json")
    new = deepcopy(old)
    new["components"]["schemas"]["CreatedCommand"]["properties"]["extra"] = {"type": "string"}
    assert not list(breaks(old, new))
    change(new["paths"], new["components"]["schemas"])
    assert list(breaks(old, new))
