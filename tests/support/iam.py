"""Asking an IAM simulator what the ECS stack's policies allow."""

import json
import subprocess
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import pytest

from tests.support.processes import program
from tests.support.stack import ACCOUNT, ADMINISTRATOR, HERE, READ_ONLY, REGION

_SIMULATOR = Path(__file__).parents[1] / "deploy" / "iam"
_EVERYTHING = {
    "Version": "2012-10-17",
    "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}],
}
# SSM's default key needs no IAM policy: it serves whoever in the account comes through SSM.
_DEFAULT_KEY_POLICY = {
    "Version": "2012-10-17",
    "Statement": [
        {
            "Effect": "Allow",
            "Principal": {"AWS": "*"},
            "Action": ["kms:Decrypt", "kms:Encrypt"],
            "Resource": "*",
            "Condition": {"StringEquals": {"kms:ViaService": f"ssm.{REGION}.amazonaws.com"}},
        }
    ],
}
# S3 authorizes these operations under another name.
_ACTIONS = {
    "CompleteMultipartUpload": "PutObject",
    "CreateMultipartUpload": "PutObject",
    "HeadObject": "GetObject",
    "ListObjectsV2": "ListBucket",
    "UploadPart": "PutObject",
}
_CONTEXT_KEYS = {
    "IfNoneMatch": "s3:if-none-match",
    "Overwrite": "ssm:Overwrite",
    "Prefix": "s3:prefix",
    "Recursive": "ssm:Recursive",
    "RoleSessionName": "sts:RoleSessionName",
}


@dataclass
class Call:
    action: str
    resource: str
    context: dict = field(default_factory=dict)
    key_policy: dict | None = None

    def __str__(self):
        context = map(str, self.context.values())
        return " ".join([self.action, self.resource.split(":", 5)[-1], *context])


def aws_policy(arn):
    """One of AWS's managed policies, from the copy that moto ships."""
    if arn == ADMINISTRATOR:
        return _EVERYTHING
    return _aws_policies()[arn.rpartition("/")[2]]["Document"]


@cache
def _aws_policies():
    from moto.iam.aws_managed_policies import aws_managed_policies_data

    return json.loads(aws_managed_policies_data)


def actions_in(policy, effect=None):
    """The actions that a policy's statements name, with their wildcards."""
    named = [each["Action"] for each in policy["Statement"] if effect in (None, each["Effect"])]
    return {action for each in named for action in ([each] if isinstance(each, str) else each)}


def parameter(name):
    return f"arn:aws:ssm:{HERE}:parameter{name}"


def through_ssm(action, key, name):
    """What SSM asks of KMS, in the caller's name."""
    via = {"kms:ViaService": f"ssm.{REGION}.amazonaws.com"}
    return Call(action, key, via | {"kms:EncryptionContext:PARAMETER_ARN": parameter(name)})


def through_s3(action, key, bucket):
    """With a bucket key, the context names the bucket and not the object."""
    via = {"kms:ViaService": f"s3.{REGION}.amazonaws.com"}
    return Call(action, key, via | {"kms:EncryptionContext:aws:s3:arn": bucket})


def calls_behind(service, operation, given, key):
    """All that IAM must allow for one request of boto3's."""
    action = f"{service}:{_ACTIONS.get(operation, operation)}"
    context = {_CONTEXT_KEYS[k]: str(v).lower() for k, v in given.items() if k in _CONTEXT_KEYS}
    if operation == "GetCallerIdentity":
        return  # It needs no permission.
    if operation == "DescribeParameters":
        yield Call(action, "*", {"aws:RequestedRegion": REGION})
    elif service == "sts":
        yield Call(action, given["RoleArn"], context)
    elif operation == "GetParameters":
        for name in given["Names"]:
            yield Call(action, parameter(name), context)
    elif service == "ssm":
        name = given.get("Name") or given["Path"]
        yield Call(action, parameter(name), context)
        if given.get("WithDecryption"):
            yield through_ssm("kms:Decrypt", key, name)
        if given.get("Type") == "SecureString":
            yield through_ssm("kms:Encrypt", given["KeyId"], name)
    else:
        yield from _calls_behind_s3(action, given, context, key)


