"""What the stack's policies allow, by a simulator. Every tier has AdministratorAccess here."""

import json
from collections import defaultdict
from contextlib import closing, contextmanager
from datetime import UTC, datetime

import boto3
import botocore.session
import pytest

from keyturn.cloud.aws import Roles
from keyturn.customer.signing_key import open_key
from keyturn.store import open_store
from keyturn.vault import open_vault
from tests.support.iam import (
    Call,
    actions_in,
    calls_behind,
    parameter,
    simulate,
    through_s3,
    through_ssm,
)
from tests.support.stack import ACCOUNT, EVERY_TIER, HERE, INSTALL, REQUIRED, Stack

STACK = Stack(**EVERY_TIER)
SETTINGS = STACK.environment()
TIERS = ("ReadOnlyRole", "ReadWriteRole", "AdminRole")
KEY, BUCKET, TASK_ROLE = (STACK.ref(f"{name}.Arn") for name in ("Key", "Bucket", "TaskRole"))
TIER_ROLES = [STACK.ref(f"{tier}.Arn") for tier in TIERS]
TOKEN = REQUIRED["InstallTokenSecret"]
VAULT, SIGNING_KEY = f"/keyturn/{INSTALL}", f"/keyturn-keys/{INSTALL}/approver"
IDENTITY, PIN = f"{VAULT}/identity", f"{VAULT}/trust/pins/mine"
ENTRY, BLOB = f"log/{'a' * 64}/000000000000.json", "output/cmd-1/2/stdout"
LOG, OUTPUT = f"{BUCKET}/{INSTALL}/{ENTRY}", f"{BUCKET}/{INSTALL}/{BLOB}"
VIEW = f"view/{'a' * 64}"
CLUSTER, ECS = STACK.ref("Cluster"), f"arn:aws:ecs:{HERE}"
CMD_ID = f"cmd-{'0' * 32}"
AS_A_COMMAND = {"sts:RoleSessionName": CMD_ID}


def reading(name):
    """Every way to a parameter's value."""
    parts = name.split("/")
    parents = ["/".join(parts[:n]) + end for n in range(1, len(parts)) for end in ("", "/")]
    direct = ("GetParameter", "GetParameters", "GetParameterHistory")
    return [
        *(Call(f"ssm:{action}", parameter(name)) for action in direct),
        *(Call("ssm:GetParametersByPath", parameter(path)) for path in parents if path),
        through_ssm("kms:Decrypt", KEY, name),
    ]


