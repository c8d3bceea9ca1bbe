"""KMS's GetPublicKey and Sign on loopback, since moto has no Ed25519 keys.

Every request, reply and error is checked against botocore's model of the API.
"""

import base64
import json
import re
from functools import cache
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.support.loopback import serving
from tests.support.parties import Customer, b64

KEY_ID = "1234abcd-12ab-34cd-56ef-1234567890ab"
REGION = "eu-west-1"
ARN = f"arn:aws:kms:{REGION}:123456789012:key/{KEY_ID}"
ALIAS = "alias/keyturn/ann"
ALIAS_ARN = ARN.replace(f"key/{KEY_ID}", ALIAS)
# Any call of any service may end so, and the model leaves it out.
_DENIED = "AccessDeniedException"


class StandInKms(HTTPServer):
    """Holds one key, that of `owner`, in REGION.

    By operation, a test may set an error's name in `errors`, fields of the reply in `changes`,
    or, in `garbage`, a body that is sent unchecked.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.owner = Customer()
        self.errors, self.changes, self.garbage = {}, {}, {}
        self.calls, self.breaches = [], []

    def answer(self, name, region, request):
        self.calls.append((name, region))
        operation = _model().operation_model(name)
        self.breaches += _breaches(operation.input_shape, request)
        if name in self.garbage:
            return 200, self.garbage[name]
        if error := self._error(name, region, request):
            if error not in [_DENIED, *(shape.name for shape in operation.error_shapes)]:
                self.breaches.append(f"{name} has no {error}")
            return 400, json.dumps({"__type": error, "message": "words of AWS's"})
        reply = self._reply(name, request) | self.changes.get(name, {})
        self.breaches += _breaches(operation.output_shape, reply)
        return 200, json.dumps(reply)

    def _error(self, name, region, request):
        if region != REGION or request["KeyId"] not in (KEY_ID, ARN, ALIAS, ALIAS_ARN):
            return "NotFoundException"
        scheme = (request.get("SigningAlgorithm"), request.get("MessageType", "RAW"))
        if name == "Sign" and scheme != ("ED25519_SHA_512", "RAW"):
            return "InvalidKeyUsageException"
        return self.errors.get(name)

    def _reply(self, name, request):
        if name == "Sign":
            signature = b64(self.owner.key.sign(base64.b64decode(request["Message"])))
            return {"KeyId": ARN, "Signature": signature, "SigningAlgorithm": "ED25519_SHA_512"}
        return {
            "KeyId": ARN,
            "PublicKey": b64(self.owner.der),
            "KeySpec": "ECC_NIST_EDWARDS25519",
            "KeyUsage": "SIGN_VERIFY",
            "SigningAlgorithms": ["ED25519_SHA_512", "ED25519_PH_SHA_512"],
        }


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        name = self.headers["X-Amz-Target"].removeprefix("TrentService.")
        region = re.search(r"/([^/]+)/kms/aws4_request", self.headers["Authorization"])[1]
        status, body = self.server.answer(name, region, request)
        self.send_response(status)
        self.send_header("Content-Type", "application/x-amz-json-1.1")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@cache
def _model():
    import botocore.session

    return botocore.session.Session().get_service_model("kms")


def _breaches(shape, value):
    """botocore's own validator checks neither an enum nor a maximum."""
    if shape.type_name == "structure":
        yield from (f"{name} is missing" for name in shape.required_members if name not in value)
        for name, member in value.items():
            known = shape.members.get(name)
            yield from _breaches(known, member) if known else [f"{name} is unknown"]
        return
    if shape.type_name == "list":
        for item in value:
            yield from _breaches(shape.member, item)
    size = len(base64.b64decode(value, validate=True) if shape.type_name == "blob" else value)
    if not shape.metadata.get("min", 0) <= size <= shape.metadata.get("max", size):
        yield f"{shape.name} has the size {size}"
    if value not in shape.metadata.get("enum", [value]):
        yield f"{shape.name} cannot be {value}"


@pytest.fixture
def kms(monkeypatch):
    with serving(StandInKms()) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL_KMS", f"http://127.0.0.1:{server.server_port}")
        yield server
    assert server.breaches == []
