"""Calls to the Kubernetes API: bounded in time, retried, and explained when they fail.

The official client finds the cluster, authenticates and connects. Its generated API classes are
never loaded: they would double its memory, and their errors quote what was sent.
"""

import json
import os
import re
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any, Literal

import tenacity
import urllib3
from kubernetes import client, config
from kubernetes.client.rest import RESTClientObject

from keyturn import files
from keyturn.errors import BadInput, Unavailable

Json = dict[str, Any]
Verb = Literal["get", "create", "update", "patch"]

_METHODS = {"get": "GET", "create": "POST", "update": "PUT", "patch": "PATCH"}
_TIMEOUT = urllib3.Timeout(connect=3, read=8)
_ATTEMPTS = 4
_RETRY_FOR_SECONDS = 8
_LONGEST_PAUSE = 2
_backoff = tenacity.wait_random_exponential(multiplier=0.1)

_LABEL = r"[a-z0-9]([a-z0-9-]*[a-z0-9])?"
_NAMESPACE_AND_NAME = re.compile(rf"(?=[^/]{{1,63}}/.{{1,253}}$){_LABEL}/{_LABEL}(\.{_LABEL})*")


@dataclass(frozen=True)
class Target:
    """One object, named as a Role would name it."""

    resource: Literal["secrets", "serviceaccounts/token"]
    namespace: str
    name: str

    def __post_init__(self) -> None:
        if not _NAMESPACE_AND_NAME.fullmatch(given := f"{self.namespace}/{self.name}"):
            raise BadInput(
                f"{given!r} is not a Kubernetes NAMESPACE/NAME. Each is made of a-z, 0-9 and "
                "inner hyphens: up to 63 for the namespace, and 253 for the name."
            )

    def __str__(self) -> str:
        return f"{self.resource} {self.name} in namespace {self.namespace}"

    def path(self, verb: Verb) -> str:
        base = f"/api/v1/namespaces/{self.namespace}"
        if self.resource == "serviceaccounts/token":
            return f"{base}/serviceaccounts/{self.name}/token"
        return f"{base}/secrets" if verb == "create" else f"{base}/secrets/{self.name}"


class CallFailed(Unavailable):
    """Its message holds no value, token or host, and nothing that the server wrote."""


class Denied(CallFailed):
    """RBAC, or an admission rule, said no."""


class NotFound(CallFailed):
    """The API server itself says that there is no such object."""


class Conflict(CallFailed):
    """Another write came first, or this one did and its reply was lost."""


