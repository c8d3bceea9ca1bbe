"""What Keyturn asks of Kubernetes: a value that is written once, and a tier's token."""

import base64
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import structlog
import tenacity

from keyturn.cloud.kube_api import Api, CallFailed, Conflict, Denied, Json, NotFound, Target
from keyturn.errors import BadInput

_SHORTEST_TOKEN_SECONDS = 600
_CLOCK_SLACK = timedelta(minutes=1)
_CREATE_ATTEMPTS = 5


def secret_at(address: str, suffix: str = "") -> Target:
    namespace, _, name = address.removeprefix("k8s://").partition("/")
    if not (address.startswith("k8s://") and namespace and name):
        raise BadInput(f"{address!r} is not a Secret's address. Give k8s://NAMESPACE/NAME.")
    return Target("secrets", namespace, name + suffix)


def values_in(secret: Json) -> dict[str, bytes]:
    # The API leaves `data` out of an empty Secret, and may show an empty value as null.
    return {key: base64.b64decode(value or "") for key, value in (secret.get("data") or {}).items()}


def encode(value: bytes) -> str:
    return base64.b64encode(value).decode()


class SecretValue:
    """One key of the Secret at k8s://NAMESPACE/NAME. It is never overwritten."""

    def __init__(self, address: str, key: str) -> None:
        self.address = address
        self._target = secret_at(address)
        self._key = key
        self._api = Api()

    def read(self) -> bytes | None:
        """None only if there is certainly none."""
        return values_in(self._get() or {}).get(self._key)

    # The write that came first may have been only a label, so look again.
    @tenacity.retry(
        retry=tenacity.retry_if_exception_type(Conflict),
        stop=tenacity.stop_after_attempt(_CREATE_ATTEMPTS),
        reraise=True,
    )
    def create(self, value: bytes) -> None:
        """Write it only if there is none. The caller reads back to learn which one stands."""
        self._fill(self._get(), {self._key: encode(value)})

    def _get(self) -> Json | None:
        try:
            return self._api.call("get", self._target)
        except NotFound:
            return None

    def _fill(self, secret: Json | None, data: dict[str, str]) -> None:
        if secret is None:
            self._make(data)
        elif self._key not in values_in(secret):
            # It goes back with the resourceVersion that was read, so only the first writer wins.
            filled = secret | {"data": (secret.get("data") or {}) | data}
            self._api.call("update", self._target, filled)

    def _make(self, data: dict[str, str]) -> None:
        namespace, name = self._target.namespace, self._target.name
        secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "data": data}
        try:
            self._api.call("create", self._target, secret)
        except NotFound:
            raise CallFailed(
                f"there is no namespace {namespace}. Run `kubectl create namespace {namespace}`."
            ) from None
        except Denied as error:
            raise CallFailed(
                f"{error} Better, have an administrator make it empty: "
                f"`kubectl -n {namespace} create secret generic {name}`."
            ) from None


class Accounts:
    """Short-lived credentials of ServiceAccounts. Threads may share it."""

    def __init__(self) -> None:
        try:
            self._api = Api()
        except BadInput as error:
            # The cause names the customer's files, so only the customer's log gets it.
            structlog.get_logger().error("no tier's token can be minted", reason=str(error))
            raise CallFailed("the agent has no Kubernetes cluster. Its log says why.") from None

    def kubeconfig(self, namespace: str, name: str, seconds: int) -> bytes:
        """Raises Unavailable, with a reason that the vendor may see."""
        token = self._token(Target("serviceaccounts/token", namespace, name), seconds)
        context = {"cluster": "cluster", "user": name, "namespace": namespace}
        kubeconfig = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "cluster", "cluster": self._cluster()}],
            "users": [{"name": name, "user": {"token": token}}],
            "contexts": [{"name": "keyturn", "context": context}],
            "current-context": "keyturn",
        }
        return json.dumps(kubeconfig, indent=2).encode()

    def _token(self, account: Target, seconds: int) -> str:
        spec = {"expirationSeconds": max(seconds, _SHORTEST_TOKEN_SECONDS)}
        request = {"apiVersion": "authentication.k8s.io/v1", "kind": "TokenRequest", "spec": spec}
        status = self._api.call("create", account, request).get("status", {})
        try:
            token: str = status["token"]
            left = datetime.fromisoformat(status["expirationTimestamp"]) - datetime.now(UTC)
        except (KeyError, TypeError, ValueError):
            raise CallFailed(f"cannot create {account}: the reply holds no token.") from None
        if left <= timedelta():
            raise CallFailed(f"cannot create {account}: it has already expired. Check the clocks.")
        # A cluster may cap a token's life. Most commands end long before their timeout.
        if left + _CLOCK_SLACK < timedelta(seconds=seconds):
            structlog.get_logger().warning(
                "the cluster shortened a tier's token",
                account=account.name,
                asked_seconds=seconds,
                given_seconds=int(left.total_seconds()),
            )
        return token

    def _cluster(self) -> Json:
        """Where the cluster is, and nothing of who the agent is there."""
        settings = self._api.settings
        cluster = {"server": settings.host}
        if settings.tls_server_name:
            cluster["tls-server-name"] = settings.tls_server_name
        if not settings.verify_ssl:
            cluster["insecure-skip-tls-verify"] = True
        elif settings.ssl_ca_cert:
            try:
                authority = Path(settings.ssl_ca_cert).read_bytes()
            except OSError:
                raise CallFailed("the agent cannot read the cluster's CA certificate.") from None
            cluster["certificate-authority-data"] = encode(authority)
        return cluster
