import json
import secrets

import pytest


class Vendor:
    """Imports into an app of its own, from a folder of its own."""

    def __init__(self, ops, plane, folder):
        self._ops, self._plane = ops, plane
        self.app = secrets.token_hex(6)
        self.folder = folder

    def write(self, files):
        for name, text in files.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return self.folder

    def run(self, *arguments, status=0):
        return self._ops("template", "import", "--app-name", self.app, *arguments, status=status)

    def report(self, *arguments):
        return json.loads(self.run(*arguments, "--output", "json").out)

    def refusal(self, *arguments, status=2):
        """The error of an import that must change nothing."""
        before = self.versions()
        done = self.run(*arguments, status=status)
        assert self.versions() == before
        return done.out + done.err

    def versions(self):
        listed = self._plane.get("/templates", appName=self.app)["items"]
        return {each["name"]: each["version"] for each in listed}

    def stored(self, name):
        return self._plane.get(f"/templates/{name}", appName=self.app)["template"]


@pytest.fixture
def vendor(ops, plane, tmp_path):
    (folder := tmp_path / "runbooks").mkdir()
    return Vendor(ops, plane, folder)
