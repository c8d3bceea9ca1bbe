"""What the chart's notes and its manual tell a customer to do, done."""

import json
import os
import re
import secrets
import subprocess
from pathlib import Path

import pytest
import yaml

from keyturn.rules.trust import read_trust
from keyturn.vault import open_vault
from tests.support.kube_chart import Release, examples
from tests.support.kube_wire import DISCOVERY
from tests.support.processes import program

CONTEXT = "arn:aws:eks:eu-west-1:123456789012:cluster/prod"
SIMULATOR = Path(__file__).with_name("iam")

ECHOING_KEYTURN = 'keyturn() { printf "%s\\n" "$@"; }'


@pytest.fixture
def release(kube):
    release = Release(namespace=f"ns-{secrets.token_hex(4)}")
    kube.apply(release.manifests, release.namespace)
    return release


@pytest.fixture
def shell(kube, tmp_path):
    """Runs a script for a customer whose context has the name that EKS would give it."""
    program("kubectl")
    config = json.loads(Path(kube.env["KUBECONFIG"]).read_text())
    config["contexts"][0]["name"] = config["current-context"] = CONTEXT
    (tmp_path / "config").write_text(json.dumps(config))
    env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "KUBECONFIG": f"{tmp_path}/config"}

    def run(*lines):
        command = [program("bash"), "-ec", "\n".join(lines)]
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True, timeout=60)

    return run


def block_after(words, notes):
    return re.search(rf"{words}\n\n(.*?)\n\n", notes, re.S)[1]


def test_the_notes_pin_a_key_in_the_cluster_that_they_named(kube, release, shell, monkeypatch):
    program("openssl")
    pinning = block_after("kubectl alone:", release.notes)
    connecting = block_after("first line.", release.notes)
    shell(ECHOING_KEYTURN, connecting, "kubectl config unset current-context", pinning)
    monkeypatch.setenv("KUBECONFIG", kube.env["KUBECONFIG"])
    vault = open_vault(release.env()["KEYTURN_VAULT"])
    assert read_trust(vault.read_trust()).pins.keys() == {"first"}
    assert "--field-manager=keyturn " in pinning


@pytest.mark.parametrize(
    ("s3", "region", "store"),
    [
        ("", "eu-west-1", f"k8s://keyturn/keyturn?context={CONTEXT}"),
        ("s3://bucket/it's`id`", "", "s3://bucket/it's`id`"),
        ("s3://bucket/shop", "eu-west-1", "s3://bucket/shop?region=eu-west-1"),
        ("s3://bucket?region=us-east-2", "eu-west-1", "s3://bucket?region=us-east-2"),
    ],
)
def test_each_address_in_the_notes_names_one_place(shell, s3, region, store):
    it = Release({"store": {"s3": s3}, "aws": {"region": region}})
    printed = shell(ECHOING_KEYTURN, block_after("first line.", it.notes))
    vault = f"k8s://keyturn/keyturn?context={CONTEXT}"
    assert printed.splitlines() == ["connect", "--store", store, "--vault", vault]
    assert it.env()["KEYTURN_VAULT"] == "k8s://keyturn/keyturn"


@pytest.fixture
def workloads(kube, release, monkeypatch):
    """Teaches the stand-in API enough for kubectl to find the agent's pod."""
    pod = release.pod | {"apiVersion": "v1", "kind": "Pod", "status": {"phase": "Running"}}
    pod["metadata"] |= {"name": "keyturn-1", "namespace": release.namespace}
    kube.apply([pod], release.namespace)
    kinds = {"deployments": "Deployment", "pods": "Pod"}
    monkeypatch.setattr("tests.support.kube_cluster.KINDS", kinds | {"secrets": "Secret"})
    version = {"groupVersion": "apps/v1", "version": "v1"}
    apps = {"name": "apps", "versions": [version], "preferredVersion": version}
    deployments = {"name": "deployments", "kind": "Deployment", "shortNames": ["deploy"]}
    deployments |= {"namespaced": True, "verbs": ["get"]}
    listed = {"kind": "APIResourceList", "groupVersion": "apps/v1", "resources": [deployments]}
    monkeypatch.setitem(DISCOVERY, "/apis", DISCOVERY["/apis"] | {"groups": [apps]})
    monkeypatch.setitem(DISCOVERY, "/apis/apps/v1", listed)


