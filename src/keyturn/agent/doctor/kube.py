"""The doctor's checks of Kubernetes. They call only the vault's cluster and the tiers'."""

from keyturn.agent.doctor.notes import Notes
from keyturn.agent.settings import Settings
from keyturn.cloud.kube_address import KubeAddress
from keyturn.cloud.kube_api import KubeApi, KubeDenied, KubeNotFound, KubeObject
from keyturn.errors import KeyturnError
from keyturn.protocol.request import Tier

_TOKEN_SECONDS = 600


def examine_clusters(settings: Settings) -> Notes:
    """Say which clusters the agent uses, and what is unsafe in how it reaches them."""
    used: list[KubeApi] = []
    vault = KubeAddress.parse(settings.vault) if settings.vault.startswith("k8s://") else None
    if vault:
        used.append(KubeApi.of(vault.context))
        yield "ok", f"the vault is in {used[0].place(vault.namespace)}"
    if settings.service_accounts:
        used.append(KubeApi.of())
        yield from _examine_tiers(settings, used[-1], vault, used[0])
    if any(api.context.cluster.insecure_skip_tls_verify for api in used):
        danger = "so anyone on the way can pose as the cluster"
        advice = "Give it the cluster's certificate-authority instead."
        yield "warn", f"the kubeconfig has insecure-skip-tls-verify, {danger}. {advice}"
    if any(api.context.is_the_pods for api in used):
        yield (
            "warn",
            "not checked: whether commands can reach the node's cloud role. A NetworkPolicy stops "
            "them only where it is enforced, which on EKS it is not by default. There, require "
            "IMDSv2 with a hop limit of 1 on the nodes.",
        )


def _examine_tiers(
    settings: Settings, api: KubeApi, vault: KubeAddress | None, vaults_api: KubeApi
) -> Notes:
    is_beside_the_vault = api.context.cluster.server == vaults_api.context.cluster.server
    if not is_beside_the_vault:
        advice = "If that is not meant, change the kubeconfig's current context."
        yield "warn", f"commands act on another cluster than the vault's. {advice}"
    for tier, given in settings.service_accounts.items():
        namespace, _, name = given.partition("/")
        try:
            own_api = _as_account(api, KubeObject("serviceaccounts/token", namespace, name))
            yield "ok", f"{tier} is the ServiceAccount {name} in {api.place(namespace)}"
            if vault and is_beside_the_vault:
                yield from _examine_reach(tier, own_api, vault)
        except KeyturnError as error:
            yield "fail", f"{tier}: {error}"


def _examine_reach(tier: Tier, api: KubeApi, vault: KubeAddress) -> Notes:
    identity = KubeObject("secrets", vault.namespace, f"{vault.name}-identity")
    try:
        api.read_secret(identity)
    except KubeDenied:
        return
    except KubeNotFound:
        pass  # Only a caller who may read a Secret is told that it is not there.
    advice = f"Take from its Roles every right to Secrets in namespace {vault.namespace}."
    yield "warn", f"a {tier} command can read the agent's key, in {identity.name}. {advice}"


def _as_account(api: KubeApi, account: KubeObject) -> KubeApi:
    status = api.create_token(account, _TOKEN_SECONDS).get("status") or {}
    return KubeApi(api.context.with_token(str(status.get("token", ""))))
