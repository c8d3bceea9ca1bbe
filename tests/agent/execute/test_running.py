"""Real commands, through one real agent process and its runner."""

import base64
import json
import re
from contextlib import closing
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from securesystemslib.dsse import Envelope
from securesystemslib.signer import SSlibKey

from tests.support import parties
from tests.support.agent import Rig
from tests.support.control_plane import TOKEN
from tests.support.parties import item, statement_of
from tests.support.processes import openssl, wait_for


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with closing(Rig(tmp_path_factory.mktemp("rig"))) as rig:
        rig.agent = rig.start(fork=False, LC_ALL="C", KEYTURN_MAX_OUTPUT="200MB")
        yield rig


def test_any_bytes_and_any_value_pass_unchanged(rig):
    value = "é $(id) `id` '\" \n"
    request, integrity = rig.run(
        r"""printf '\377\000\303'; printf %s "$VAR_PATH" >&2; exit 3""", values={"PATH": value}
    )
    assert (integrity["outcome"], integrity["exitCode"]) == ("exited", 3)
    assert rig.output(request) == (b"\xff\0\xc3", value.encode())

    rig.plane.put(item(request, rig.release(request), wantOutput=True))
    wait_for(lambda: set(rig.output(request)) <= set(rig.plane.blobs.values()), "the blobs")


def test_the_seal_opens_with_the_key_that_the_protocol_derives(rig):
    request, integrity = rig.run("echo hi")
    rig.plane.put(item(request, rig.release(request)))
    release = rig.logged("outputApproval", request)

    secret = base64.b64decode(json.loads((rig.vault / "identity").read_text())["sealingSecret"])
    info = request["applianceId"] + request["cmdId"] + integrity["outputSha256"]
    key = HKDF(hashes.SHA256(), 32, None, info.encode()).derive(secret)
    sealed = base64.b64decode(rig.entries()[integrity["seq"]]["sealed"])
    assert release["outputKey"] == parties.b64(key)
    opened = AESGCM(key).decrypt(sealed[:12], sealed[12:], request["cmdId"].encode())
    assert opened == rig.payloads(request)
    assert f"]\n{rig.plane.url}/v1/blobs/output/{request['cmdId']}/".encode() in opened


def test_a_consent_signed_by_openssl_is_accepted(rig, tmp_path):
    key, message = tmp_path / "key.pem", tmp_path / "message"
    openssl("genpkey -algorithm ed25519 -out", key)
    rig.write("pins/openssl", openssl("pkey -pubout -in", key))
    der = openssl("pkey -pubout -outform DER -in", key)
    signer = {"signer": "sha256:" + parties.sha256(der), "signerKey": parties.b64(der)}

    request = rig.request()
    payload = parties.canonical(statement_of(rig.customer.approve(request)) | signer)
    message.write_bytes(parties.pae(payload))
    signature = openssl("pkeyutl -sign -rawin -inkey", key, "-in", message)
    consent = {
        "payloadType": parties.PAYLOAD_TYPE,
        "payload": parties.b64(payload),
        "signatures": [{"keyid": signer["signer"], "sig": parties.b64(signature)}],
    }
    rig.plane.put(item(request, consent))
    assert rig.logged("outputIntegrity", request)["exitCode"] == 0


def test_the_agents_statements_verify_under_openssl_and_securesystemslib(rig, tmp_path):
    request = rig.request()
    rig.plane.put(item(request, rig.grant(request, level="FullyPreApprove")))
    rig.logged("outputApproval", request)
    first, *_ = rig.entries()
    der = base64.b64decode(statement_of(first["statement"])["signerKey"])
    key, message, signature = (tmp_path / name for name in ("key", "message", "signature"))
    key.write_bytes(der)
    public = serialization.load_der_public_key(der)
    library_key = SSlibKey.from_crypto(public, keyid="sha256:" + parties.sha256(der))

    for seq in [0, *(statement["seq"] for statement in rig.statements(request=request))]:
        envelope = rig.entries()[seq]["statement"]
        message.write_bytes(parties.pae(base64.b64decode(envelope["payload"])))
        signature.write_bytes(base64.b64decode(envelope["signatures"][0]["sig"]))
        given = ("-inkey", key, "-in", message, "-sigfile", signature)
        assert b"Success" in openssl("pkeyutl -verify -rawin -pubin -keyform DER", *given)
        assert Envelope.from_dict(envelope).verify([library_key], 1)


