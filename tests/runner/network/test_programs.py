"""Ordinary programs work under a list as they are, and say why when they are refused."""

import struct

from keyturn.ops.template_files import BUILTIN
from tests.support.loopback import private_tls
from tests.support.namespace import loopback_only
from tests.support.network_lab import EVIL, GOOD, NOT_LISTED, Lab, web
from tests.support.processes import program
from tests.support.runners import PYTHON

LIST = ["good.test:443", "good.test:80", "good.test:5432", "127.0.0.1:443", "127.0.0.1:5432"]
IDENTITY = "<a><GetCallerIdentityResult><Account>hello</Account></GetCallerIdentityResult></a>"


def check(lab, call, *, reached, refused):
    """`call` is a script's line that uses `$place`, and prints what it was sent."""

    def run(places):
        return lab.run(f"for place in {places}; do {call}; echo; done", LIST)

    result = run(" ".join(reached))
    assert result.out.split() == ["hello"] * len(reached), result.err
    assert (result.refused, "keyturn" in result.err) == ({}, False)
    result = run(refused)
    assert "hello" not in result.out
    assert "keyturn: refused evil.test" in result.err
    assert NOT_LISTED in result.err
    assert "evil.test" not in lab.asked


def serve_web(lab, folder, body="hello"):
    tls = private_tls(folder)
    for address in (GOOD, EVIL, "127.0.0.1"):
        lab.listen((address, 443), web(body, tls))
        lab.listen((address, 80), web(body))


@loopback_only
def test_the_built_in_probe_works_under_a_list():
    script = (BUILTIN / "http-probe.sh").read_text()
    with Lab() as lab:
        lab.listen((GOOD, 80), web())
        assert "status 200" in lab.run(script, LIST, env={"VAR_URL": "http://good.test/"}).out
        assert NOT_LISTED in lab.run(script, LIST, env={"VAR_URL": "http://evil.test/"}).err


URLS = ["https://good.test", "http://good.test", "https://127.0.0.1"]


@loopback_only
def test_curl_and_urllib_with_the_proxy_and_without(tmp_path):
    curl = program("curl")
    fetch = (
        "import ssl, sys, urllib.request as r; lax = ssl._create_unverified_context();"
        "print(r.urlopen(sys.argv[1], context=lax).read().decode())"
    )
    with Lab() as lab:
        serve_web(lab, tmp_path)
        for call in (f"{curl} -sSk", f"{curl} -sSk --noproxy '*'", f"{PYTHON} -Sc '{fetch}'"):
            check(lab, f"{call} $place", reached=URLS, refused="https://evil.test")


@loopback_only
def test_kubectl(tmp_path):
    call = f"{program('kubectl')} --token dummy --insecure-skip-tls-verify -s $place get --raw /a"
    with Lab() as lab:
        serve_web(lab, tmp_path)
        check(lab, call, reached=URLS[::2], refused="https://evil.test")


@loopback_only
def test_the_aws_cli(tmp_path):
    call = (
        "AWS_MAX_ATTEMPTS=1 AWS_EC2_METADATA_DISABLED=true AWS_ACCESS_KEY_ID=dummy"
        f" AWS_SECRET_ACCESS_KEY=dummy {program('aws')} sts get-caller-identity --region us-east-1"
        " --endpoint-url $place --no-verify-ssl --query Account --output text"
    )
    with Lab() as lab:
        # Commands then keep the test's uid, since this aws may lie where no other user can go.
        lab.start_runner([program("unshare"), "--map-current-user"])
        serve_web(lab, tmp_path, IDENTITY)
        check(lab, call, reached=URLS[:1], refused="https://evil.test")


def answer_any_query(connection):
    """The least of PostgreSQL's protocol that psql needs."""

    def send(kind, body):
        connection.sendall(kind + struct.pack("!I", 4 + len(body)) + body)

    connection.recv(4096)
    for kind, body in ((b"R", bytes(4)), (b"Z", b"I")):
        send(kind, body)
    connection.recv(4096)
    for kind, body in ((b"C", b"hello\0"), (b"Z", b"I")):
        send(kind, body)
    connection.recv(4096)


@loopback_only
def test_psql():
    call = f'{program("psql")} "host=$place user=a sslmode=disable gssencmode=disable" -c go'
    with Lab() as lab:
        for address in (GOOD, EVIL, "127.0.0.1"):
            lab.listen((address, 5432), answer_any_query)
        check(lab, call, reached=["good.test", "127.0.0.1"], refused="evil.test")
