"""A named authority may be an old one, and every other check stays on.

Only Python 3.13 and later are strict, so CI runs this there too.
"""

import base64
import ssl
import sys

import pytest

from keyturn import tls, web
from keyturn.cloud import kube_api
from keyturn.errors import Unavailable
from keyturn.vault import open_vault
from tests.support.canned import canned, reply
from tests.support.certificates import OldAuthority
from tests.support.loopback import serving
from tests.support.relays import HttpProxy

AUTHORITY = OldAuthority()
SECRET = b'{"kind": "Secret"}'


@pytest.fixture(autouse=True)
def nothing_named(monkeypatch):
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(kube_api.KubeApi._call.retry, "stop", lambda _: True)


def call_web(url):
    with web.Client(url, allow_http=False) as client:
        client.call("GET", "/", limit=99)


@pytest.fixture(params=["web", "kubeconfig", "kubernetes by variable"])
def call(request, tmp_path, monkeypatch, use_context):
    """Calls a server through one of the clients, with an authority named."""

    def call(server, pem=AUTHORITY.pem):
        server.answer = [reply(200, SECRET)]
        in_kubeconfig = base64.b64encode(pem).decode() if request.param == "kubeconfig" else None
        if not in_kubeconfig:
            (tmp_path / "ca.pem").write_bytes(pem)
            monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        if request.param == "web":
            return call_web(server.url)
        use_context(server=server.url, certificate_authority_data=in_kubeconfig)
        return open_vault("k8s://a/b").read_trust()

    return call


def test_an_old_authority_that_is_named_is_trusted(call, tmp_path):
    with serving(canned(AUTHORITY.server_tls(tmp_path))) as server:
        call(server)
    assert len(server.calls) == 1


def test_the_strict_check_would_refuse_it_with_a_reason(tmp_path, monkeypatch):
    strict = tls.trusting(pem=AUTHORITY.pem.decode())
    strict.verify_flags |= ssl.VERIFY_X509_STRICT
    monkeypatch.setattr(web.httpx, "create_ssl_context", lambda: strict)
    with (
        serving(canned(AUTHORITY.server_tls(tmp_path))) as server,
        pytest.raises(Unavailable, match=r"Missing Authority Key Identifier.*SSL_CERT_FILE"),
    ):
        call_web(server.url)


def test_authorities_that_nobody_named_stay_strict():
    is_strict = bool(web.tls_context().verify_flags & ssl.VERIFY_X509_STRICT)
    assert is_strict == (sys.version_info >= (3, 13))


@pytest.mark.parametrize(
    ("issued", "named", "reason"),
    [
        ({"name": "other.example"}, AUTHORITY, "hostname mismatch"),
        ({"days": -1}, AUTHORITY, "certificate has expired"),
        ({}, OldAuthority(), "certificate signature failure"),
    ],
)
def test_the_name_the_dates_and_the_chain_are_still_checked(call, tmp_path, issued, named, reason):
    with (
        serving(canned(AUTHORITY.server_tls(tmp_path, **issued))) as server,
        pytest.raises(Unavailable, match=f"TLS failed .*{reason}"),
    ):
        call(server, named.pem)
    assert server.calls == []


def test_a_server_that_speaks_no_tls_is_named_as_such(call):
    with serving(canned()) as server:
        server.RequestHandlerClass = lambda near, *_: (near.recv(9999), near.sendall(reply(400)))
        server.url = server.url.replace("http", "https")
        with pytest.raises(Unavailable, match=r"TLS failed \((WRONG_VERSION|RECORD_LAYER)"):
            call(server)


def test_tls_server_name_is_the_name_that_is_checked(tmp_path, use_context):
    authority = base64.b64encode(AUTHORITY.pem).decode()
    with serving(canned(AUTHORITY.server_tls(tmp_path, name="api.example"))) as server:
        server.answer = [reply(200, SECRET)]
        cluster = {"server": server.url, "certificate_authority_data": authority}
        use_context(tls_server_name="api.example", **cluster)
        assert open_vault("k8s://a/b").read_trust() == {}
        use_context(tls_server_name="other.example", **cluster)
        with pytest.raises(Unavailable, match="hostname mismatch") as caught:
            open_vault("k8s://a/b").read_trust()
    assert "example" not in str(caught.value)


def test_a_proxys_own_certificate_may_be_from_the_named_authority(call, tmp_path, monkeypatch):
    with (
        serving(HttpProxy(AUTHORITY.server_tls(tmp_path))) as proxy,
        serving(canned(AUTHORITY.server_tls(tmp_path))) as server,
    ):
        monkeypatch.setenv("HTTPS_PROXY", f"https://127.0.0.1:{proxy.port}")
        call(server)
    assert (len(proxy.tunnels), len(server.calls)) == (1, 1)


def test_a_clusters_rotated_authority_is_read_without_a_restart(tmp_path, use_context):
    (tmp_path / "ca.crt").write_bytes(OldAuthority().pem)
    with serving(canned(AUTHORITY.server_tls(tmp_path))) as server:
        server.answer = [reply(200, SECRET)]
        named = {"certificate_authority": "ca.crt", "certificate_authority_data": None}
        use_context(server=server.url, **named)
        vault = open_vault("k8s://a/b")
        with pytest.raises(Unavailable, match="TLS failed"):
            vault.read_trust()
        (tmp_path / "ca.crt").write_bytes(AUTHORITY.pem)
        assert vault.read_trust() == {}
