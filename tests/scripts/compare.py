"""Running a sample script directly and through Keyturn, to compare what comes out."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

SAMPLES = sorted(Path(__file__).with_name("samples").iterdir())
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class Outcome(NamedTuple):
    exit_code: int
    stdout: bytes
    stderr: bytes
    whole: bool = True


def run_directly(sample):
    """As from a shell: the kernel reads the first line, and both streams are read to their end."""
    with tempfile.TemporaryDirectory() as home:
        done = subprocess.run(
            # Under nohup, or in the background, the tests ignore signals that a script may trap.
            ["env", "--default-signal", "bash", "-c", 'exec "$0"', sample],
            cwd=home,
            env={"PATH": _PATH, "LANG": "C.UTF-8", "HOME": home, "TMPDIR": home},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=60,
        )
    return Outcome(done.returncode, done.stdout, done.stderr)


def run_through_keyturn(rig, sample):
    request, integrity = rig.run(sample.read_text(encoding="utf-8"))
    whole = integrity["outcome"] == "exited" and not integrity["truncated"]
    return Outcome(integrity["exitCode"], *rig.output(request), whole)
