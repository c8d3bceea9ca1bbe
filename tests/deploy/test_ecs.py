"""The ECS stack's template, and the task that it describes."""

import json
import os
import re
import shlex
import stat
import subprocess
import sys
import tempfile
import threading
from contextlib import closing, suppress
from pathlib import Path

import pytest

from keyturn.agent.observe.endpoints import EndpointServer
from keyturn.agent.observe.health import CYCLE, Health
from keyturn.agent.settings import load_settings
from keyturn.errors import Refused
from keyturn.runner.client.connection import Runner, RunnerUnavailable
from keyturn.runner.sandbox.protected_paths import Reachable
from keyturn.vault import VaultUnavailable
from tests.support.processes import program, wait_for
from tests.support.stack import (
    ACCOUNT,
    ADMINISTRATOR,
    EVERY_TIER,
    INSTALL,
    REGION,
    REQUIRED,
    TEMPLATE,
    VIEW_ONLY,
    Stack,
)

REPOSITORY = TEMPLATE.parents[2]
STACK = Stack()
AGENT, RUNNER = STACK.container("agent"), STACK.container("runner")
# fmt: off
FARGATE_CAPABILITIES = {
    "AUDIT_WRITE", "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "MKNOD",
    "NET_BIND_SERVICE", "NET_RAW", "SETFCAP", "SETGID", "SETPCAP", "SETUID", "SYS_CHROOT",
}
# fmt: on
RUNNER_CAPABILITIES = FARGATE_CAPABILITIES - set(RUNNER["LinuxParameters"]["Capabilities"]["Drop"])


def settings_of(stack, monkeypatch):
    secrets = {secret["Name"]: "token" for secret in stack.container("agent")["Secrets"]}
    environment = stack.environment() | secrets
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    settings = load_settings({})
    # The loader ignores a name that it does not know.
    known = {f"KEYTURN_{name.upper()}" for name in settings.model_fields_set}
    assert set(environment) - known == {"AWS_DEFAULT_REGION"}
    return settings


def test_cfn_lint_finds_nothing():
    command = [program("cfn-lint"), "--include-checks=I", "--", TEMPLATE]
    linted = subprocess.run(command, capture_output=True, text=True)
    assert (linted.returncode, linted.stdout) == (0, "")


def test_the_template_can_be_deployed_without_a_bucket():
    assert len(TEMPLATE.read_bytes()) <= 51_200


def test_moto_creates_the_stack_from_the_required_parameters(moto):
    ec2, cloudformation = moto.client("ec2"), moto.client("cloudformation")
    subnet = ec2.describe_subnets()["Subnets"][0]
    given = REQUIRED | {"Vpc": subnet["VpcId"], "Subnets": subnet["SubnetId"]}
    cloudformation.create_stack(
        StackName="keyturn",
        TemplateBody=TEMPLATE.read_text(),
        Capabilities=["CAPABILITY_IAM"],
        Parameters=[{"ParameterKey": k, "ParameterValue": v} for k, v in given.items()],
    )
    (created,) = cloudformation.describe_stacks(StackName="keyturn")["Stacks"]
    outputs = {output["OutputKey"]: output["OutputValue"] for output in created["Outputs"]}
    assert created["StackStatus"] == "CREATE_COMPLETE"
    assert f"KEYTURN_VAULT=ssm:///keyturn/{INSTALL}?region={REGION} " in outputs["HowToPin"]
    assert f"KEYTURN_STORE={outputs['Store']};" in outputs["HowToPin"]


