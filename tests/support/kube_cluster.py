"""The rules of the Kubernetes API that Keyturn leans on: objects, tokens and RBAC."""

import base64
import itertools
import re
import secrets
import time
from copy import deepcopy
from typing import NamedTuple

ADMIN = "admin"
KINDS = {"namespaces": "Namespace", "secrets": "Secret", "serviceaccounts": "ServiceAccount"}


class Call(NamedTuple):
    user: str
    verb: str
    resource: str
    namespace: str | None = None
    name: str | None = None
    group: str = ""


class Failure(Exception):
    def __init__(self, code, reason, message=""):
        self.code = code
        self.status = {"apiVersion": "v1", "kind": "Status", "status": "Failure", "code": code}
        self.status |= {"reason": reason, "message": message or reason}


def account(namespace, name):
    return f"system:serviceaccount:{namespace}:{name}"


class Cluster:
    def __init__(self):
        self.objects = {}
        self.longest_token = 86_400
        self._tokens = {}
        self._versions = itertools.count(1)

    def apply(self, manifests, namespace):
        """As an administrator would, making each namespace that is named."""
        for manifest in deepcopy(list(manifests)):
            metadata = manifest["metadata"]
            if not manifest["kind"].startswith("Cluster"):
                where = metadata.setdefault("namespace", namespace)
                self._store(None, {"kind": "Namespace", "metadata": {"name": where}})
            self._store(metadata.get("namespace"), manifest)

    def data(self, namespace, name):
        secret = self.objects["Secret", namespace, name]
        return {key: base64.b64decode(value) for key, value in secret.get("data", {}).items()}

    def token(self, user, seconds=86_400):
        token = secrets.token_urlsafe()
        self._tokens[token] = user, time.time() + seconds
        return token

    def authenticate(self, header):
        scheme, _, token = header.partition(" ")
        user, expiry = self._tokens.get(token, (None, 0))
        if scheme.lower() != "bearer" or expiry < time.time():
            raise Failure(401, "Unauthorized")
        return user

    def allows(self, call):
        return call.user == ADMIN or any(_matches(rule, call) for rule in self._rules(call))

    def serve(self, call, body):
        if not self.allows(call):
            raise Failure(403, "Forbidden", f"forbidden: {call}")
        if (call.verb, call.resource) == ("create", "serviceaccounts/token"):
            return self._token_request(call, body)
        if call.resource not in KINDS:
            raise Failure(404, "NotFound", "the server could not find the requested resource")
        return deepcopy(getattr(self, f"_{call.verb}")(KINDS[call.resource], call, body))

    def _rules(self, call):
        for (kind, namespace, _), binding in list(self.objects.items()):
            if kind.endswith("RoleBinding") and namespace in (None, call.namespace):
                users = [
                    account(s["namespace"], s["name"]) if "namespace" in s else s["name"]
                    for s in binding["subjects"]
                ]
                role = binding["roleRef"]
                key = role["kind"], namespace if role["kind"] == "Role" else None, role["name"]
                if call.user in users:
                    yield from self.objects.get(key, {}).get("rules", [])

    def _find(self, kind, namespace, name):
        if (kind, namespace, name) not in self.objects:
            raise Failure(404, "NotFound", f'{kind.lower()}s "{name}" not found')
        return self.objects[kind, namespace, name]

    def _get(self, kind, call, _body):
        return self._find(kind, call.namespace, call.name)

    def _list(self, kind, call, _body):
        items = [
            item
            for key, item in self.objects.items()
            if key[0] == kind and call.namespace in (None, key[1])
        ]
        return {"apiVersion": "v1", "kind": f"{kind}List", "metadata": {}, "items": items}

    def _create(self, kind, call, body):
        if call.namespace:
            self._find("Namespace", None, call.namespace)
        if (kind, call.namespace, body["metadata"]["name"]) in self.objects:
            raise Failure(409, "AlreadyExists", f"{body['metadata']['name']} already exists")
        return self._store(call.namespace, body | {"kind": kind})

    def _update(self, kind, call, body):
        old = self._get(kind, call, None)
        if body["metadata"]["name"] != call.name:
            raise Failure(400, "BadRequest", "the object's name is not the URL's")
        if body["metadata"].get("resourceVersion") not in (
            None,
            old["metadata"]["resourceVersion"],
        ):
            raise Failure(409, "Conflict", "the object has been modified")
        return self._store(call.namespace, body | {"kind": kind})

    def _patch(self, kind, call, body):
        return self._update(kind, call, _merge(deepcopy(self._get(kind, call, None)), body))

    def _delete(self, kind, call, _body):
        gone = self._get(kind, call, None)
        del self.objects[kind, call.namespace, call.name]
        return gone

    def _store(self, namespace, item):
        item = {"apiVersion": "v1"} | item
        if item["kind"] == "Secret":
            _settle_secret(item)
        item["metadata"] |= {"resourceVersion": str(next(self._versions))}
        item["metadata"] |= {"namespace": namespace} if namespace else {}
        self.objects[item["kind"], namespace, item["metadata"]["name"]] = item
        return item

    def _token_request(self, call, body):
        self._find("ServiceAccount", call.namespace, call.name)
        asked = body["spec"].get("expirationSeconds", 3600)
        if asked < 600:
            raise Failure(422, "Invalid", "may not specify a duration less than 10 minutes")
        seconds = min(asked, self.longest_token)
        expiry = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + seconds))
        token = self.token(account(call.namespace, call.name), seconds)
        return body | {"status": {"token": token, "expirationTimestamp": expiry}}


def _matches(rule, call):
    wanted = {"verbs": call.verb, "apiGroups": call.group, "resources": call.resource}
    if f"*/{call.resource.partition('/')[2]}" in rule["resources"]:
        del wanted["resources"]
    named = not rule.get("resourceNames") or call.name in rule["resourceNames"]
    return named and all({"*", value} & set(rule[field]) for field, value in wanted.items())


def _merge(target, patch):
    """RFC 7386. A strategic merge does the same to a Secret."""
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = _merge(merged.get(key), value)
    return merged


def _settle_secret(secret):
    data = secret.pop("data", None) or {}
    for key, text in (secret.pop("stringData", None) or {}).items():
        data[key] = base64.b64encode(text.encode()).decode()
    for key in data:
        if not re.fullmatch(r"(?!\.$|\.\.)[-._a-zA-Z0-9]{1,253}", key):
            raise Failure(422, "Invalid", f"data[{key}]: not a valid key")
    if sum(len(base64.b64decode(value, validate=True)) for value in data.values()) > 2**20:
        raise Failure(422, "Invalid", "data: Too long: must have at most 1048576 bytes")
    secret |= {"type": secret.get("type") or "Opaque"} | ({"data": data} if data else {})