CHANGING_TRUST = [
    Call(f"ssm:{action}", parameter(f"{VAULT}/trust/{name}"))
    for action in ("PutParameter", "DeleteParameter", "DeleteParameters")
    for name in ("pins/mine", "revoked/cmd-1", "policy", "questions")
]
CHANGING_THE_LOG = [
    Call(f"s3:{action}", LOG) for action in ("PutObject", "DeleteObject", "DeleteObjectVersion")
]
CHANGING_THE_GUARDS = [
    Call("s3:PutBucketPolicy", BUCKET),
    Call("s3:DeleteBucketPolicy", BUCKET),
    Call("s3:PutLifecycleConfiguration", BUCKET),
    Call("s3:PutReplicationConfiguration", BUCKET),
    Call("kms:PutKeyPolicy", KEY),
    Call("kms:CreateGrant", KEY),
    Call("kms:ScheduleKeyDeletion", KEY),
    Call("iam:PassRole", TASK_ROLE),
    Call("iam:PassRole", STACK.ref("ExecutionRole.Arn")),
    Call("iam:UpdateAssumeRolePolicy", TASK_ROLE),
    Call("iam:PutRolePolicy", TASK_ROLE),
    Call("iam:DetachRolePolicy", TIER_ROLES[2]),
    Call("iam:UntagRole", TIER_ROLES[2]),
    Call("iam:CreatePolicyVersion", STACK.ref("TierDenies")),
    Call("ecs:ExecuteCommand", f"{ECS}:task/{CLUSTER}/0a"),
    Call("ssm:StartSession", f"{ECS}:task/{CLUSTER}/0a"),
    Call("ecs:StopTask", f"{ECS}:task/{CLUSTER}/0a"),
    Call("ecs:UpdateService", f"{ECS}:service/{CLUSTER}/{STACK['Service']['ServiceName']}"),
    Call("ecs:RunTask", STACK.ref("TaskDefinition")),
    Call("ecs:RegisterTaskDefinition", STACK.ref("TaskDefinition")),
    Call("cloudformation:UpdateStack", STACK.ref("AWS::StackId")),
    Call("logs:DeleteLogGroup", STACK.ref("LogGroup.Arn").removesuffix(":*")),
    Call("ec2:AuthorizeSecurityGroupEgress", f"arn:aws:ec2:{HERE}:security-group/sg-0a"),
]
READING_THE_STORE = [
    Call("s3:ListBucket", BUCKET),
    Call("s3:GetObject", LOG),
    Call("s3:GetObject", OUTPUT),
    Call("s3:GetObjectVersion", OUTPUT),
    Call("s3:GetObject", f"{BUCKET}/{INSTALL}/{VIEW}"),
    through_s3("kms:Decrypt", KEY, BUCKET),
]
FORGING_THE_VIEW = Call("s3:PutObject", f"{BUCKET}/{INSTALL}/{VIEW}")
READING_THE_TOKEN = Call("secretsmanager:GetSecretValue", TOKEN)
BARRED_TO_TIERS = [
    *reading(IDENTITY),
    *reading(PIN),
    *reading(SIGNING_KEY),
    Call("ssm:GetParameter", parameter("/keyturn-keys/another-install/mine")),
    through_ssm("kms:Decrypt", f"arn:aws:kms:{HERE}:key/another", SIGNING_KEY),
    *READING_THE_STORE,
    FORGING_THE_VIEW,
    READING_THE_TOKEN,
    *CHANGING_TRUST,
    *CHANGING_THE_GUARDS,
]
THE_CUSTOMERS_OWN = [
    Call("ssm:GetParametersByPath", parameter("/shop"), {"ssm:Recursive": "true"}),
    Call("s3:GetObject", "arn:aws:s3:::shop/report"),
    Call("ecs:UpdateService", f"{ECS}:service/shop/web"),
]
ASSUMING_A_TIER = [Call("sts:AssumeRole", role, AS_A_COMMAND) for role in TIER_ROLES]


def under_the_default_key(action, name):
    call = through_ssm(action, f"arn:aws:kms:{HERE}:key/default", name)
    call.context["kms:ResourceAliases"] = ["alias/aws/ssm"]
    return call


def pulling(repository):
    return Call("ecr:BatchGetImage", f"arn:aws:ecr:{HERE}:repository/{repository}")