@pytest.mark.parametrize(
    ("parameters", "tiers"),
    [
        ({}, ["ReadOnly"]),
        ({"AdminPolicies": ADMINISTRATOR}, ["ReadOnly", "Admin"]),
        (EVERY_TIER, ["ReadOnly", "ReadWrite", "Admin"]),
    ],
)
def test_the_agent_takes_the_stacks_settings(monkeypatch, parameters, tiers):
    stack = Stack(**parameters)
    settings = settings_of(stack, monkeypatch)
    assert settings.aws_roles == {tier: stack.ref(f"{tier}Role.Arn") for tier in tiers}
    # The image may be 0.1.0's, which refuses an address with a region.
    assert f"{settings.vault}?region={REGION}" == stack.outputs["Vault"]
    assert f"{settings.store}?region={REGION}" == stack.outputs["Store"]
    assert settings.kms_key == stack.outputs["KmsKey"]
    assert f"--socket {settings.runner}\n" in RUNNER["Command"][0]
    assert settings.shutdown_grace + 8 < AGENT["StopTimeout"] <= RUNNER["StopTimeout"] <= 120


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ControlPlane", "http://keyturn.example.com"),
        ("InstallId", "*"),
        ("InstallTokenSecret", "the-token-itself"),
        ("InstallTokenSecret", REQUIRED["InstallTokenSecret"].replace("keyturn", "*")),
        ("ReadOnlyPolicies", ""),
        ("ScraperSecurityGroup", "0.0.0.0/0"),
        ("ReadOnlySecretDenies", "true"),
        ("TierEd25519Keys", "*"),
        ("TierEd25519Keys", f"arn:aws:kms:{REGION}:{ACCOUNT}:alias/releases"),
        ("DnsServers", "10.0.0.2"),
        ("DnsServers", "10.0.0.256/32"),
        ("DnsServers", "10.0.0.0/33"),
        ("DnsServers", "10.0.0.2/32,10.0.1.2/32"),
    ],
)
def test_a_bad_parameter_is_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        Stack(**{name: value})


@pytest.mark.parametrize(
    ("output", "key"),
    [
        ("HowToPin", "unset"),
        ("HowToPinWithKeyInSsm", f"ssm:///keyturn-keys/{INSTALL}/approver?region=eu-west-1"),
    ],
)
def test_the_commands_to_pin_name_the_stacks_region_and_key(output, key):
    stack = Stack(**{"AWS::Region": "eu-west-1"})
    names = "AWS_REGION KEYTURN_VAULT KEYTURN_STORE KEYTURN_KMS_KEY"
    recorder = f'keyturn() {{ echo "$*"; printenv {names}; printenv KEYTURN_KEY || echo unset; }}\n'
    said = subprocess.check_output(
        ["/bin/sh", "-ec", recorder + stack.outputs[output]],
        env={"AWS_REGION": "us-west-2", "PATH": os.defpath},
        text=True,
    )
    seen = [
        "eu-west-1",
        f"ssm:///keyturn/{INSTALL}?region=eu-west-1",
        f"s3://{stack.ref('Bucket')}/{INSTALL}?region=eu-west-1",
        stack.environment()["KEYTURN_KMS_KEY"],
        key,
    ]
    assert said.splitlines() == ["key new", *seen, "key pin", *seen]


def test_the_command_to_connect_names_the_agents_store_and_vault_with_their_region():
    stack = Stack(RegionInAddresses="DISABLED", **{"AWS::Region": "eu-west-1"})
    agents = stack.environment()
    assert shlex.split(stack.outputs["HowToConnect"]) == [
        *("keyturn", "connect"),
        *("--store", f"{agents['KEYTURN_STORE']}?region=eu-west-1"),
        *("--vault", f"{agents['KEYTURN_VAULT']}?region=eu-west-1"),
    ]


def test_every_address_and_aws_command_for_the_customer_names_its_region():
    page = (REPOSITORY / "docs" / "ecs.md").read_text().replace("\\\n", "")
    text = "\n".join([page, *STACK.outputs.values()])
    addresses = re.findall(r"\b(?:ssm|s3)://[^\s`;]+", text)
    commands = re.findall(r"\baws [a-z0-9]+ [^\n`]+", text)
    assert addresses
    assert commands
    assert [address for address in addresses if "?region=" not in address] == []
    assert [command for command in commands if " --region " not in command] == []


