"""The ECS template with its parameters, conditions and functions worked out."""

import re
from pathlib import Path

import yaml

TEMPLATE = Path(__file__).parents[2] / "deploy" / "ecs" / "keyturn.yaml"
ACCOUNT, REGION, INSTALL = "123456789012", "us-east-1", "shop-acme"
HERE = f"{REGION}:{ACCOUNT}"
REGISTRY = f"{ACCOUNT}.dkr.ecr.{REGION}.amazonaws.com"
ADMINISTRATOR = "arn:aws:iam::aws:policy/AdministratorAccess"
READ_ONLY = "arn:aws:iam::aws:policy/ReadOnlyAccess"
VIEW_ONLY = "arn:aws:iam::aws:policy/job-function/ViewOnlyAccess"

REQUIRED = {
    "ControlPlane": "https://keyturn.example.com",
    "InstallId": INSTALL,
    "InstallTokenSecret": f"arn:aws:secretsmanager:{HERE}:secret:keyturn/token-AbC123",
    "AgentImage": f"{REGISTRY}/tools/keyturn-agent@sha256:{'a' * 64}",
    "RunnerImage": f"{REGISTRY}/keyturn-runner:1.0",
    "Vpc": "vpc-0a",
    "Subnets": "subnet-0a,subnet-0b",
}
EVERY_TIER = {f"{tier}Policies": ADMINISTRATOR for tier in ("ReadOnly", "ReadWrite", "Admin")}

_NO_VALUE = object()
_PSEUDO_PARAMETERS = {
    "AWS::AccountId": ACCOUNT,
    "AWS::NoValue": _NO_VALUE,
    "AWS::Partition": "aws",
    "AWS::URLSuffix": "amazonaws.com",
    "AWS::Region": REGION,
    "AWS::StackId": f"arn:aws:cloudformation:{HERE}:stack/keyturn/0a",
}
# What CloudFormation returns for a resource, by its type and attribute.
_RETURNS = {
    "AWS::EC2::SecurityGroup.GroupId": "sg-0a",
    "AWS::ECS::Cluster": "{ClusterName}",
    "AWS::ECS::TaskDefinition": f"arn:aws:ecs:{HERE}:task-definition/{{Family}}:1",
    "AWS::IAM::ManagedPolicy": f"arn:aws:iam::{ACCOUNT}:policy{{Path}}{{name}}",
    "AWS::IAM::Role": "{name}",
    "AWS::IAM::Role.Arn": f"arn:aws:iam::{ACCOUNT}:role{{Path}}{{name}}",
    "AWS::KMS::Key.Arn": f"arn:aws:kms:{HERE}:key/0a",
    "AWS::Logs::LogGroup": "{name}",
    "AWS::Logs::LogGroup.Arn": f"arn:aws:logs:{HERE}:log-group:{{name}}:*",
    "AWS::S3::Bucket": "keyturn-bucket-0a",
    "AWS::S3::Bucket.Arn": "arn:aws:s3:::keyturn-bucket-0a",
    "AWS::ServiceDiscovery::Service.Arn": f"arn:aws:servicediscovery:{HERE}:service/srv-0a",
}


class _Loader(yaml.CSafeLoader):
    pass


def _function(loader, name, node):
    kind = {yaml.ScalarNode: "scalar", yaml.SequenceNode: "sequence"}[type(node)]
    return (name, getattr(loader, f"construct_{kind}")(node))


_Loader.add_multi_constructor("!", _function)


class Stack:
    """`stack["Bucket"]` is that resource's properties.

    `text` is a template to use in place of today's. A parameter may also be one like `AWS::Region`.
    """

    def __init__(self, text=None, **parameters):
        self.template = yaml.load(text or TEMPLATE.read_text(), _Loader)
        given = REQUIRED | parameters
        self._values = {name: given.get(name, usual) for name, usual in _PSEUDO_PARAMETERS.items()}
        for name, declared in self.template["Parameters"].items():
            value = str(given[name] if name in given else declared["Default"])
            if not re.fullmatch(declared.get("AllowedPattern", ".*"), value):
                raise ValueError(f"{name} {declared['ConstraintDescription']}")
            if value not in declared.get("AllowedValues", [value]):
                raise ValueError(f"{name} must be one of {declared['AllowedValues']}")
            self._values[name] = value.split(",") if declared["Type"].startswith("List") else value
        self._conditions = self._resolve(self.template["Conditions"])
        self.resources = {
            name: resource
            for name, resource in self.template["Resources"].items()
            if "Condition" not in resource or self._conditions[resource["Condition"]]
        }
        outputs = self._resolve(self.template["Outputs"])
        self.outputs = {name: output["Value"] for name, output in outputs.items()}

    def __getitem__(self, name):
        return self._resolve(self.resources[name]["Properties"])

    def container(self, name):
        return next(c for c in self["TaskDefinition"]["ContainerDefinitions"] if c["Name"] == name)

    def environment(self):
        return {entry["Name"]: entry["Value"] for entry in self.container("agent")["Environment"]}

    def ref(self, reference):
        """A parameter, a resource or `Resource.Attribute`."""
        if reference in self._values:
            return self._values[reference]
        name, dot, attribute = reference.partition(".")
        resource = self.resources[name]
        form = _RETURNS[resource["Type"] + dot + attribute]
        fields = re.findall(r"{([A-Z]\w+)}", form)
        return form.format(
            name=name, **{f: self._resolve(resource["Properties"][f]) for f in fields}
        )

    def _resolve(self, node):
        match node:
            case tuple(("If", [condition, yes, no])):
                return self._resolve(yes if self._conditions[condition] else no)
            case tuple((function, argument)):
                return self._call(function, self._resolve(argument))
            case list():
                return [item for item in map(self._resolve, node) if item is not _NO_VALUE]
            case dict():
                return {k: v for k in node if (v := self._resolve(node[k])) is not _NO_VALUE}
        return node

    def _call(self, function, argument):
        match function, argument:
            case "Ref" | "GetAtt", reference:
                return self.ref(reference)
            case "Sub", str(text):
                return self._call("Sub", [text, {}])
            case "Sub", [text, own]:
                return re.sub(
                    r"\${(.+?)}", lambda m: own[m[1]] if m[1] in own else self.ref(m[1]), text
                )
            case "Join", [separator, parts]:
                return separator.join(parts)
            case "Split", [separator, text]:
                return text.split(separator)
            case "Select", [index, items]:
                return items[index]
            case "Equals", [left, right]:
                return left == right
            case "Not", [condition]:
                return not condition
        raise NotImplementedError(function)