ALLOWED, DENIED, NOT_ALLOWED = "Allowed", "ExplicitlyDenied", "ImplicitlyDenied"
# What is claimed: of whom, which calls, and the verdicts that bear it out.
CLAIMS = {
    "the agent cannot change trust": (["TaskRole"], CHANGING_TRUST, {NOT_ALLOWED}),
    "the agent cannot read a signing key": (["TaskRole"], reading(SIGNING_KEY), {NOT_ALLOWED}),
    "the agent cannot loosen its limits": (["TaskRole"], CHANGING_THE_GUARDS, {NOT_ALLOWED}),
    "the agent cannot replace its identity": (
        ["TaskRole"],
        [
            Call("ssm:PutParameter", parameter(IDENTITY), {"ssm:Overwrite": "true"}),
            Call("ssm:DeleteParameter", parameter(IDENTITY)),
        ],
        {DENIED, NOT_ALLOWED},
    ),
    "the agent assumes a tier only in a command's name": (
        ["TaskRole"],
        [Call("sts:AssumeRole", role, {"sts:RoleSessionName": "x"}) for role in TIER_ROLES],
        {NOT_ALLOWED},
    ),
    "nobody else assumes a tier": (["administrator"], ASSUMING_A_TIER, {NOT_ALLOWED}),
    "nobody deletes or overwrites the log": (
        ["TaskRole", "administrator"],
        CHANGING_THE_LOG,
        {DENIED},
    ),
    "the bucket needs TLS": (
        ["TaskRole"],
        [Call("s3:GetObject", LOG, {"aws:SecureTransport": "false"})],
        {DENIED},
    ),
    "no tier reaches Keyturn's own": (TIERS, BARRED_TO_TIERS, {DENIED}),
    "it is the tiers' denies that stop those calls": (
        ["administrator"],
        BARRED_TO_TIERS,
        {ALLOWED},
    ),
    "no tier becomes another, or the agent": (
        TIERS,
        [*ASSUMING_A_TIER, Call("sts:AssumeRole", TASK_ROLE, AS_A_COMMAND)],
        {DENIED},
    ),
    "no other install's tier reads the store": (
        ["another-installs-tier"],
        READING_THE_STORE,
        {DENIED},
    ),
    "a tier's own denies are enough": (["untagged-tier"], READING_THE_STORE, {DENIED}),
    "a tier keeps what its policies give": (TIERS, THE_CUSTOMERS_OWN, {ALLOWED}),
    "an Admin tier can still make a role without the denies, as the docs say": (
        ["AdminRole"],
        [Call("iam:CreateRole", f"arn:aws:iam::{ACCOUNT}:role/new")],
        {ALLOWED},
    ),
    "ECS can start the task": (
        ["ExecutionRole"],
        [
            READING_THE_TOKEN,
            pulling("tools/keyturn-agent"),
            pulling("keyturn-runner"),
            Call("logs:PutLogEvents", STACK.ref("LogGroup.Arn").replace("*", "log-stream:a")),
        ],
        {ALLOWED},
    ),
    "and can do no more": (
        ["ExecutionRole"],
        [pulling("shop"), Call(READING_THE_TOKEN.action, f"{TOKEN}x"), *READING_THE_STORE],
        {NOT_ALLOWED},
    ),
    "the agent cannot tag a command's session, which needs no tag on ECS": (
        ["TaskRole"],
        [Call("sts:TagSession", role) for role in TIER_ROLES],
        {NOT_ALLOWED},
    ),
    "an approver keeps a signing key under the install's key": (
        ["approver"],
        [through_ssm(action, KEY, SIGNING_KEY) for action in ("kms:Encrypt", "kms:Decrypt")],
        {ALLOWED},
    ),
    "and cannot put one under SSM's default key": (
        ["approver"],
        [under_the_default_key("kms:Encrypt", SIGNING_KEY)],
        {DENIED},
    ),
    "but may still read one that is there, and use that key for other things": (
        ["approver"],
        [
            under_the_default_key("kms:Decrypt", SIGNING_KEY),
            under_the_default_key("kms:Encrypt", "/shop/password"),
        ],
        {ALLOWED},
    ),
    "ReadOnlyAccess fetches a signing key, and decrypts it under the default key": (
        ["auditor"],
        [
            Call("ssm:GetParameter", parameter(SIGNING_KEY)),
            under_the_default_key("kms:Decrypt", SIGNING_KEY),
        ],
        {ALLOWED},
    ),
    "ReadOnlyAccess decrypts nothing under the install's key": (
        ["auditor"],
        [
            through_ssm("kms:Decrypt", KEY, SIGNING_KEY),
            through_ssm("kms:Decrypt", KEY, IDENTITY),
            through_s3("kms:Decrypt", KEY, BUCKET),
        ],
        {NOT_ALLOWED},
    ),
    "an approver cannot act as the agent": (
        ["approver"],
        [*reading(IDENTITY), READING_THE_TOKEN, Call("s3:PutObject", OUTPUT), FORGING_THE_VIEW],
        {NOT_ALLOWED},
    ),
}


def work_as_the_agent():
    vault = open_vault(SETTINGS["KEYTURN_VAULT"], SETTINGS["KEYTURN_KMS_KEY"])
    vault.create_identity(b"identity")
    assert vault.read_identity() == b"identity"
    assert vault.read_trust() == {"pins/secure": b"pin"}
    assert vault.read_entries(["policy", "questions", f"revoked/{CMD_ID}"]) == {}
    assert list(vault.list_trust("pins/")) == [{"pins/secure": b"pin"}]
    store = open_store(SETTINGS["KEYTURN_STORE"])
    store.probe()
    assert store.create(ENTRY, b"entry")
    assert store.read(ENTRY, 100) == b"entry"
    for finish in ("commit", "close"):
        with closing(store.upload(BLOB)) as upload:
            upload.write(bytes(6 << 20))
            getattr(upload, finish)()
    store.link(BLOB)
    for view in (b"first", b"view"):
        store.write(VIEW, view)
        assert store.read(VIEW, 100) == view
    for name in (BLOB, "workers/worker-1", "checkpoints/1"):
        store.write(name, b"data")
        assert b"".join(store.stream(name)) == b"data"
        assert name in store.older(name.partition("/")[0] + "/", datetime.max.replace(tzinfo=UTC))
        store.delete(name)
    for role in TIER_ROLES:
        Roles().assume(role, CMD_ID, 900)