@pytest.mark.parametrize(
    ("host", "repository"),
    [
        (f"{ACCOUNT}.dkr.ecr.us-east-1.amazonaws.com", "tools/acme.eu/keyturn"),
        (f"{ACCOUNT}.dkr.ecr-fips.us-gov-west-1.amazonaws.com", "keyturn"),
        (f"{ACCOUNT}.dkr-ecr.us-east-1.on.aws", "tools/keyturn"),
        (f"{ACCOUNT}.dkr-ecr-fips.us-east-1.on.aws", "keyturn"),
        (f"{ACCOUNT}.dkr.ecr.cn-north-1.amazonaws.com.cn", "keyturn"),
        (f"{ACCOUNT}.dkr-ecr.cn-north-1.on.amazonwebservices.com.cn", "keyturn"),
        (f"{ACCOUNT}.dkr.ecr.eusc-de-east-1.amazonaws.eu", "keyturn"),
        (f"{ACCOUNT}.dkr.ecr.eu-isoe-west-1.cloud.adc-e.uk", "keyturn"),
        (f"{ACCOUNT}.dkr.ecr.us-iso-east-1.c2s.ic.gov", "keyturn"),
        (f"{ACCOUNT}.dkr.ecr.us-isob-east-1.sc2s.sgov.gov", "keyturn"),
        (f"{ACCOUNT}.dkr.ecr.us-isof-south-1.csp.hci.ic.gov", "keyturn"),
        ("registry.example.com:5000", None),
    ],
)
def test_ecs_may_pull_the_two_repositories_from_any_of_ecrs_hosts(host, repository):
    image = f"{host}/{repository or 'keyturn'}"
    stack = Stack(AgentImage=f"{image}-agent:1@sha256:0a", RunnerImage=f"{image}-runner")
    statements = stack["ExecutionRole"]["Policies"][0]["PolicyDocument"]["Statement"]
    (pull,) = [statement for statement in statements if "ecr:BatchGetImage" in statement["Action"]]
    names = [f"{repository}-{part}" if repository else "none" for part in ("agent", "runner")]
    assert pull["Resource"] == [f"arn:aws:ecr:*:*:repository/{name}" for name in names]


def test_the_default_policy_is_that_of_the_stacks_partition():
    stack = Stack(**{"AWS::Partition": "aws-cn"})
    _, attached = stack["ReadOnlyRole"]["ManagedPolicyArns"]
    assert attached == VIEW_ONLY.replace("arn:aws:", "arn:aws-cn:")


def test_the_task_reaches_https_and_only_the_dns_servers_that_are_named():
    def egress(stack):
        rules = stack["SecurityGroup"]["SecurityGroupEgress"]
        return [(r["IpProtocol"], r["FromPort"], r["ToPort"], r["CidrIp"]) for r in rules]

    https = ("tcp", 443, 443, "0.0.0.0/0")
    dns = [(protocol, 53, 53, "10.0.4.0/23") for protocol in ("udp", "tcp")]
    assert egress(STACK) == [https]
    assert egress(Stack(DnsServers="10.0.4.0/23")) == [https, *dns]


def test_metrics_are_open_to_the_scraper_alone(monkeypatch):
    assert "MetricsIngress" not in STACK.resources
    assert "SecurityGroupIngress" not in STACK["SecurityGroup"]
    assert settings_of(STACK, monkeypatch).listen_address == ("127.0.0.1", 9464)
    scraped = Stack(ScraperSecurityGroup="sg-0b", CloudMapNamespace="ns-0a")
    rule = scraped["MetricsIngress"]
    assert rule["SourceSecurityGroupId"] == "sg-0b"
    assert rule["FromPort"] == 9464
    assert rule["ToPort"] == 9464
    assert settings_of(scraped, monkeypatch).listen_address == ("0.0.0.0", 9464)
    assert scraped["Service"]["ServiceRegistries"] == [{"RegistryArn": scraped.ref("DnsName.Arn")}]


def test_the_runner_gets_nothing_of_the_agents():
    assert not {"Secrets", "Environment", "HealthCheck", "VolumesFrom"} & set(RUNNER)
    assert "PidMode" not in STACK["TaskDefinition"]
    assert [mount["SourceVolume"] for mount in AGENT["MountPoints"]] == ["socket"]


