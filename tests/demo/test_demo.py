import os
import re
import subprocess
from pathlib import Path

from tests.support.console import Visitor
from tests.support.processes import Daemon, keyturn, wait_for
from tests.support.server import Remote


def isolated(tmp_path):
    (tmp_path / "home").mkdir()
    home = dict.fromkeys(
        ("HOME", "TMPDIR", "XDG_STATE_HOME", "XDG_CONFIG_HOME"), str(tmp_path / "home")
    )
    return home | {"KEYTURN_VAULT": "the user's own setting"}


def processes_below(folder):
    found = []
    for environ in Path("/proc").glob("[0-9]*/environ"):
        try:
            found += [environ] if os.fsencode(folder) in environ.read_bytes() else []
        except OSError:
            continue
    return found


def test_the_demo_tells_the_whole_story_and_leaves_nothing(tmp_path):
    story = keyturn("demo", env=isolated(tmp_path)).out
    assert re.findall(r"^\d(?=\. )", story, re.M) == list("123456789")
    for words in ("[OK] commandApproval", "[OK] outputApproval", "revoked", "[FAIL]"):
        assert words in story
    assert story.count("Filesystem") == 3
    assert re.search(r"Refused +127.0.0.1.*DB_PASSWORD=\[REDACTED", story, re.S)
    assert not list((tmp_path / "home").iterdir())
    assert not processes_below(tmp_path / "home")


def test_keep_stays_up_and_what_it_says_to_try_works(tmp_path):
    demo = Daemon("demo", "--keep", log_path=tmp_path / "log", env=isolated(tmp_path))
    try:
        wait_for(lambda: "Ctrl-C" in demo.log(), "the story to end", seconds=120)
        advice = demo.log().partition("play both parties:\n")[2].partition("Metrics")[0]
        source, *rest = advice.splitlines()
        script = [source, *(f"yes | {line}" for line in rest)]
        tried = subprocess.run(
            ["bash", "-ec", "\n".join(script)],
            capture_output=True,
            timeout=90,
        )
        assert tried.returncode == 0, tried.stderr
        assert b"[OK] outputApproval" in tried.stdout
        vendor = Remote(*re.search(r"Console: (\S+)/\s+Sign in with (\S+)", demo.log()).groups())
        with vendor.http:
            visitor = Visitor.signed_in(vendor)
            wait_for(lambda: "to release the output" in visitor.read("/", q="globex"), "globex")
            assert re.search("initech .*No key pinned.*hooli Not registered", visitor.read("/"))
            (first,) = vendor.get("/commands", name="first")["items"]
            assert "Filesystem" in visitor.read(f"/commands/{first['cmdId']}/output")
    finally:
        status = demo.stop()
    assert status == 0
    assert not list((tmp_path / "home").iterdir())
    assert not processes_below(tmp_path / "home")
