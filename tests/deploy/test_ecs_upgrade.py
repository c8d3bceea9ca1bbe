"""Updating a released ECS stack to today's keeps its resources, parameters and outputs."""

import subprocess
from functools import cache

import pytest

from tests.releases.sources import RELEASES, REPOSITORY
from tests.support.processes import program
from tests.support.stack import ACCOUNT, EVERY_TIER, REGION, TEMPLATE, Stack

EVERYTHING = EVERY_TIER | {
    "ScraperSecurityGroup": "sg-0b",
    "CloudMapNamespace": "ns-0a",
    "Architecture": "ARM64",
    "PublicIp": "ENABLED",
    "RetentionDays": 7,
}
INSTALLS = {
    "the defaults": {},
    "every option": EVERYTHING,
    "GovCloud, with nine policies": {
        "AWS::Partition": "aws-us-gov",
        "AWS::Region": "us-gov-west-1",
        "ReadOnlyPolicies": ",".join(f"arn:aws-us-gov:iam::{ACCOUNT}:policy/{n}" for n in range(9)),
    },
}
# Where the agent finds its identity, pins and log.
PLACES = ("KEYTURN_INSTALL_ID", "KEYTURN_VAULT", "KEYTURN_STORE", "KEYTURN_KMS_KEY")
RETAINED = ("Retain", "RetainExceptOnCreate")


@cache
def released_template(version):
    git, commit = [program("git"), "-C", REPOSITORY], RELEASES[version]
    shown = subprocess.run(
        [*git, "show", f"{commit}:deploy/ecs/keyturn.yaml"], capture_output=True, text=True
    )
    if shown.returncode:
        pytest.skip(f"needs release {version}, so clone with the whole history: {shown.stderr}")
    return shown.stdout


def harm(old, new):
    """What an update from one stack to the other would delete, replace, move or refuse."""
    found = [*harm_to_resources(old, new), *harm_to_parameters(old, new)]
    found += [f"output {name} is gone" for name in old.outputs if name not in new.outputs]
    before, after = old.environment(), new.environment()
    return found + [f"{name} changes" for name in PLACES if before[name] != after.get(name)]


def harm_to_resources(old, new):
    for name, before in old.resources.items():
        after = new.resources.get(name, {})
        if after.get("Type") != before["Type"]:
            yield f"{name} is deleted"
            continue
        for path in replacing_properties(before["Type"]):
            if value_at(old[name], path) != value_at(new[name], path):
                yield f"{name} is replaced for its {path}"
        for policy in ("DeletionPolicy", "UpdateReplacePolicy"):
            if before.get(policy) in RETAINED and after.get(policy) not in RETAINED:
                yield f"{name} loses its {policy}"


def replacing_properties(resource_type):
    if resource_type == "AWS::ECS::TaskDefinition":
        # Any change, even of an image, makes a new revision in the family. It holds no state.
        return ["Family"]
    # It is slow to import, and every worker collects this file.
    from cfnlint.schema import PROVIDER_SCHEMA_MANAGER

    schema = PROVIDER_SCHEMA_MANAGER.get_resource_schema(REGION, resource_type).schema
    kinds = ("createOnlyProperties", "conditionalCreateOnlyProperties")
    return [path.removeprefix("/properties/") for kind in kinds for path in schema.get(kind, [])]


def value_at(properties, path):
    *parents, name = path.split("/")
    for parent in parents:
        properties = properties.get(parent, {})
    return properties.get(name)


def harm_to_parameters(old, new):
    before, after = old.template["Parameters"], new.template["Parameters"]
    for name in before:
        if name not in after:
            yield f"parameter {name} is gone"
        elif without_prose(before[name]) != without_prose(after[name]):
            yield f"parameter {name} changes its values or its default"
    for name in after:
        if name not in before and "Default" not in after[name]:
            yield f"new parameter {name} has no default"


def without_prose(parameter):
    return {key: value for key, value in parameter.items() if not key.endswith("Description")}


@pytest.mark.parametrize("version", RELEASES)
@pytest.mark.parametrize("install", INSTALLS)
@pytest.mark.parametrize(
    "added", [{}, {"DnsServers": "10.0.0.0/24", "ReadOnlySecretDenies": "DISABLED"}]
)
def test_an_update_does_no_harm(version, install, added):
    old = Stack(released_template(version), **INSTALLS[install])
    assert harm(old, Stack(**INSTALLS[install], **added)) == []


def test_the_outputs_of_0_1_0_gain_only_a_region_which_can_be_left_out():
    old = Stack(released_template("0.1.0")).outputs
    plain, regional = Stack(RegionInAddresses="DISABLED").outputs, Stack().outputs
    assert plain.pop("HowToConnect") == regional.pop("HowToConnect")
    assert {k: v.replace(f"?region={REGION}", "") for k, v in regional.items()} == plain
    assert set(old.pop("HowToPin").split()) <= set(plain["HowToPin"].split())
    assert old.items() <= plain.items()


@pytest.mark.parametrize(
    ("text", "edited", "expected"),
    [
        ("\n  MetricsIngress:", "\n  Ingress:", "MetricsIngress is deleted"),
        ("AWS::IAM::Policy", "AWS::IAM::RolePolicy", "TaskPolicy is deleted"),
        ("Condition: HasScraper", "Condition: HasDnsServers", "MetricsIngress is deleted"),
        (
            "  BucketEncryption:",
            "  BucketName: b\n      BucketEncryption:",
            "Bucket is replaced for its BucketName",
        ),
        ("agent and its commands", "agent", "SecurityGroup is replaced for its GroupDescription"),
        ("LaunchType: FARGATE", "LaunchType: EC2", "Service is replaced for its LaunchType"),
        ("Policy: RetainExceptOnCreate", "Policy: Delete", "Key loses its DeletionPolicy"),
        ('"ssm:///keyturn/', '"ssm:///other/', "KEYTURN_VAULT changes"),
        ("RetentionDays", "Days", "parameter RetentionDays is gone"),
        ("Default: 30", "Default: 3", "parameter RetentionDays changes its values or its default"),
        ("    Default: ENABLED\n", "", "new parameter ReadOnlySecretDenies has no default"),
        ("\n  KmsKey:", "\n  KeyArn:", "output KmsKey is gone"),
    ],
)
def test_the_comparison_finds_a_harmful_edit(text, edited, expected):
    given = EVERYTHING | {"ReadOnlySecretDenies": "ENABLED", "RegionInAddresses": "ENABLED"}
    old = Stack(released_template("0.1.0"), **EVERYTHING)
    assert expected in harm(old, Stack(TEMPLATE.read_text().replace(text, edited), **given))