def test_what_outlives_the_stack_and_what_outlives_a_failed_first_deploy():
    kept = {name: each for name, each in STACK.resources.items() if "DeletionPolicy" in each}
    assert {name: each["DeletionPolicy"] for name, each in kept.items()} == {
        "Key": "RetainExceptOnCreate",
        "Bucket": "RetainExceptOnCreate",
        "ApproverPolicy": "RetainExceptOnCreate",
        "BucketPolicy": "Retain",
        "LogGroup": "Retain",
    }
    assert {each["UpdateReplacePolicy"] for each in kept.values()} == {"Retain"}


def test_no_lifecycle_rule_expires_the_log():
    rules = STACK["Bucket"]["LifecycleConfiguration"]["Rules"]
    (on_the_log,) = [rule for rule in rules if f"{INSTALL}/log/".startswith(rule.get("Prefix", ""))]
    assert set(on_the_log) == {"Id", "Status", "AbortIncompleteMultipartUpload"}


def test_the_views_old_versions_expire_and_the_view_does_not():
    rules = STACK["Bucket"]["LifecycleConfiguration"]["Rules"]
    (rule,) = [rule for rule in rules if rule.get("Prefix") == f"{INSTALL}/view/"]
    assert (rule["Status"], rule["NoncurrentVersionExpiration"]) == (
        "Enabled",
        {"NoncurrentDays": 1},
    )
    assert "ExpirationInDays" not in rule


def test_the_health_check_fails_for_a_dead_thread_and_not_for_an_outage():
    def check():
        threading.Thread(target=listener.handle_request).start()
        _, _, flags, source = AGENT["HealthCheck"]["Command"]
        source = source.replace("9464", str(listener.server_address[1]))
        return subprocess.run([sys.executable, flags, source], capture_output=True).returncode

    health = Health(threading.Event())
    with EndpointServer(("127.0.0.1", 0), health) as listener:
        with suppress(VaultUnavailable), health.tracking(CYCLE):
            raise VaultUnavailable("SSM is down")
        assert check() == 0
        health.spawn("decide", sys.exit).join()
        assert check() == 1


@pytest.fixture
def task_root():
    """A folder that every user may enter, unlike `tmp_path`."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_the_runner_starts_with_its_capabilities_and_closes_its_volumes(task_root):
    (declared,) = re.findall(r"(?m)^VOLUME (.*)", (REPOSITORY / "Dockerfile").read_text())
    volumes = [task_root / path.removeprefix("/") for path in json.loads(declared)]
    sockets, state, work = volumes
    for volume in volumes:
        volume.mkdir(parents=True)
        volume.chmod(0o1777)
    # What the runner checks before each command, on a kernel without Landlock.
    hidden = [str(state), str(state / ".config" / "keyturn")]
    with pytest.raises(Refused, match="open to every user"):
        Reachable.among(hidden, own_uid=True).refuse_unless_barred(0)

    script = RUNNER["Command"][0].replace(" /", " ./")
    kept = "".join(f",+{name.lower()}" for name in RUNNER_CAPABILITIES)
    command = [program("setpriv"), f"--bounding-set=-all{kept}", *RUNNER["EntryPoint"], script]
    path = {"PATH": f"{Path(sys.executable).parent}:{os.defpath}"}
    with subprocess.Popen(command, cwd=task_root, env=path) as process:
        try:
            assert wait_for(lambda: confinement_at(sockets / "runner.sock"), "the runner").own_uid
        finally:
            process.terminate()
    assert process.returncode == 0
    Reachable.among(hidden, own_uid=True).refuse_unless_barred(0)
    assert f"{sockets.stat().st_uid}:{sockets.stat().st_gid}" == AGENT["User"]
    assert [stat.S_IMODE(each.stat().st_mode) for each in (sockets, work)] == [0o700, 0o755]
    assert {"CHOWN", "DAC_OVERRIDE", "FOWNER", "KILL", "SETGID", "SETUID"} == RUNNER_CAPABILITIES
    # The root is read-only, so the script can change only what is mounted.
    assert {mount["ContainerPath"] for mount in RUNNER["MountPoints"]} == set(json.loads(declared))


def confinement_at(socket):
    with closing(Runner.at(socket, [])) as runner, suppress(RunnerUnavailable):
        return runner.describe()
