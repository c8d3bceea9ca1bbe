import pytest

from keyturn.agent.doctor.kube import examine_clusters
from keyturn.agent.settings import load_settings
from tests.support.agent import REQUIRED


@pytest.fixture
def examine(k8s_address, namespace):
    def report(query=""):
        flags = {"vault": k8s_address + query, "service_accounts": f"ReadOnly={namespace}/tier"}
        notes = examine_clusters(load_settings(REQUIRED | flags))
        return "\n".join(f"{level}: {message}" for level, message in notes)

    return report


def test_it_names_the_cluster_and_a_tier_that_can_read_the_agents_key(kube, examine, namespace):
    place = f"namespace {namespace} of the cluster at {kube.url} (context x)"
    assert examine().splitlines() == [
        f"ok: the vault is in {place}",
        f"ok: ReadOnly is the ServiceAccount tier in {place}",
    ]
    rule = {"apiGroups": [""], "resources": ["secrets"], "verbs": ["get"]}
    role = {"kind": "Role", "metadata": {"name": "r"}, "rules": [rule]}
    binding = {"kind": "RoleBinding", "metadata": {"name": "r"}}
    binding["roleRef"] = {"kind": "Role", "name": "r"}
    binding["subjects"] = [{"namespace": namespace, "name": "tier"}]
    kube.apply([role, binding], namespace)
    assert "warn: a ReadOnly command can read the agent's key" in examine()


def test_it_says_why_the_agent_cannot_log_in(examine, use_context):
    use_context({"exec": {"command": "false"}})
    assert "exec plugin `false` exited with 1" in examine()


@pytest.mark.filterwarnings("ignore::urllib3.exceptions.InsecureRequestWarning")
def test_a_cluster_that_is_not_verified_is_a_warning(examine, use_context):
    use_context(certificate_authority_data=None, insecure_skip_tls_verify=True)
    report = examine()
    assert "ok: ReadOnly" in report
    assert "warn: the kubeconfig has insecure-skip-tls-verify" in report


def test_tiers_in_another_cluster_than_the_vault_are_a_warning(
    kube, examine, tmp_path, monkeypatch
):
    (tmp_path / "other").write_text(
        "clusters: [{name: o, cluster: {server: 'https://127.0.0.1:9'}}]\n"
        "contexts: [{name: other, context: {cluster: o, user: u}}]"
    )
    monkeypatch.setenv("KUBECONFIG", f"{kube.env['KUBECONFIG']}:{tmp_path / 'other'}")
    assert "warn: commands act on another cluster than the vault's" in examine("?context=other")


def test_in_a_pod_it_says_that_the_nodes_role_was_not_checked(examine, in_a_pod):
    report = examine()
    assert "(this pod's ServiceAccount)" in report
    assert "warn: not checked: whether commands can reach the node's cloud role" in report
