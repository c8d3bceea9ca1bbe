import pytest

from keyturn.agent.execute.credentials import Credentials, Minted
from keyturn.agent.settings import load_settings
from tests.support.agent import REQUIRED
from tests.support.parties import new_id

ROLE = "arn:aws:iam::123456789012:role/reader"


def test_with_no_tier_set_up_every_tier_runs_with_no_credentials(lab, worker):
    lab.submit(tier="Admin")
    (job,) = worker.settle().runner.jobs
    assert (job.env, job.files) == ({}, {})


def test_the_status_gives_the_kinds_of_each_allowed_tier_and_no_name(lab):
    def reported(**settings):
        return lab.worker(**settings).settle().parts.findings.status().credentials

    assert reported() == {"ReadOnly": [], "ReadWrite": [], "Admin": []}
    lab.write("policy", b'{"maxTier": "ReadWrite"}')
    given = {"aws_roles": f"ReadOnly={ROLE},Admin={ROLE}", "service_accounts": "ReadOnly=a/b"}
    assert reported(**given) == {"ReadOnly": ["aws-role", "service-account"]}


def test_a_tier_that_is_not_set_up_is_denied(lab):
    worker = lab.worker(aws_roles=f"ReadOnly={ROLE}").settle()
    request = lab.submit(tier="ReadWrite")
    worker.settle()
    assert (lab.plane.verdict(request), lab.runs()) == (("tier-denied", []), 0)


@pytest.mark.parametrize("fault", ["no such account", "no cluster"])
def test_credentials_that_cannot_be_minted_mean_failed_to_start(lab, kube, monkeypatch, fault):
    if fault == "no such account":
        monkeypatch.setenv("KUBECONFIG", kube.env["KUBECONFIG"])
    worker = lab.worker(service_accounts="ReadOnly=nowhere/nobody").settle()
    request = lab.submit()
    worker.settle()
    assert lab.statement("outputIntegrity", request)["outcome"] == "failedToStart"
    assert lab.runs() == 0
    assert lab.output(request)[1].startswith(b"keyturn: not started: no credentials for ReadOnly: ")


def test_each_tier_gets_its_own_account(kube, k8s_address):
    namespace = k8s_address.split("/")[2]
    kube.apply([{"kind": "ServiceAccount", "metadata": {"name": n}} for n in "ab"], namespace)
    accounts = {"service_accounts": f"ReadOnly={namespace}/a, Admin={namespace}/b"}
    credentials = Credentials(load_settings(REQUIRED | accounts))
    for tier in ("Admin", "ReadOnly"):
        assert list(credentials.mint(tier, new_id("cmd"), 60).files) == [".kube/config"]
    assert [call.name for call, _ in kube.calls[-2:]] == ["b", "a"]


def test_a_command_whose_credentials_came_late_is_not_started(lab, worker, monkeypatch):
    monkeypatch.setattr(Credentials, "mint", lambda *_: lab.clock.advance(11) or Minted())
    request = lab.submit()
    worker.settle()
    assert b"took too long" in lab.output(request)[1]
    assert lab.runs() == 0


def test_a_region_in_the_vaults_address_serves_an_environment_with_none(moto, monkeypatch):
    moto.use(monkeypatch)
    monkeypatch.delenv("AWS_DEFAULT_REGION")
    given = {"aws_roles": f"ReadOnly={ROLE}", "vault": "ssm:///keyturn/a?region=eu-west-1"}
    minted = Credentials(load_settings(REQUIRED | given)).mint("ReadOnly", new_id("cmd"), 60)
    assert minted.env["AWS_REGION"] == "eu-west-1"
    assert {minted.env["AWS_SECRET_ACCESS_KEY"], minted.env["AWS_SESSION_TOKEN"]} < {
        *minted.secrets
    }
