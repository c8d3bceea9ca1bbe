"""The stand-in's side of the wire: its certificate, URLs, discovery and kubectl's protobuf."""

import base64
import ipaddress
import re
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.kube_cluster import KINDS, Call, Failure

_VERBS = {"GET": "get", "POST": "create", "PUT": "update", "PATCH": "patch", "DELETE": "delete"}
_PATH = re.compile(
    r"/(?:api|apis/(?P<group>[^/]+))/v1(?:/namespaces/(?P<namespace>[^/]+))?"
    r"/(?P<resource>[^/]+)(?:/(?P<name>[^/]+))?(?P<part>/[^/]+)?"
)

DISCOVERY = {
    "/version": {"major": "1", "minor": "32", "gitVersion": "v1.32.0"},
    "/api": {"kind": "APIVersions", "versions": ["v1"]},
    "/apis": {"kind": "APIGroupList", "apiVersion": "v1", "groups": []},
    "/api/v1": {
        "kind": "APIResourceList",
        "groupVersion": "v1",
        "resources": [
            {
                "name": name,
                "singularName": kind.lower(),
                "kind": kind,
                "namespaced": name != "namespaces",
                "verbs": [*_VERBS.values(), "list"],
            }
            for name, kind in KINDS.items()
        ],
    },
}


def read_call(user, method, path):
    if not (url := _PATH.fullmatch(path)):
        raise Failure(404, "NotFound", "the server could not find the requested resource")
    verb = "list" if method == "GET" and not url["name"] else _VERBS[method]
    resource = url["resource"] + (url["part"] or "")
    return Call(user, verb, resource, url["namespace"], url["name"], url["group"] or "")


def read_protobuf(body):
    """`kubectl create` sends a Secret or a Namespace in this form, from version 1.32."""
    fields = list(_fields(dict(_fields(body.removeprefix(b"k8s\0")))[2]))
    name = dict(_fields(dict(fields)[1]))[1].decode()
    entries = [dict(_fields(value)) for number, value in fields if number == 2 and value]
    data = {entry[1].decode(): base64.b64encode(entry.get(2, b"")).decode() for entry in entries}
    return {"metadata": {"name": name}} | ({"data": data} if data else {})


def _fields(message):
    stream = iter(message)
    while tag := _varint(stream):
        number = _varint(stream)
        yield tag >> 3, bytes(next(stream) for _ in range(number)) if tag & 7 == 2 else number


def _varint(stream):
    number = 0
    for place, byte in enumerate(stream):
        number |= (byte & 127) << 7 * place
        if byte < 128:
            break
    return number


def self_signed():
    """A certificate for 127.0.0.1 that is its own CA, and its key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=kubernetes")
    loopback = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    day = timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([loopback]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    return certificate.public_bytes(pem), key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
