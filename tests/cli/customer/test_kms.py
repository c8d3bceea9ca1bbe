"""Signing in AWS KMS, against a stand-in."""

import re
import subprocess

import pytest

from tests.support.kms import ALIAS, ALIAS_ARN, ARN, KEY_ID, REGION
from tests.support.parties import Customer, b64
from tests.support.processes import program

KEY = f"awskms:///{ARN}"


@pytest.fixture(autouse=True)
def _own_key(desk, kms):
    kms.owner = desk.customer


def approve(desk, key=KEY):
    return "approve", desk.link, "--yes", "--key", key


@pytest.mark.parametrize(
    ("name", "usual_region"),
    [
        (ARN, "us-west-2"),
        (ALIAS_ARN, "us-west-2"),
        (f"{ARN}?region={REGION}", "us-west-2"),
        (f"{ALIAS}?region={REGION}", "us-west-2"),
        (ALIAS, REGION),
        (KEY_ID, REGION),
    ],
)
def test_the_addresss_region_outranks_the_environments(desk, kms, monkeypatch, name, usual_region):
    monkeypatch.setenv("AWS_REGION", usual_region)
    desk.keyturn(*approve(desk, f"awskms:///{name}"))
    assert desk.signed()["signer"] == desk.customer.fingerprint
    assert kms.calls == [("GetPublicKey", REGION), ("Sign", REGION)]


@pytest.mark.parametrize(
    ("address", "words"),
    [
        (f"awskms://{ALIAS}", "three slashes"),
        (f"awskms:{ARN}", "three slashes"),
        ("awskms:///", "three slashes"),
        ("awskms:///ann", "awskms:///alias/NAME"),
        ("awskms:///alias/a;b", "awskms:///alias/NAME"),
        (KEY.replace(":kms:", ":ssm:"), "awskms:///ARN"),
        (KEY.replace(REGION, "example.com"), "awskms:///ARN"),
        (f"{KEY}?region=us-west-2", "two regions"),
        (f"awskms:///{ALIAS}?profile=ann", "unknown option"),
    ],
)
def test_a_bad_address_makes_no_call(desk, kms, address, words):
    assert words in desk.refused(*approve(desk, address), status=2)
    assert kms.calls == []


def test_a_key_that_is_not_found_says_where_it_was_looked_for(desk):
    error = desk.refused(*approve(desk, KEY.replace(REGION, "us-west-2")), status=2)
    assert "no such key in region us-west-2 of AWS account 123456789012" in error


@pytest.mark.parametrize(
    ("operation", "code", "words"),
    [
        ("GetPublicKey", "AccessDeniedException", "denied kms:GetPublicKey"),
        ("GetPublicKey", "DisabledException", "is disabled"),
        ("GetPublicKey", "UnsupportedOperationException", "ECC_NIST_EDWARDS25519"),
        ("Sign", "AccessDeniedException", "denied kms:Sign"),
        ("Sign", "DisabledException", "is disabled"),
        ("Sign", "KMSInvalidStateException", "pending deletion"),
    ],
)
def test_each_refusal_of_kms_is_explained(desk, kms, operation, code, words):
    kms.errors[operation] = code
    error = desk.refused(*approve(desk), status=2)
    assert words in error
    assert KEY in error
    assert "words of AWS's" not in error


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"KeySpec": "ECC_NIST_P256"}, "but ECC_NIST_P256 for SIGN_VERIFY"),
        ({"KeyUsage": "KEY_AGREEMENT"}, "for KEY_AGREEMENT"),
        ({"PublicKey": b64(b"key")}, "not an Ed25519 public key"),
    ],
)
def test_a_key_of_another_kind_is_not_pinned(desk, kms, changes, words):
    kms.changes["GetPublicKey"] = changes
    assert words in desk.refused("key", "pin", "--key", KEY, status=2)


def test_a_signature_of_another_key_is_not_used(desk, kms):
    """As when an alias is moved between the two calls."""
    kms.owner = Customer()
    kms.changes["GetPublicKey"] = {"PublicKey": b64(desk.customer.der)}
    assert "does not verify" in desk.refused("grant", desk.link, "--yes", "--key", KEY, status=2)


@pytest.mark.parametrize(
    ("operation", "body"),
    [
        ("GetPublicKey", "<html>Sign in</html>"),
        ("GetPublicKey", "[1]"),
        ("Sign", "{}"),
        ("Sign", '{"Signature": "a"}'),
        ("Sign", '{"Signature": 1}'),
    ],
)
def test_an_answer_that_is_not_kmss(desk, kms, operation, body):
    kms.garbage[operation] = body
    assert "Check the proxy" in desk.refused(*approve(desk), status=2)


def test_the_longest_statement_is_signed_and_a_longer_one_is_not_sent(desk, kms):
    error = desk.refused(*approve(desk), "--reason", "x" * 5000, status=2)
    assert "Shorten --reason" in error
    longest = 5000 - (int(re.search(r"is (\d,\d+) bytes", error)[1].replace(",", "")) - 4096)
    assert "4,097" in desk.refused(*approve(desk), "--reason", "x" * (longest + 1), status=2)
    assert ("Sign", REGION) not in kms.calls
    desk.keyturn(*approve(desk), "--reason", "x" * longest)
    assert len(desk.signed()["reason"]) == longest


@pytest.mark.parametrize(
    ("name", "aliasing"),
    [
        (ARN, []),
        (
            f"{ALIAS}?region={REGION}",
            [f"kms create-alias --region {REGION} --alias-name {ALIAS} --target-key-id {ARN}"],
        ),
    ],
)
def test_key_new_gives_commands_that_make_and_pin_a_key(desk, kms, name, aliasing):
    error = desk.refused("key", "new", "--key", f"awskms:///{name}", status=2)
    recorders = f'aws() {{ echo "$*" >&2; echo {ARN}; }}; keyturn() {{ echo "$*" >&2; }}; '
    script = recorders + re.findall("`(.*?)`", error)[-1]
    done = subprocess.run([program("bash"), "-ec", script], capture_output=True, text=True)
    assert done.stderr.splitlines() == [
        f"kms create-key --region {REGION} --key-spec ECC_NIST_EDWARDS25519 "
        "--key-usage SIGN_VERIFY --query KeyMetadata.Arn --output text",
        *aliasing,
        f"key pin --key awskms:///{name}",
    ]
    assert kms.calls == []