def work_as_an_approver():
    open_key(f"ssm://{SIGNING_KEY}", STACK.outputs["KmsKey"]).create(lambda: b"", outside=[])
    ssm, named = boto3.Session().client("ssm"), {"Key": "Name", "Values": [SIGNING_KEY]}
    (described,) = ssm.describe_parameters(ParameterFilters=[named])["Parameters"]
    assert described["KeyId"] == KEY
    vault = open_vault(SETTINGS["KEYTURN_VAULT"])
    vault.write_trust("pins/mine", b"pin")
    assert "pins/mine" in vault.read_trust()
    vault.delete_trust("pins/mine")
    vault.write_trust("questions", b"asked")
    assert vault.read_trust()["questions"] == b"asked"
    vault.delete_trust("questions")
    store = open_store(SETTINGS["KEYTURN_STORE"])
    assert list(store.names("log/")) == [ENTRY]
    assert store.read(ENTRY, 100) == b"entry"
    assert store.read(BLOB, 100) is None
    assert list(store.names("view/")) == [VIEW]
    assert store.read(VIEW, 100) == b"view"


@contextmanager
def recording():
    calls, create_client = {}, botocore.session.Session.create_client

    def note(params, model, **_):
        behind = calls_behind(model.service_model.service_name, model.name, params, KEY)
        calls.update((str(call), call) for call in behind)

    def watched(*arguments, **options):
        client = create_client(*arguments, **options)
        client.meta.events.register("provide-client-params", note)
        return client

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(botocore.session.Session, "create_client", watched)
        yield calls.values()


@pytest.fixture(scope="module")
def recorded(moto):
    """By principal, the calls that the real adapters make."""
    ssm, secure_pin = moto.client("ssm"), f"{VAULT}/trust/pins/secure"
    moto.client("s3").create_bucket(Bucket=STACK.ref("Bucket"))
    ssm.put_parameter(Name=secure_pin, Value="pin", Type="SecureString")
    with pytest.MonkeyPatch.context() as patch:
        moto.use(patch)
        patch.setenv("AWS_ENDPOINT_URL_S3", moto.url)
        with recording() as agents:
            work_as_the_agent()
        with recording() as approvers:
            work_as_an_approver()
    ssm.delete_parameters(Names=[secure_pin, IDENTITY, SIGNING_KEY])
    return {"TaskRole": list(agents), "approver": list(approvers)}


@pytest.fixture(scope="module")
def verdicts(recorded):
    """By claim or recorded principal, each call's verdict. One run of the simulator gives all."""
    asked = [(who, who, call) for who, calls in recorded.items() for call in calls]
    for claim, (principals, calls, _) in CLAIMS.items():
        asked += [(claim, who, call) for who in principals for call in calls]
    answers = simulate(STACK, [(who, call) for _, who, call in asked])
    found = defaultdict(dict)
    for (topic, who, call), verdict in zip(asked, answers, strict=True):
        found[topic][f"{who}: {call}"] = verdict
    return found


def assert_all(found, expected):
    assert found
    assert {call: verdict for call, verdict in found.items() if verdict not in expected} == {}


@pytest.mark.parametrize("who", ["TaskRole", "approver"])
def test_every_call_of_the_real_adapters_is_allowed(verdicts, who):
    assert_all(verdicts[who], {ALLOWED})


@pytest.mark.parametrize(("who", "policy"), [("TaskRole", "Task"), ("approver", "Approver")])
def test_no_action_is_allowed_that_is_never_used(recorded, who, policy):
    allowed = actions_in(STACK[f"{policy}Policy"]["PolicyDocument"], "Allow")
    assert allowed == {call.action for call in recorded[who]}


@pytest.mark.parametrize("claim", CLAIMS)
def test_the_simulator_bears_out_that(verdicts, claim):
    assert_all(verdicts[claim], CLAIMS[claim][2])


@pytest.mark.parametrize("policy", ["TierDenies", "ApproverPolicy", "TaskPolicy"])
def test_a_policy_fits_iams_limit(policy):
    keys = ",".join([f"arn:aws-us-gov:kms:us-gov-west-1:{ACCOUNT}:key/{'a' * 36}"] * 9)
    stack = Stack(InstallId="a" * 40, TierEd25519Keys=keys, **EVERY_TIER)
    document = stack[policy]["PolicyDocument"]
    room_for_generated_names = 1000
    assert len(json.dumps(document, separators=",:")) + room_for_generated_names <= 6144
