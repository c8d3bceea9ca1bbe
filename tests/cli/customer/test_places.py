"""Which account and region, cluster or directory a command writes to, and what it says of that."""

import json
import secrets

import pytest

from tests.support.aws_faults import in_front_of, json_error, passes
from tests.support.parties import new_id, template

JSON = ("--output", "json")
HERE, ELSEWHERE = "eu-west-1", "us-east-1"
ACCOUNT = "123456789012"
OWN_KEY = f"arn:aws:kms:{HERE}:{ACCOUNT}:key/install"


class Install:
    """A vault in HERE, for a customer whose environment says ELSEWHERE."""

    def __init__(self, moto, proxy):
        name = secrets.token_hex(4)
        self.proxy, self.ssm = proxy, moto.client("ssm", HERE)
        self.prefix, self.key_name = f"/keyturn/{name}", f"/keyturn-keys/{name}/approver"
        self.vault = f"ssm://{self.prefix}?region={HERE}"
        self.key = f"ssm://{self.key_name}?region={HERE}"

    def start_agent(self, kms_key=OWN_KEY):
        name = f"{self.prefix}/identity"
        self.ssm.put_parameter(Name=name, Value="x", Type="SecureString", KeyId=kms_key)


@pytest.fixture
def install(desk, moto, monkeypatch):
    with in_front_of(moto, monkeypatch) as proxy:
        install = Install(moto, proxy)
        monkeypatch.setenv("AWS_REGION", ELSEWHERE)
        monkeypatch.setenv("KEYTURN_VAULT", install.vault)
        yield install


def writing_commands(desk):
    return [
        ("key", "pin", "--name", "ops"),
        ("pause",),
        ("resume",),
        ("revoke", new_id("cmd")),
        ("grant", desk.link, "--yes"),
        ("reject", desk.link, "--yes"),
        ("prune",),
        ("key", "unpin", "ops"),
    ]


def test_every_write_goes_to_the_addresss_region_and_says_so(desk, install, moto):
    install.start_agent()
    place = f"region {HERE} of AWS account {ACCOUNT}"
    for command in writing_commands(desk):
        done = desk.keyturn(*command, *JSON)
        fields = json.loads(done.out)
        assert (fields["vault"], fields["place"]) == (install.vault, place), command
        assert fields["hasIdentity"] is True
        assert "WRONG PLACE" not in done.err
        assert command[0] != "grant" or f"--vault '{install.vault}'" in done.err
    for region, entries in ((HERE, 4), (ELSEWHERE, 0)):
        path = {"Path": f"{install.prefix}/trust", "Recursive": True}
        found = moto.client("ssm", region).get_parameters_by_path(**path)["Parameters"]
        assert len(found) == entries
    assert not any(f'{install.prefix}/identity", "With' in b.decode() for b in install.proxy.bodies)


def test_every_write_names_its_directory_in_text(desk):
    for command in writing_commands(desk):
        assert f"That is the directory {desk.vault} on " in desk.keyturn(*command).out, command
    desk.ask()
    desk.run(b"private")
    assert f"the directory {desk.vault}" in desk.keyturn("withhold", desk.link, "--yes").out


def test_a_write_names_its_cluster(desk, kube, k8s_address):
    out = desk.keyturn("pause", "--vault", f"{k8s_address}?context=x").out
    assert f"the cluster at {kube.url} (context x)" in out


def test_a_pause_in_the_environments_region_says_that_no_agent_is_there(desk, install):
    install.start_agent()
    out = desk.keyturn("pause", "--vault", f"ssm://{install.prefix}").out
    assert f"Wrote the pause to ssm://{install.prefix}?region={ELSEWHERE}\n" in out
    assert "holds no identity" in out
    assert ("WRONG PLACE" in out, "NOT confirmed" in out) == (True, True)
    assert "WRONG PLACE" not in desk.keyturn("pause").out


def test_an_account_or_identity_that_cannot_be_learned_fails_no_write(desk, install):
    install.proxy.expect(passes, passes, lambda _: None, json_error("AccessDeniedException"))
    fields = json.loads(desk.keyturn("pause", *JSON).out)
    assert install.proxy.calls[1:4] == ["PutParameter", "POST", "DescribeParameters"]
    assert "unknown AWS account" in fields["place"]
    assert (fields["paused"], fields["hasIdentity"]) == (True, None)


