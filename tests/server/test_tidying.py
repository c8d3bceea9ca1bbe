"""What would pile up at the control plane has an end, and evidence stays."""

import asyncio
import os
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import select

from keyturn.server.commands.blob_store import BlobStore
from keyturn.server.db import database
from keyturn.server.db.schema import CommandRow, ConsentRow
from keyturn.server.tidying import Tidying
from tests.support.parties import Customer, digest_of, stamp
from tests.support.processes import Server, keyturn, wait_for
from tests.support.server import ControlPlane, Install, status


@pytest.fixture
def tidying(plane):
    return Tidying(plane.database, BlobStore(plane.directory / "blobs"), None)


@pytest.fixture
def pass_days(monkeypatch):
    begin = database.Transaction.__init__

    def move_on(days):
        def later(tx, engine):
            begin(tx, engine)
            tx.now += timedelta(days=days)

        monkeypatch.setattr(database.Transaction, "__init__", later)

    return move_on


def stored_consents(site):
    query = select(ConsentRow.digest).join(CommandRow).filter_by(install_id=site.id)
    return set(asyncio.run(site.plane.database.read(lambda tx: tx.scalars(query).all())))


def test_a_command_that_no_one_releases_is_closed_and_a_release_opens_it(site, tidying, pass_days):
    forgotten, running = site.create(), site.create()
    site.start(forgotten)
    site.start(running)
    output = site.finish(forgotten)
    for days, closed in ((36, False), (36, False), (38, False), (38, True)):
        pass_days(days)
        asyncio.run(tidying.close_forgotten_commands())
        assert (site.view(forgotten)["closed"], site.view(running)["closed"]) == (closed, False)

    site.plane.post(f"/commands/{forgotten['cmdId']}/want-output")
    asyncio.run(tidying.close_forgotten_commands())
    assert not site.view(forgotten)["closed"]
    site.release(forgotten, output)
    assert site.view(forgotten)["state"] == "Completed"


@pytest.mark.parametrize("reports_pins", [True, False])
def test_expired_grants_and_strangers_consents_are_deleted(site, tidying, pass_days, reports_pins):
    request, customer, lasting = site.create(), site.customer, stamp(days=300)
    kept = [customer.approve(request), customer.grant(request, expiresAt=lasting)]
    expired = customer.grant(request, expiresAt=stamp(hours=1))
    of_strangers = [Customer().approve(request), Customer().grant(request, expiresAt=lasting)]
    for envelope in (*kept, expired, *of_strangers):
        site.consent(request, envelope)
    site.upload(site.complete(request))
    site.poll(status=status([customer] if reports_pins else []))
    record = site.record(request)

    pass_days(29)
    asyncio.run(tidying.remove_dead_consents())
    assert len(stored_consents(site)) == 5
    pass_days(31)
    asyncio.run(tidying.remove_dead_consents())
    assert stored_consents(site) == set(
        map(digest_of, kept + ([] if reports_pins else of_strangers))
    )
    assert site.record(request) == record


def test_blob_retention_deletes_old_blobs_and_nothing_else(tmp_path):
    with ControlPlane(tmp_path) as plane:
        site = Install(plane)
        old, new = site.create(), site.create()
        for request in (old, new):
            site.upload(site.complete(request))
    blobs = tmp_path / "blobs"
    (blobs / "notes").touch()
    for name in (f"{old['cmdId']}.stdout", "notes"):
        os.utime(blobs / name, (0, 0))
    env = {"KEYTURN_DATABASE": plane.database_url, "KEYTURN_BLOBS": str(blobs)}

    server = Server(tmp_path / "log", env | {"KEYTURN_BLOB_RETENTION": "90 days"})
    try:
        wait_for(lambda: "removed old blobs" in server.log())
    finally:
        server.kill()
    assert {path.name for path in blobs.iterdir()} == {f"{new['cmdId']}.stdout", "notes"}
    refused = keyturn("server", "run", "--blob-retention", "90", env=env, status=2, fork=True)
    assert "--blob-retention must be from 1h" in refused.err


def test_no_blob_is_deleted_by_default(site, tidying):
    request = site.create()
    site.upload(site.complete(request))
    blob = site.plane.directory / "blobs" / f"{request['cmdId']}.stdout"
    os.utime(blob, (0, 0))
    asyncio.run(tidying.remove_old_blobs())
    assert blob.exists()


def test_old_blobs_are_deleted_from_s3(seaweed, monkeypatch):
    seaweed.use(monkeypatch)
    s3, name = seaweed.client("s3"), f"cmd-{'0' * 32}.stdout"
    for key in (f"aging/{name}", f"aging-not/{name}"):
        s3.put_object(Bucket=seaweed.bucket, Key=key, Body=b"!")
    blobs, now = BlobStore(f"s3://{seaweed.bucket}/aging"), datetime.now(UTC)
    assert [blobs.remove_older(now + timedelta(hours=hours)) for hours in (-1, 1)] == [0, 1]
    left = s3.list_objects_v2(Bucket=seaweed.bucket, Prefix="aging")["Contents"]
    assert {each["Key"] for each in left} == {"aging/probe", f"aging-not/{name}"}