def test_commands_run_side_by_side(rig):
    requests = [rig.submit(rig.marks.leave("side") + rig.marks.gate("side")) for _ in range(4)]
    wait_for(lambda: rig.marks.count("side") == 4, "four at once")
    assert rig.agent.metric("keyturn_commands_running") == 4
    rig.marks.open("side")
    assert [rig.logged("outputIntegrity", each)["exitCode"] for each in requests] == [0] * 4


def test_a_timeout_keeps_the_output_so_far(rig):
    request, integrity = rig.run("echo begun; sleep 600 | cat", timeoutSeconds=4)
    assert (integrity["outcome"], integrity["exitCode"]) == ("timedOut", 143)
    assert rig.output(request)[0] == b"begun\n"


@pytest.mark.parametrize("who", ["customer", "vendor"])
def test_a_running_command_can_be_stopped(rig, who):
    request = rig.submit(rig.marks.leave(who) + "sleep 600")
    wait_for(lambda: rig.marks.count(who))
    if who == "customer":
        rig.write(f"revoked/{request['cmdId']}")
    else:
        rig.plane.put(item(request, cancel=True))
    assert rig.logged("outputIntegrity", request)["outcome"] == "cancelled"


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux's /proc")
def test_350_mb_on_one_line_is_cut_at_the_limit_in_flat_memory(rig):
    request, integrity = rig.run("head -c 350000000 /dev/zero; echo ran on >&2")
    assert (integrity["exitCode"], integrity["truncated"]) == (0, True)
    assert re.findall(rb"size=(\d+)", rig.payloads(request)) == [b"200000000", b"7"]
    assert rig.agent.peak_memory() < 120 * 2**20

    rig.plane.put(item(request, rig.release(request, decision="reject")))
    wait_for(lambda: not (rig.store / "output" / request["cmdId"]).exists(), "the output to go")


def test_metrics_count_and_name_nothing(rig):
    series = (
        'keyturn_commands_total{outcome="exited"}',
        'keyturn_output_bytes_total{stream="stdout"}',
        'keyturn_consents_refused_total{code="key-not-pinned"}',
    )
    before = list(map(rig.agent.metric, series))
    request = rig.request("printf 12345")
    rig.plane.put(item(request, parties.Customer().approve(request)))
    rig.wait_for_verdict(request, "awaiting-approval", ["key-not-pinned"])
    rig.plane.put(item(request, rig.customer.approve(request)))
    rig.wait_for_verdict(request, "awaiting-release")
    assert [rig.agent.metric(name) - was for name, was in zip(series, before, strict=True)] == [
        1,
        5,
        1,
    ]

    lines = [line for line in rig.agent.get("/metrics")[1].splitlines() if line[0] != "#"]
    assert all(line.startswith("keyturn_") for line in lines)
    assert not re.search("[0-9a-f]{32}|shop-acme", "".join(lines))
    assert rig.agent.metric('keyturn_decide_cycles_total{result="ok"}') > 0
    assert rig.agent.metric("keyturn_decide_cycle_duration_seconds_count") > 0
    assert rig.agent.metric("keyturn_last_good_cycle_timestamp_seconds") > 0
    assert rig.agent.metric("keyturn_pinned_keys") >= 1


def test_the_log_holds_no_key_token_or_output(rig):
    mistake = parties.Signer()
    rig.write("pins/mistake", mistake.private_pem)
    request = rig.request("echo c2VjcmV0LW91dHB1dA== | base64 -d")
    rig.plane.put(item(request, rig.grant(request, level="FullyPreApprove"), wantOutput=True))
    release = rig.logged("outputApproval", request)
    wait_for(lambda: b"secret-output" in rig.plane.blobs.values())

    identity = json.loads((rig.vault / "identity").read_text())
    assert "PRIVATE key" in rig.agent.events("cannot use a vault entry")[0]["problem"]
    for secret in (
        TOKEN,
        "secret-output",
        release["outputKey"],
        identity["sealingSecret"],
        identity["privateKey"].split("\n")[1],
        mistake.private_pem.decode().split("\n")[1],
    ):
        assert secret not in rig.agent.log()