def test_a_key_in_ssm_is_made_under_the_installs_kms_key(desk, install, moto):
    install.start_agent()
    made = json.loads(desk.keyturn("key", "new", "--key", install.key, *JSON).out)
    assert (made["key"], ACCOUNT in made["place"]) == (install.key, True)
    assert moto.kms_key_of(install.key_name, HERE) == OWN_KEY
    pinned = desk.keyturn("key", "pin", "--key", install.key)
    assert (made["fingerprint"] in pinned.out, pinned.err) == (True, "")


@pytest.mark.parametrize(
    ("identity", "flags", "said"),
    [
        (None, (), "there is no encrypted"),
        ("alias/aws/ssm", (), "no KMS key of its own"),
        (OWN_KEY.replace(ACCOUNT, "9" * 12), (), "not known to be this account's"),
        (OWN_KEY, ("--vault", "file:///nowhere"), "no KMS key was named"),
        (OWN_KEY, ("--vault", "ssm:///a?region=eu-west-2"), "KMS key is in eu-west-2"),
        (OWN_KEY, ("--kms-key", "alias/aws/ssm"), "AWS's own key"),
        (OWN_KEY, ("--kms-key", f"arn:aws:kms:{HERE}:{ACCOUNT}:alias/aws/ssm"), "AWS's own key"),
    ],
)
def test_no_key_is_made_where_any_reader_could_decrypt_it(
    desk, install, moto, identity, flags, said
):
    if identity:
        install.start_agent(identity)
    error = desk.refused("key", "new", "--key", install.key, *flags, status=2)
    assert said in error
    assert "--kms-key" in error
    assert "PutParameter" not in install.proxy.calls


def test_an_approver_who_may_not_look_the_kms_key_up_names_it(desk, install, moto):
    new = ("key", "new", "--key", install.key)
    install.proxy.expect(passes, json_error("AccessDeniedException"))
    assert "denied ssm:DescribeParameters" in desk.refused(*new, status=2)
    desk.keyturn(*new, "--kms-key", "alias/mine")
    assert moto.kms_key_of(install.key_name, HERE) == "alias/mine"


def test_a_key_under_the_default_kms_key_still_signs_and_is_called_out(desk, install):
    pem = desk.customer.private_pem.decode()
    install.ssm.put_parameter(Name=install.key_name, Value=pem, Type="SecureString")
    assert "Replace it" in desk.keyturn("approve", desk.link, "--yes", "--key", install.key).err
    assert desk.signed()["signer"] == desk.customer.fingerprint


@pytest.mark.parametrize(
    ("vault", "key"),
    [
        ("ssm:///v?region=eu-west-1", "ssm:///v/k"),
        ("ssm:///v/", "ssm:///v/trust/k?region=eu-west-1"),
        ("k8s://n/v?context=x", "k8s://n/v-trust"),
        ("k8s://n/v", "k8s://n/v-identity?context=x"),
    ],
)
def test_no_region_or_context_lets_a_key_into_the_vault(desk, k8s_address, vault, key):
    assert "is inside" in desk.refused("key", "new", "--vault", vault, "--key", key, status=2)


@pytest.mark.parametrize(("seconds", "is_told"), [(3600, False), (3601, True)])
def test_an_approver_is_told_that_aws_credentials_last_an_hour(desk, seconds, is_told):
    desk.ask(template() | {"timeoutSeconds": seconds})
    assert ("end after one hour" in desk.keyturn("approve", desk.link, "--yes").err) == is_told


def test_withholding_in_a_bucket_says_that_old_versions_stay(desk, seaweed, monkeypatch):
    seaweed.use(monkeypatch)
    desk.run(b"private")
    s3, prefix = seaweed.client("s3"), secrets.token_hex(4)
    for path in filter(lambda path: path.is_file(), desk.store.rglob("*")):
        key = f"{prefix}/{path.relative_to(desk.store)}"
        s3.put_object(Bucket=seaweed.bucket, Key=key, Body=path.read_bytes())
    assert "Object Lock" not in desk.refused("withhold", desk.link, stdin="no\n")
    in_s3 = ("--store", f"s3://{seaweed.bucket}/{prefix}")
    assert "Object Lock" in desk.refused("withhold", desk.link, *in_s3, stdin="no\n")
