"""python -m tests.benchmarks [PART...]: measure on Linux, as root, with nothing else running."""

import sys
import tempfile
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

from tests.benchmarks.measure import noting_steal
from tests.support.environment import seal_environment

PARTS = (
    "round_trip",
    "agent_alone",
    "long_log",
    "footprint",
    "aged",
    "network",
    "redaction",
    "large_vendor",
)

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        with ExitStack() as cleanup:
            root = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="keyturn-bench-")))
            seal_environment(root)
            with noting_steal(part):
                import_module(f"tests.benchmarks.{part}").main(root, cleanup)