def _calls_behind_s3(action, given, context, key):
    bucket = f"arn:aws:s3:::{given['Bucket']}"
    yield Call(action, f"{bucket}/{given['Key']}" if "Key" in given else bucket, context)
    if action == "s3:PutObject":
        yield through_s3("kms:GenerateDataKey", key, bucket)
    if action == "s3:GetObject" or "UploadId" in given:
        yield through_s3("kms:Decrypt", key, bucket)


def simulate(stack, questions):
    """For each (who, call): Allowed, ExplicitlyDenied or ImplicitlyDenied."""
    node = program("node")
    if not (_SIMULATOR / "node_modules").is_dir():
        pytest.skip("needs the IAM simulator: npm ci --ignore-scripts --prefix tests/deploy/iam")
    identities = {who: _identity(stack, who) for who in dict(questions)}
    simulations = json.dumps(
        [_simulation(stack, call, *identities[who]) for who, call in questions]
    )
    command = [node, _SIMULATOR / "simulate.js"]
    return json.loads(subprocess.check_output(command, input=simulations, text=True, timeout=120))


def _simulation(stack, call, principal, policies, tags):
    context = {"aws:SecureTransport": "true", "aws:PrincipalArn": principal} | tags | call.context
    return {
        "request": {
            "principal": principal,
            "action": call.action,
            "resource": {"resource": call.resource, "accountId": ACCOUNT},
            "contextVariables": context,
        },
        "identityPolicies": [{"name": str(n), "policy": p} for n, p in enumerate(policies)],
        "resourcePolicy": _resource_policy(stack, call),
    }


def _identity(stack, who):
    """`who` is a role of the stack, one from outside it, or the JSON of a role's one policy."""
    if who.startswith("{"):
        return f"arn:aws:iam::{ACCOUNT}:role/other", [json.loads(who)], {}
    outsiders = {
        "administrator": ([_EVERYTHING], {}),
        "approver": ([stack["ApproverPolicy"]["PolicyDocument"]], {}),
        "untagged-tier": ([_EVERYTHING, stack["TierDenies"]["PolicyDocument"]], {}),
        "another-installs-tier": ([_EVERYTHING], _tags(stack["ReadOnlyRole"])),
    }
    if who == "auditor":
        outsiders[who] = ([aws_policy(READ_ONLY)], {})
    if who in outsiders:
        return f"arn:aws:iam::{ACCOUNT}:role/{who}", *outsiders[who]
    role = stack[who]
    own = {stack.ref("TierDenies"): stack["TierDenies"]["PolicyDocument"]}
    inline = role.get("Policies", [])
    if stack.ref(who) in stack["TaskPolicy"]["Roles"]:
        inline.append(stack["TaskPolicy"])
    policies = [own.get(arn) or aws_policy(arn) for arn in role.get("ManagedPolicyArns", [])]
    return stack.ref(f"{who}.Arn"), policies + [p["PolicyDocument"] for p in inline], _tags(role)


def _tags(role):
    return {f"aws:PrincipalTag/{tag['Key']}": tag["Value"] for tag in role.get("Tags", [])}


def _resource_policy(stack, call):
    if call.key_policy:
        return call.key_policy
    if call.resource.startswith(stack.ref("Bucket.Arn")):
        return stack["BucketPolicy"]["PolicyDocument"]
    if call.resource == stack.ref("Key.Arn"):
        return stack["Key"]["KeyPolicy"]
    if "alias/aws/ssm" in call.context.get("kms:ResourceAliases", []):
        return _DEFAULT_KEY_POLICY
    if call.action.startswith("kms:"):
        owner = {"Principal": {"AWS": f"arn:aws:iam::{ACCOUNT}:root"}}
        return _EVERYTHING | {"Statement": [_EVERYTHING["Statement"][0] | owner]}
    if call.action in ("sts:AssumeRole", "sts:TagSession"):
        return stack[call.resource.rpartition("/")[2]]["AssumeRolePolicyDocument"]
    return None
