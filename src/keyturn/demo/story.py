"""What the vendor, the customer and the auditor do. Each step fails unless it ends as told."""

import json
import re
import shlex
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from keyturn import web
from keyturn.demo.local_system import LocalSystem, Say
from keyturn.errors import Refused
from keyturn.protocol import limits
from keyturn.protocol.codes import Code, in_words
from keyturn.protocol.link import LinkView
from keyturn.protocol.record import Record

_INSTALL = "--app-name shop --customer-name acme"
_NOTHING = slice(0)
_LAST_LINE = slice(-1, None)


def run_demo(say: Say, *, keep: bool) -> None:
    """Run every step in a temporary folder. With `keep`, stay up afterwards until interrupted."""
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="keyturn-demo-"))
        system = LocalSystem(Path(folder).resolve(), cleanup, say)
        _set_up(system)
        _approve_and_release(system)
        _audit(system)
        _revoke(system, _pre_approve(system))
        _limit_what_leaves(system)
        _tamper(system)
        if keep:
            _stay_up(system)
    say("")
    say("Done, and nothing is left behind. `keyturn demo --keep` stays up for you to try.")


def _set_up(system: LocalSystem) -> None:
    system.say("1. The vendor's control plane and the customer's agent start, on loopback.")
    system.say("   The demo sets KEYTURN_ALLOW_UNCONFINED=1, so that it also runs on a Mac.")
    system.start("server", "--listen", "127.0.0.1:0")
    url = f"http://127.0.0.1:{system.wait_for_event('server', 'control plane listening')['port']}"
    token = system.run("server token --name support@shop").strip()
    system.settings |= {"KEYTURN_CONTROL_PLANE": url, "KEYTURN_VENDOR_TOKEN": token}
    install = json.loads(system.run(f"ops install create {_INSTALL} --output json"))
    system.start_agent(install["installId"], install["installToken"])
    system.run_as("vendor", "ops template import --app-name shop --builtin", show=_NOTHING)

    _step(system, "2. The customer connects, once. That makes a key, and has the agent obey it.")
    system.wait_for(lambda: json.loads(system.run("status --output json"))["alive"], "the agent")
    store = shlex.quote(system.settings["KEYTURN_STORE"])
    printed = system.run_as("customer", f"connect --store {store} --yes", show=_NOTHING)
    system.show(_excerpt(printed, "Pinned", "Recommended"))


def _approve_and_release(system: LocalSystem) -> None:
    _step(system, "3. The vendor asks. Nothing runs until the customer has read it and signed.")
    link = _request(system, "first")
    _wait_for_verdict(system, link, Code.AWAITING_APPROVAL)
    system.wait_for(lambda: system.run("pending"), "the agent to list the request")
    system.run_as("customer", "pending")
    printed = system.run_as("customer", "approve first --yes", show=_NOTHING)
    excerpt = _excerpt(printed, "The request", "The statement to sign")
    system.show([line for line in excerpt if not line.startswith("  | #")])

    _step(system, "4. It runs. The output stays with the customer until they release it.")
    printed = system.run_as("customer", "review first --wait", show=_NOTHING)
    system.show(_excerpt(printed, "stdout:", "stderr:"))
    system.run_as("customer", "release first --yes", show=_LAST_LINE)
    system.run_as("vendor", "ops command retrieve --command-name first --wait")


def _audit(system: LocalSystem) -> None:
    _step(system, "5. An auditor checks the record, with no network and no vault.")
    export = "ops command audit export --command-name first --file record.json"
    system.run_as("vendor", export, show=_NOTHING)
    verify = "ops command audit verify --file record.json --strict"
    system.show(
        _excerpt(system.run_as("auditor", verify, show=_NOTHING), "Appliance key", "[NOTE]")
    )


def _pre_approve(system: LocalSystem) -> str:
    _step(system, "6. The customer pre-approves that script. The next run needs no one awake.")
    grant = "grant first --level FullyPreApprove --max-runs 3 --yes"
    printed = system.run_as("customer", grant, show=_LAST_LINE)
    _request(system, "second")
    system.run_as("vendor", "ops command retrieve --command-name second --wait")
    return str(re.findall("grant-[0-9a-f]{32}", printed)[-1])


def _revoke(system: LocalSystem, grant_id: str) -> None:
    _step(system, "7. The customer revokes it. The next request waits for a person again.")
    system.run_as("customer", f"revoke {grant_id}", show=_LAST_LINE)
    _wait_for_verdict(system, _request(system, "third"), Code.AWAITING_APPROVAL, Code.GRANT_REVOKED)


