"""What the vendor, the customer and the auditor do. Each step fails unless it ends as told."""

import json
import re
import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from keyturn import web
from keyturn.demo.stage import Say, Stage
from keyturn.protocol import limits
from keyturn.protocol.codes import Code, in_words
from keyturn.protocol.link import LinkView
from keyturn.protocol.record import Record

_INSTALL = "--app-name shop --customer-name acme"
_NOTHING, _LAST_LINE = slice(0), slice(-1, None)


def tell(say: Say, *, keep: bool) -> None:
    """With `keep`, this ends only on an interrupt."""
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="keyturn-demo-"))
        stage = Stage(Path(folder).resolve(), cleanup, say)
        _set_up(stage)
        link = _approve_and_release(stage)
        _audit(stage)
        _revoke(stage, _pre_approve(stage, link))
        _tamper(stage)
        if keep:
            _stay_up(stage)
    say("")
    say("Done, and nothing is left behind. `keyturn demo --keep` stays up for you to try.")


def _set_up(stage: Stage) -> None:
    stage.say("1. The vendor's control plane and the customer's agent start, on loopback.")
    stage.say("   The demo sets KEYTURN_ALLOW_UNCONFINED=1, so that it also runs on a Mac.")
    stage.start("server", "--listen", "127.0.0.1:0")
    url = f"http://127.0.0.1:{stage.logged('server', 'control plane listening')['port']}"
    token = stage.quietly("server token --name support@shop").strip()
    stage.settings |= {"KEYTURN_CONTROL_PLANE": url, "KEYTURN_VENDOR_TOKEN": token}
    install = json.loads(stage.quietly(f"ops install create {_INSTALL} --output json"))
    agent_settings = {
        "KEYTURN_INSTALL_ID": install["installId"],
        "KEYTURN_INSTALL_TOKEN": install["installToken"],
        "KEYTURN_ALLOW_UNCONFINED": "1",
    }
    stage.start("agent", "--listen", "127.0.0.1:0", "--interval", "1", settings=agent_settings)
    stage.type("vendor", "ops template import --app-name shop --builtin", show=_NOTHING)

    _step(stage, "2. The customer makes a signing key, and pins it in their own vault.")
    stage.type("customer", "key new", show=_NOTHING)
    stage.type("customer", "key pin --name security")
    show = f"ops install show {_INSTALL} --output json"
    stage.wait_for(lambda: json.loads(stage.quietly(show))["opsCmdPubKey"], "the agent's key")


def _approve_and_release(stage: Stage) -> str:
    _step(stage, "3. The vendor asks. Nothing runs until the customer has read it and signed.")
    link = _request(stage, "first")
    _wait_for_verdict(stage, link, Code.AWAITING_APPROVAL)
    printed = stage.type("customer", f"approve {link} --yes", show=_NOTHING)
    passage = _passage(printed, "The request", "The statement to sign")
    stage.show([line for line in passage if not line.startswith("  | #")])

    _step(stage, "4. It runs. The output stays with the customer until they release it.")
    _wait(stage, link, lambda view: view.record.state == "AwaitingRelease")
    printed = stage.type("customer", f"review {link}", show=_NOTHING)
    stage.show(_passage(printed, "stdout:", "stderr:"))
    stage.type("customer", f"release {link} --yes", show=_LAST_LINE)
    stage.type("vendor", "ops command retrieve --command-name first --wait")
    return link


def _audit(stage: Stage) -> None:
    _step(stage, "5. An auditor checks the record, with no network and no vault.")
    export = "ops command audit export --command-name first --file record.json"
    stage.type("vendor", export, show=_NOTHING)
    verify = "ops command audit verify --file record.json --strict"
    stage.show(_passage(stage.type("auditor", verify, show=_NOTHING), "Appliance key", "[NOTE]"))


def _pre_approve(stage: Stage, link: str) -> str:
    _step(stage, "6. The customer pre-approves that script. The next run needs no one awake.")
    grant = f"grant {link} --level FullyPreApprove --max-runs 3 --yes"
    printed = stage.type("customer", grant, show=_LAST_LINE)
    _request(stage, "second")
    stage.type("vendor", "ops command retrieve --command-name second --wait")
    return str(re.findall("grant-[0-9a-f]{32}", printed)[-1])


def _revoke(stage: Stage, grant_id: str) -> None:
    _step(stage, "7. The customer revokes it. The next request waits for a person again.")
    stage.type("customer", f"revoke {grant_id}", show=_NOTHING)
    _wait_for_verdict(stage, _request(stage, "third"), Code.AWAITING_APPROVAL, Code.GRANT_REVOKED)


def _tamper(stage: Stage) -> None:
    _step(stage, "8. Someone changes the script in the record. The audit fails.")
    record = Record.from_json((stage.folder / "record.json").read_bytes())
    changed = record.model_copy(update={"request": record.request.replace(b"df -h", b"du -s")})
    (stage.folder / "tampered.json").write_bytes(changed.to_json())
    verify = "ops command audit verify --file tampered.json"
    printed = stage.type("auditor", verify, show=_NOTHING, status=1)
    stage.show([line for line in printed.splitlines() if line.startswith("[FAIL]")])


def _stay_up(stage: Stage) -> None:
    settings = stage.folder / "settings.sh"
    lines = [f"export {name}={shlex.quote(value)}" for name, value in stage.settings.items()]
    if not shutil.which("keyturn"):
        lines.append(f'keyturn() {{ {shlex.quote(sys.executable)} -P -m keyturn "$@"; }}')
    settings.write_text("\n".join(lines) + "\n")
    _step(stage, "Both are still up. In another terminal, play both parties:")
    for line in (
        f"source {shlex.quote(str(settings))}",
        f"keyturn ops command create {_INSTALL} --command-name mine --command 'uname -a'",
        "keyturn approve LINK",
        "keyturn release LINK",
        "keyturn ops command retrieve --command-name mine --wait",
        "keyturn ops command audit verify --command-name mine",
    ):
        stage.say(f"  {line}")
    stage.say(f"Metrics: http://127.0.0.1:{stage.logged('agent', 'starting')['port']}/metrics")
    stage.say("Ctrl-C stops both, and removes everything.")
    while True:
        stage.check_daemons()
        time.sleep(1)


def _step(stage: Stage, heading: str) -> None:
    stage.say("")
    stage.say(heading)


def _passage(printed: str, first: str, end: str) -> list[str]:
    """A part of a long printout."""
    return [*filter(None, printed[printed.index(first) : printed.index(end)].splitlines()), "..."]


def _request(stage: Stage, name: str) -> str:
    line = f"ops command create {_INSTALL} --command-name {name} --template disk-usage"
    printed = stage.type("vendor", f"{line} --reason 'slow checkout'", show=_NOTHING)
    link = printed.split()[-1]
    stage.aliases[link] = "LINK"
    return link


def _wait(stage: Stage, link: str, arrived: Callable[[LinkView], bool]) -> None:
    with web.Client(link, allow_http=False) as client:

        def look() -> bool:
            reply = client.call("GET", "/command", limit=limits.RECORD_BYTES)
            return arrived(LinkView.from_json(reply))

        stage.wait_for(look, "the agent")


def _wait_for_verdict(stage: Stage, link: str, code: Code, *consents: Code) -> None:
    expected = (code, list(consents))
    _wait(
        stage, link, lambda v: bool(v.verdict and (v.verdict.code, v.verdict.consents) == expected)
    )
    stage.say(f"  agent: {' '.join(map(in_words, (*consents, code)))}")