class _Passing(CallFailed):
    def __init__(self, message: str, retry_after: int = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


def _pause(state: tenacity.RetryCallState) -> float:
    error = state.outcome.exception() if state.outcome else None
    asked = error.retry_after if isinstance(error, _Passing) else 0
    return min(asked + _backoff(state), _LONGEST_PAUSE)


class Api:
    """The cluster that kubectl would use. Threads may share it."""

    def __init__(self) -> None:
        self.settings: Any = client.Configuration()
        try:
            _find_cluster(self.settings)
        except Exception as error:  # noqa: BLE001 - a bad file can make the loader raise anything
            # A parser's message would quote the file, and so perhaps a token.
            known = isinstance(error, config.ConfigException | OSError)
            raise BadInput(
                f"no Kubernetes cluster is set up ({error if known else 'malformed kubeconfig'}). "
                "Point KUBECONFIG at a file that kubectl accepts, or mount the pod's token."
            ) from None
        self.settings.connection_pool_maxsize = 16
        self._pool = RESTClientObject(self.settings).pool_manager

    @tenacity.retry(
        retry=tenacity.retry_if_exception_type(_Passing),
        stop=tenacity.stop_after_attempt(_ATTEMPTS) | tenacity.stop_after_delay(_RETRY_FOR_SECONDS),
        wait=_pause,
        reraise=True,
    )
    def call(self, verb: Verb, target: Target, body: Json | None = None) -> Json:
        """A call may arrive twice, so each must be harmless to repeat. Raises CallFailed."""
        cannot = f"cannot {verb} {target}"
        try:
            reply = self._pool.request(
                _METHODS[verb],
                self.settings.host + target.path(verb),
                body=None if body is None else json.dumps(body),
                headers=self._headers(verb),
                timeout=_TIMEOUT,
                retries=False,
            )
        except urllib3.exceptions.SSLError:
            raise _Passing(f"{cannot}: TLS failed. Check the cluster's CA certificate.") from None
        except (urllib3.exceptions.HTTPError, OSError, ValueError, config.ConfigException) as error:
            raise _Passing(
                f"{cannot}: no answer from the Kubernetes API ({type(error).__name__}). "
                "Check the cluster's address, the credentials' file and any NetworkPolicy."
            ) from None
        answer = _parse(reply.data)
        kind = "Secret" if target.resource == "secrets" else "TokenRequest"
        if reply.status in (HTTPStatus.OK, HTTPStatus.CREATED) and answer.get("kind") == kind:
            return answer
        raise _failure(cannot, verb, reply, from_api=answer.get("kind") == "Status")

    def _headers(self, verb: Verb) -> dict[str, str]:
        media = "application/merge-patch+json" if verb == "patch" else "application/json"
        headers = {"Accept": "application/json", "Content-Type": media, "User-Agent": "keyturn"}
        # Asked for on each call, which is when the client renews a token.
        for setting in self.settings.auth_settings().values():
            if setting["value"]:
                headers[setting["key"]] = setting["value"].strip()
        return headers


def _find_cluster(settings: Any) -> None:
    named, usual = os.environ.get("KUBECONFIG"), files.home() / ".kube" / "config"
    if not named and not usual.exists() and "KUBERNETES_SERVICE_HOST" in os.environ:
        config.load_incluster_config(settings)  # type: ignore[no-untyped-call]
        # HTTPS_PROXY is the way out of the cluster. The client would take it for this call too.
        settings.proxy = None
    else:
        config.load_kube_config(  # type: ignore[no-untyped-call]
            named or str(usual),
            client_configuration=settings,
            persist_config=False,
            temp_file_path=_private_folder(),
        )


def _private_folder() -> str | None:
    """The client copies a kubeconfig's key to a file. Commands cannot see into this folder."""
    try:
        files.make_directories(files.state_dir())
    except OSError:
        return None
    return str(files.state_dir())


def _parse(data: bytes) -> Json:
    try:
        answer = json.loads(data)
    except ValueError:
        return {}
    return answer if isinstance(answer, dict) else {}


def _failure(cannot: str, verb: Verb, reply: Any, *, from_api: bool) -> CallFailed:
    match reply.status:
        case HTTPStatus.UNAUTHORIZED:
            return CallFailed(f"{cannot}: Kubernetes refused the credentials (401). Renew them.")
        case HTTPStatus.FORBIDDEN:
            return Denied(f"{cannot}: denied (403). A Role must allow `{verb}` on it.")
        # A proxy's 404 says nothing about what the cluster holds.
        case HTTPStatus.NOT_FOUND if from_api:
            return NotFound(f"{cannot}: not found. Check the name, the namespace and the cluster.")
        case HTTPStatus.CONFLICT if from_api:
            return Conflict(f"{cannot}: something else keeps changing it. Try again.")
        case HTTPStatus.REQUEST_ENTITY_TOO_LARGE | HTTPStatus.UNPROCESSABLE_ENTITY:
            return CallFailed(
                f"{cannot}: refused as invalid ({reply.status}). "
                "Check that the Secret is not immutable, and stays within 1 MiB."
            )
        case status if status == HTTPStatus.TOO_MANY_REQUESTS or status >= 500:
            asked = reply.headers.get("Retry-After", "")
            return _Passing(
                f"{cannot}: the Kubernetes API is busy or failing ({status}). Try again.",
                int(asked) if re.fullmatch("[0-9]{1,9}", asked) else 0,
            )
    return CallFailed(
        f"{cannot}: the reply ({reply.status}) is not what Kubernetes would send. "
        "Check the cluster's address and any proxy."
    )