def _limit_what_leaves(system: LocalSystem) -> None:
    _step(system, "8. The customer limits what leaves. A script tries to send data to the vendor.")
    problem = json.loads(system.run("status --output json"))["networkProblem"]
    if problem:
        system.say(f"   Skipped, since this machine cannot enforce a network list: {problem}.")
        return
    policy = "policy set --network ReadOnly=none --redact on --yes"
    system.run_as("customer", policy, show=_LAST_LINE)
    port = system.settings["KEYTURN_CONTROL_PLANE"].rpartition(":")[2]
    script = f"echo DB_PASSWORD=correct-horse-42; uname -a >/dev/tcp/127.0.0.1/{port}"
    create = f"ops command create {_INSTALL} --command-name leak --command {shlex.quote(script)}"
    system.run_as("vendor", create, show=_NOTHING)
    system.wait_for(lambda: "leak" in system.run("pending"), "the agent to list the request")
    printed = system.run_as("customer", "approve leak --wait --yes", show=_NOTHING)
    if not re.search(rf"Refused +127\.0\.0\.1:{port}", printed):
        raise Refused("the demo's script was not refused its connection.")
    system.show(_excerpt(printed, "The run, from", "stderr:"))


def _tamper(system: LocalSystem) -> None:
    _step(system, "9. Someone changes the script in the record. The audit fails.")
    record = Record.from_json((system.folder / "record.json").read_bytes())
    changed = record.model_copy(update={"request": record.request.replace(b"df -h", b"du -s")})
    (system.folder / "tampered.json").write_bytes(changed.to_json())
    verify = "ops command audit verify --file tampered.json"
    printed = system.run_as("auditor", verify, show=_NOTHING, status=1)
    system.show([line for line in printed.splitlines() if line.startswith("[FAIL]")])


def _stay_up(system: LocalSystem) -> None:
    # Only here, since the plain demo should not wait for the vendor's client to load.
    from keyturn.demo.other_customers import add_customers

    _step(system, "Three more customers join.")
    add_customers(system)
    settings = system.folder / "settings.sh"
    lines = [f"export {name}={shlex.quote(value)}" for name, value in system.settings.items()]
    if not shutil.which("keyturn"):
        lines.append(f'keyturn() {{ {shlex.quote(sys.executable)} -P -m keyturn "$@"; }}')
    settings.write_text("\n".join(lines) + "\n")
    _step(system, "All is still up. In another terminal, play both parties:")
    for line in (
        f"source {shlex.quote(str(settings))}",
        f"keyturn ops command create {_INSTALL} --command-name mine --command 'uname -a'",
        "keyturn approve mine",
        "keyturn release mine --wait",
        "keyturn ops command retrieve --command-name mine --wait",
        "keyturn ops command audit verify --command-name mine",
    ):
        system.say(f"  {line}")
    system.say(
        f"Metrics: http://127.0.0.1:{system.wait_for_event('agent', 'starting')['port']}/metrics"
    )
    system.say(f"Console: {system.settings['KEYTURN_CONTROL_PLANE']}/")
    system.say(f"  Sign in with {system.settings['KEYTURN_VENDOR_TOKEN']}")
    system.say("Ctrl-C stops it all, and removes everything.")
    while True:
        system.check_daemons()
        time.sleep(1)


def _step(system: LocalSystem, heading: str) -> None:
    system.say("")
    system.say(heading)


def _excerpt(printed: str, first: str, end: str) -> list[str]:
    """Return the lines from `first` up to `end`, without the blank ones."""
    return [*filter(None, printed[printed.index(first) : printed.index(end)].splitlines()), "..."]


def _request(system: LocalSystem, name: str) -> str:
    line = f"ops command create {_INSTALL} --command-name {name} --template disk-usage"
    printed = system.run_as("vendor", f"{line} --reason 'slow checkout'", show=_NOTHING)
    return printed.split()[-1]


def _wait_for_verdict(system: LocalSystem, link: str, code: Code, *consents: Code) -> None:
    expected = (code, list(consents))
    with web.Client(link, allow_http=False) as client:

        def has_arrived() -> bool:
            reply = client.call("GET", "/command", limit=limits.RECORD_BYTES)
            verdict = LinkView.from_json(reply).verdict
            return verdict is not None and (verdict.code, verdict.consents) == expected

        system.wait_for(has_arrived, "the agent")
    system.say(f"  agent: {' '.join(map(in_words, (*consents, code)))}")
