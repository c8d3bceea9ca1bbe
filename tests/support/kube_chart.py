"""The Helm chart, rendered by Helm's own code."""

from pathlib import Path

import yaml

CHART = Path(__file__).parents[2] / "helm"
REQUIRED = {
    "controlPlane": "https://keyturn.example.com",
    "installId": "shop-acme",
    "installTokenSecret": "install-token",
    "agent": {"image": "registry.example.com/keyturn-agent:1"},
    "runner": {"image": "registry.example.com/keyturn-runner:1"},
}


def with_required(values):
    return REQUIRED | values | {c: REQUIRED[c] | values.get(c, {}) for c in ("agent", "runner")}


class Release:
    """Only values beyond the required ones need be given."""

    def __init__(self, values=None, name="keyturn", namespace="keyturn"):
        from helm_python import Chart

        self.name, self.namespace = name, namespace
        values = with_required(values or {})
        with Chart.load(CHART) as chart:
            chart.validate_schema(values)
            files = chart.render(values, name=name, namespace=namespace)
        self.notes = files.pop("keyturn/templates/NOTES.txt")
        documents = (d for text in files.values() for d in yaml.load_all(text, yaml.CSafeLoader))
        self.manifests = list(filter(None, documents))
        self.pod = self.one("Deployment")["spec"]["template"]
        self.agent, self.runner = self.pod["spec"]["containers"]

    def all(self, kind):
        return [manifest for manifest in self.manifests if manifest["kind"] == kind]

    def one(self, kind):
        (manifest,) = self.all(kind)
        return manifest

    def env(self, pod_ip="127.0.0.1"):
        """The agent's literal variables, as the kubelet would expand them."""
        literal = (variable for variable in self.agent["env"] if "value" in variable)
        return {v["name"]: v["value"].replace("$(POD_IP)", pod_ip) for v in literal}
