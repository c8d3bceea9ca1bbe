"""A database that is restored from an older backup is refilled from the agent's log."""

import json
import shutil
from contextlib import closing
from functools import partial

import pytest

from keyturn.agent.settings import load_settings
from keyturn.agent.uplink.control_plane import ControlPlane as Line
from keyturn.audit import verify_bytes
from tests.support import parties
from tests.support.receiver import receiving
from tests.support.server import ControlPlane, Install
from tests.support.stepped import Lab
from tests.support.targets import Targets


@pytest.fixture
def copy_database(database_kind, request, tmp_path):
    """Makes a new database, or a copy of one that is not in use."""
    if database_kind == "postgresql":
        return request.getfixturevalue("postgres").create

    def copy(copy_of=None):
        path = tmp_path / ("restored.db" if copy_of else "first.db")
        if copy_of:
            shutil.copy(copy_of.removeprefix("sqlite:///"), path)
        return f"sqlite:///{path}"

    return copy


def test_commands_records_grants_and_output_come_back(tmp_path, copy_database):
    with ControlPlane(tmp_path / "first", database=copy_database()) as plane:
        site = Install(plane)
    backup, port = copy_database(plane.database_url), plane.port
    given = {"control_plane": plane.url, "install_id": site.id, "install_token": site.token}

    with closing(Lab(tmp_path)) as lab, closing(Line(load_settings(given))) as line:
        worker = lab.worker(**given, interval=0.1)
        worker.line.real = line
        with ControlPlane(tmp_path / "first", port, plane.database_url) as site.plane:
            worker.settle()
            requests = [site.create(name=f"lost-{number}") for number in range(3)]
            site.consent(requests[0], lab.grant(requests[0], level="FullyPreApprove", maxRuns=4))
            worker.settle()
            records = [site.record(request) for request in requests]
            assert {record["state"] for record in records} == {"Completed"}

        with ControlPlane(tmp_path / "second", port, backup) as site.plane:
            assert site.plane.get("/commands")["items"] == []
            # Once to send the log, and once to hear which output is wanted.
            worker.settle().settle()
            assert [site.record(request) for request in requests] == records
            assert site.view(requests[0])["name"] == "lost-0"
            assert verifies(records[0], lab.customer)
            assert len(list((tmp_path / "second/blobs").iterdir())) == 3

            # The grant is back, and so is its count.
            later = [site.create(), site.create()]
            worker.settle()
            assert [site.view(request)["state"] for request in later] == ["Completed", "Submitted"]
            assert lab.runs() == 4


def test_a_refilled_log_repeats_its_events_with_the_same_ids(tmp_path, copy_database):
    start = partial(ControlPlane, tmp_path, notify_allow="127.0.0.1")
    with receiving() as receiver:
        with start(database=copy_database()) as plane:
            site = Install(plane)
            Targets(plane).add(receiver.url)
        backup = copy_database(plane.database_url)
        with start(database=plane.database_url) as site.plane:
            site.start(site.create())
            Targets(site.plane).drain()
        with start(database=backup) as site.plane:
            site.push()
            Targets(site.plane).drain()
    assert receiver.types() == ["command.created", "command.approved", "command.approved"]
    assert receiver.calls[1].id == receiver.calls[2].id


def test_output_that_was_released_long_ago_is_wanted_only_on_demand(site):
    request = site.create()
    site.start(request)
    output = site.finish(request)
    consent = site.customer.release(request, output.release_sha256)
    long_ago = parties.stamp(days=-31)
    site.push([site.appliance.output_approval(request, output, consent, loggedAt=long_ago)])
    assert (site.view(request)["state"], site.item(request)) == ("Completed", None)
    assert site.plane.post(f"/commands/{request['cmdId']}/want-output")["wantOutput"]


def verifies(record, customer):
    keys = {"appliance_key": None, "customer_keys": [customer.fingerprint]}
    return verify_bytes(json.dumps(record).encode(), cmd_id=record["cmdId"], strict=True, **keys).ok
