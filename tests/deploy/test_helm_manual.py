"""What docs/kubernetes.md tells the customer to type."""

import re
import subprocess

import pytest
import yaml

from tests.support.desk import desk_fixture  # noqa: F401
from tests.support.kube_chart import CHART, Release
from tests.support.processes import program

MANUAL = (CHART.parent / "docs/kubernetes.md").read_text()


def test_each_example_of_values_renders():
    examples = re.findall(r"```yaml\n(.*?)```", MANUAL, re.S)
    assert len(examples) == 3
    for example in examples:
        assert Release(yaml.safe_load(example)).one("Deployment")["metadata"]["name"] == "keyturn"


@pytest.mark.parametrize("action", ["approve", "release"])
def test_a_copy_of_the_volume_is_enough_to_sign(desk, tmp_path, action):
    script = re.search(r"tar -c .*", MANUAL)[0].replace("/var/lib/keyturn/store", str(desk.store))
    folder = ""
    if action == "release":
        desk.run(b"the answer\n")
        (folder,) = (f"output/{path.name}" for path in (desk.store / "output").iterdir())
    (copy := tmp_path / "copy").mkdir()
    script = f"copy={copy}; " + script.replace("output/CMD_ID", folder)
    subprocess.run([program("bash"), "-eo", "pipefail", "-c", script], check=True)
    desk.keyturn(action, desk.link, "--store", copy.as_uri(), "--yes")
    assert desk.signed()["decision"] == "approve"
