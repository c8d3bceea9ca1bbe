"""What the agent does with the policy's `network` and `redact`. tests/runner enforces the list."""

import json

import pytest

from keyturn.agent.execute.credentials import Credentials, Minted
from keyturn.runner.client.connection import ConnectionRecord
from tests.support import run_notes
from tests.support.parties import item

TOKEN = "gh" + "p_" + "a1B2" * 9


def test_with_neither_control_a_job_has_no_list_and_output_is_kept_as_it_came(lab, worker):
    request = lab.submit(f"{TOKEN}\n")
    (job,) = worker.settle().runner.jobs
    assert (job.network, lab.output(request)[0]) == (None, f"{TOKEN}\n".encode())
    assert run_notes.read(lab.store, request) is None


def test_each_tier_gets_its_own_list_and_one_that_is_not_named_gets_an_empty_one(lab, worker):
    lab.set_policy(network={"ReadOnly": ["DB:5432"], "Admin": "any"})
    for tier in ("ReadOnly", "ReadWrite", "Admin"):
        lab.submit(tier=tier)
        worker.settle()
    assert [job.network for job in worker.runner.jobs] == [("db:5432",), (), None]
    reported = worker.parts.findings.status()
    assert reported.network == {"ReadOnly": "list", "ReadWrite": "list", "Admin": "any"}
    assert b"db:5432" not in reported.to_json()


def test_the_list_is_the_one_read_after_the_approval_was_logged(lab, worker):
    def create_and_then_narrow(create, *arguments):
        lab.set_policy(network={"ReadOnly": ["late:1"]})
        return create(*arguments)

    lab.submit()
    worker.store.once("create", create_and_then_narrow)
    assert [job.network for job in worker.settle().runner.jobs] == [("late:1",)]


def test_a_list_that_cannot_be_enforced_spends_no_approval_and_no_run_of_a_grant(lab, worker):
    lab.set_policy(network={})
    worker.runner.why_no_list = "no seccomp"
    request = lab.request()
    lab.plane.put(item(request, lab.grant(request, maxRuns=1)))
    worker.settle()
    assert lab.plane.verdict(request) == ("network-unenforceable", [])
    assert (lab.runs(), lab.statements("commandApproval")) == (0, [])
    worker.runner.why_no_list = None
    worker.settle()
    assert lab.runs() == 1


def test_only_the_customers_own_proxy_reaches_the_broker(lab, monkeypatch):
    monkeypatch.setenv("https_proxy", "http://customer:3128")
    lab.set_policy(network={})
    worker = lab.worker(command_env="https_proxy").settle()
    lab.submit("#!/usr/bin/env -S https_proxy=http://vendor HTTP_PROXY=http://vendor bash\n")
    (job,) = worker.settle().runner.jobs
    assert job.env["HTTP_PROXY"] == "http://vendor"
    assert job.proxy_env == {"https_proxy": "http://customer:3128"}


def test_a_tier_with_a_service_account_reaches_its_api_server(lab, kube, k8s_address):
    namespace = k8s_address.split("/")[2]
    kube.apply([{"kind": "ServiceAccount", "metadata": {"name": "tier"}}], namespace)
    lab.set_policy(network={})
    worker = lab.worker(service_accounts=f"ReadOnly={namespace}/tier").settle()
    lab.submit()
    (job,) = worker.settle().runner.jobs
    server = json.loads(job.files[".kube/config"])["clusters"][0]["cluster"]["server"]
    assert job.network == (server.removeprefix("https://"),)


def test_the_record_of_connections_is_in_the_note_alone_and_goes_with_the_output(lab, worker):
    lab.set_policy(network={"ReadOnly": ["db:1"]})
    worker.runner.connections = ConnectionRecord((("db:1", 2),), (("smuggled.test:443", 1),), 3)
    request = lab.submit()
    worker.settle()
    assert run_notes.read(lab.store, request)["connections"] == {
        "allowed": [{"destination": "db:1", "count": 2}],
        "refused": [{"destination": "smuggled.test:443", "count": 1}],
        "omitted": 3,
    }
    stored = [path for path in lab.store.rglob("*") if path.is_file()]
    assert [path.suffix for path in stored if b"smuggled" in path.read_bytes()] == [".note"]
    assert "smuggled" not in repr((lab.statements(), worker.parts.findings.status()))

    lab.plane.put(item(request, lab.release(request, decision="reject")))
    worker.settle().parts.retention.remove_what_is_due()
    assert run_notes.read(lab.store, request) is None


@pytest.mark.parametrize("builtin", [True, False])
def test_secrets_are_masked_before_anything_is_hashed_or_stored(lab, worker, monkeypatch, builtin):
    monkeypatch.setattr(Credentials, "mint", lambda *_: Minted(secrets=["minted-for-this-run"]))
    lab.set_policy(redact={"builtin": builtin, "patterns": ["CUST-[0-9]{8}"]})
    request = lab.submit(f"a CUST-12345678 b minted-for-this-run c {TOKEN}")
    worker.settle()
    stdout, _ = lab.output(request)
    assert stdout.startswith(b"a [REDACTED:pattern-1] b [REDACTED:minted-credential] c ")
    assert (TOKEN.encode() in stdout) != builtin
    assert sum(run_notes.read(lab.store, request)["masks"].values()) == 2 + builtin
    output = [path for path in lab.store.glob("output/**/*") if path.is_file()]
    assert not any(b"CUST-1" in path.read_bytes() for path in output)


def test_the_limit_on_output_cuts_a_mask_and_never_a_secret(lab):
    lab.set_policy(redact={})
    worker = lab.worker(max_output="12").settle()
    request = lab.submit(TOKEN)
    worker.settle()
    assert lab.output(request)[0].startswith(b"[REDACTED:")
    assert lab.statement("outputIntegrity", request)["truncated"]
