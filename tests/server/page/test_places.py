"""The region or context that an agent reports, in the page's commands and snippets."""

import json
import re
import secrets
import shlex
from pathlib import Path

import pytest

from keyturn.agent.observe.findings import Findings
from tests.support.page import NASTY, SIGN, bash, code_in, text_of
from tests.support.parties import Output, template
from tests.support.processes import program
from tests.support.server import APP

CONTEXT = "arn:aws:eks:eu-west-1:1:cluster/a b&$(id)%41"
VOLUME = "file:///var/lib/keyturn/store"


def report_as_the_agent(reader, vault, store):
    status = Findings(vault, store).status().model_dump()
    places = ("vault", "store", "vaultRegion", "vaultContext", "storeRegion")
    reader.addresses = {name: status[name] for name in places if name in status}
    reader.report()


def test_each_address_on_the_page_has_the_agents_region(reader):
    vault, store = "ssm:///keyturn/a?region=eu-west-1", "s3://bucket/a?region=eu-west-2"
    report_as_the_agent(reader, vault, store)
    key = f"ssm:///keyturn-keys/{reader.site.id}/approver"
    page = reader.page()
    flags = ["--vault", vault, "--store", store, "--key", f"{key}?region=eu-west-1"]
    assert shlex.split(code_in(page, "full-approve"))[3:] == flags
    assert f"export KEYTURN_KEY='{key}-2?region=eu-west-1'" in text_of(page)
    reader.finish(Output(reader.request["cmdId"]))
    assert "Object Lock keeps deleted output" in text_of(reader.page())


@pytest.mark.parametrize(
    "fields",
    [
        *({"vault": "ssm:///a", "vaultRegion": odd} for odd in ("", "$(id)", "a&region=b", NASTY)),
        *({"vault": "k8s://n/a", "vaultContext": odd} for odd in ("", "-v", "a'b", "a\nb", NASTY)),
        {"store": "s3://bucket/a", "storeRegion": "a b"},
        {"vaultRegion": "eu-west-1"},
        {"vault": "ssm:///a", "vaultContext": "x"},
        {"vault": "k8s://n/a", "vaultContext": "x", "vaultRegion": "eu-west-1"},
    ],
)
def test_an_odd_region_or_context_never_reaches_a_shell(reader, fields):
    reader.report(**fields)
    page = reader.page()
    assert "addresses that this page does not know" in page
    assert not re.search('id="(snippet|full)-|<b>', page)


def test_a_long_timeout_is_shown_with_the_hour_of_aws_credentials(reader):
    long = template(name="long") | {"timeoutSeconds": 86_400}
    reader.site.plane.post("/templates", {"appName": APP, "templates": [long]})
    link = reader.site.links[reader.site.create(template="long")["cmdId"]]
    assert "end after one hour" in text_of(reader.http.get(link).text)
    assert "end after one hour" not in text_of(reader.page())


def test_the_ssm_snippets_make_no_key_under_the_default_kms_key_and_call_out_an_old_one(
    reader, moto
):
    program("aws")
    prefix, ssm = f"/keyturn/{secrets.token_hex(4)}", moto.client("ssm", "eu-west-1")
    key = f"/keyturn-keys/{reader.site.id}/approver"
    report_as_the_agent(reader, f"ssm://{prefix}?region=eu-west-1", "s3://bucket/a")
    reader.env = moto.env | {"AWS_REGION": "us-west-2"}
    ssm.put_parameter(Name=f"{prefix}/identity", Value="x", Type="SecureString")
    assert "Set KEYTURN_KMS_KEY" in reader.run("rotate", "yes\n", status=1)
    assert moto.kms_key_of(key, "eu-west-1") is None

    ssm.delete_parameter(Name=f"{prefix}/identity")
    pem = reader.site.customer.private_pem.decode()
    ssm.put_parameter(Name=key, Value=pem, Type="SecureString")
    shown = reader.run("reject", "yes\n" + SIGN)
    for words in ("region eu-west-1 of AWS account 123456789012", "no identity", "It is written"):
        assert words in shown
    assert "is under aws/ssm" in reader.run("approve")
    assert "is under aws/ssm" in reader.run("rotate", "no\n", status=1)
    assert ssm.get_parameter(Name=f"{prefix}/trust/revoked/{reader.request['cmdId']}")
    reader.post("reject", paste=shown)


def test_kubectl_writes_in_the_named_context_and_as_keyturn(reader, kube):
    """The current context leads nowhere, and every call of kubectl is noted."""
    kubeconfig = json.loads(Path(kube.env["KUBECONFIG"]).read_text())
    kubeconfig["contexts"][0]["name"] = CONTEXT
    kubeconfig["clusters"].append({"name": "other", "cluster": {"server": "https://127.0.0.1:9"}})
    kubeconfig["contexts"].append({"name": "x", "context": {"cluster": "other", "user": "u"}})
    (reader.root / "kubeconfig").write_text(json.dumps(kubeconfig))
    (spy := reader.root / "kubectl").write_text(
        f'#!/bin/sh\necho "$*" >>{reader.root}/calls\nexec {program("kubectl")} "$@"\n'
    )
    spy.chmod(0o755)
    reader.env = {"KUBECONFIG": str(reader.root / "kubeconfig"), "HOME": str(reader.root)}
    reader.env["PATH"] = f"{reader.root}:{Path(program('openssl')).parent}:/usr/bin:/bin"
    base = kube.new_vault()
    vault = f"{base}?context={CONTEXT.replace('%', '%25').replace('&', '%26')}"

    # An agent in a pod knows no context, so the customer's own KEYTURN_VAULT gives it.
    report_as_the_agent(reader, base, VOLUME)
    mistyped = reader.run("rotate", "yes\n", status=1, KEYTURN_VAULT=f"{base}?ctx=a")
    assert "is pinned" not in mistyped
    (reader.root / "calls").unlink()
    shown = reader.run("rotate", "yes\n", KEYTURN_VAULT=f"{base}?context={CONTEXT}")
    assert f"(context {CONTEXT}, {kube.url}). Go back" in shown

    report_as_the_agent(reader, vault, VOLUME)
    reader.site.complete(reader.request)
    reader.env["KEYTURN_KEY"] = str(reader.root / "key.pem")
    reader.post("grant", paste=reader.run("grant", page=reader.post("terms", 200)))
    bash(code_in(reader.page(), "plain-revoke-1"), env=reader.env)
    calls = (reader.root / "calls").read_text().splitlines()
    calls = [call for call in calls if call != "config current-context"]
    writes = [call for call in calls if re.search(" (create|patch) ", call)]
    assert all(call.startswith(f"--context {CONTEXT} ") for call in calls)
    assert [" --field-manager=keyturn" in call for call in writes] == [True] * 5
