"""What docs/kubernetes.md tells the customer to type."""

import re

import yaml

from tests.support.kube_chart import CHART, Release

MANUAL = (CHART.parent / "docs/kubernetes.md").read_text()


def test_each_example_of_values_renders():
    examples = re.findall(r"```yaml\n(.*?)```", MANUAL, re.S)
    assert len(examples) == 3
    for example in examples:
        assert Release(yaml.safe_load(example)).one("Deployment")["metadata"]["name"] == "keyturn"