def test_the_approvers_role_is_enough_to_pause_and_to_exec(
    kube, release, workloads, monkeypatch, tmp_path
):
    (role,) = [example for example in map(yaml.safe_load, examples("yaml")) if "kind" in example]
    role["metadata"]["namespace"] = release.namespace
    binding = {"kind": "RoleBinding", "metadata": role["metadata"], "subjects": [{"name": "ann"}]}
    binding["roleRef"] = {"kind": "Role", "name": role["metadata"]["name"]}
    kube.apply([role, binding], release.namespace)
    env = kube.env_of("ann") | {"HOME": str(tmp_path)}
    start = len(kube.calls)

    monkeypatch.setenv("KUBECONFIG", env["KUBECONFIG"])
    vault = open_vault(release.env()["KEYTURN_VAULT"])
    vault.write_trust("policy", b"{}")
    vault.write_trust("questions", b"asked")
    vault.delete_trust("questions")
    assert vault.read_trust() == {"policy": b"{}"}
    # The stand-in runs no pod, so it authorizes the exec and then answers 404.
    kube.kubectl("-n", release.namespace, "exec", "deploy/keyturn", "--", "true", env=env, status=1)

    calls = kube.calls[start:]
    assert [call for call, status in calls if status == 403] == []
    made = {(call.verb, call.resource) for call, _ in calls}
    assert {("get", "deployments"), ("list", "pods"), ("create", "pods/exec")} <= made


def test_the_two_aws_policies_let_the_agent_keep_its_store_and_chain_a_tagged_session():
    if not (SIMULATOR / "node_modules").is_dir():
        pytest.skip("needs the IAM simulator: npm ci --ignore-scripts --prefix tests/deploy/iam")
    agents_policy, trust_policy = map(json.loads, examples("json"))
    role, bucket = "arn:aws:iam::123456789012:role/keyturn", "arn:aws:s3:::acme-keyturn"

    def question(action, resource, who="agent", trust=trust_policy):
        where = {"resource": resource, "accountId": "123456789012"}
        request = {"principal": f"{role}-{who}", "action": action, "resource": where}
        return {
            "request": request | {"contextVariables": {}},
            "identityPolicies": [{"name": "agent", "policy": agents_policy}],
            "resourcePolicy": trust if action.startswith("sts:") else None,
        }

    allowed = [
        question("sts:AssumeRole", f"{role}-read-only"),
        question("sts:TagSession", f"{role}-read-only"),
        question("s3:ListBucket", bucket),
        *(
            question(f"s3:{verb}Object", f"{bucket}/shop-acme/{folder}/1")
            for verb in ("Get", "Put")
            for folder in ("log", "view")
        ),
        *(
            question(f"s3:{action}", f"{bucket}/shop-acme/{folder}/1")
            for action in ("GetObject", "PutObject", "DeleteObject", "AbortMultipartUpload")
            for folder in ("output", "workers", "checkpoints")
        ),
    ]
    untagged = trust_policy["Statement"][0] | {"Action": "sts:AssumeRole"}
    denied = [
        question(
            "sts:TagSession", f"{role}-read-only", trust=trust_policy | {"Statement": [untagged]}
        ),
        question("sts:AssumeRole", f"{role}-read-only", who="other"),
        question("s3:DeleteObject", f"{bucket}/shop-acme/log/1"),
        question("s3:GetObject", f"{bucket}/other/log/1"),
    ]
    command = [program("node"), SIMULATOR / "simulate.js"]
    said = subprocess.check_output(
        command, input=json.dumps(allowed + denied).encode(), timeout=120
    )
    assert json.loads(said) == ["Allowed"] * len(allowed) + ["ImplicitlyDenied"] * len(denied)
