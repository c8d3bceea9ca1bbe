"""In a process of its own, since the configuration is global."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

PROGRAM = r"""
import logging, structlog
from keyturn import logs

logs.configure()
log = structlog.get_logger()
log.debug("too fine")
log.info("seen", name="a\nb\x1b[2J\u202e\udcff", names=["\x1b[2J"])
logging.getLogger("httpx").info("GET /support/SECRET")
logging.getLogger("uvicorn").warning("from a %s", "library\x1b[2J")
try:
    key = "secret".upper()
    raise ValueError("broke\x1b[2J")
except ValueError:
    log.exception("failed")
"""


def run(stderr):
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=stderr, check=True, timeout=60)
    assert done.stdout == b""
    return done.stderr


def test_each_event_is_one_json_line_with_no_url_or_local_variable():
    written = run(subprocess.PIPE)
    seen, library, failed = map(json.loads, written.splitlines())
    assert (seen["level"], seen["name"]) == ("info", "a\nb\x1b[2J\u202e\udcff")
    assert (library["level"], library["event"]) == ("warning", "from a library\x1b[2J")
    assert "ValueError: broke" in failed["exception"]
    assert all(event["timestamp"].endswith("Z") for event in (seen, library, failed))
    assert b"SECRET" not in written


def test_a_terminal_gets_readable_text_that_cannot_steer_it():
    screen, terminal = pty.openpty()
    run(terminal)
    os.close(terminal)
    shown = b""
    with os.fdopen(screen, "rb", buffering=0) as file, suppress(OSError):
        while chunk := file.read(4096):
            shown += chunk
    assert b"a<U+000A>b<U+001B>[2J<U+202E><U+DCFF>" in shown
    assert b"ValueError: broke<U+001B>" in shown
    assert b"\x1b[2J" not in shown
    assert b"SECRET" not in shown
