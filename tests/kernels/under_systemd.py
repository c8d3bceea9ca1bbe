"""The two units, installed as docs/vm.md says. Only the guest of `make systemd-test` runs this."""

import re
import socket
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from tests.kernels.machine import REPOSITORY
from tests.support.agent import Rig
from tests.support.control_plane import TOKEN
from tests.support.parties import INSTALL
from tests.support.processes import wait_for

STATE = Path("/var/lib/keyturn")
PAGE = (REPOSITORY / "docs/vm.md").read_text()
_PIP, SET_UP, START, CONNECT, DOCTOR = re.findall(r"```sh\n(.*?)```", PAGE, re.S)


def shell(script):
    done = subprocess.run(["bash", "-ec", script], cwd=REPOSITORY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def setting(unit, name):
    return shell(f"systemctl show --value --property={name} keyturn-{unit}").strip()


@pytest.fixture(scope="module")
def rig():
    if not Path("/etc/systemd/system/tests.service").exists():
        pytest.fail("this would install Keyturn on the machine. Run `make systemd-test`.")
    shell(SET_UP)
    with closing(Rig(STATE)) as rig:
        Path("/etc/keyturn/token").write_text(f"{TOKEN}\n")
        settings = Path("/etc/keyturn/agent.env")
        text = settings.read_text().replace("_PLANE=", f"_PLANE={rig.plane.url}")
        settings.write_text(text.replace("_INSTALL_ID=", f"_INSTALL_ID={INSTALL}"))
        shell(START)
        wait_for(lambda: rig.plane.polls, "the agent", seconds=120)
        yield rig


@contextmanager
def runner_edited(lines):
    """As after `systemctl edit keyturn-runner`. Yields whether it then started."""
    edit = Path("/etc/systemd/system/keyturn-runner.service.d/override.conf")
    edit.parent.mkdir(exist_ok=True)
    edit.write_text(f"[Service]\n{lines}\n")
    restart = "systemctl daemon-reload; systemctl restart keyturn-runner"
    try:
        yield subprocess.run(["bash", "-c", restart], capture_output=True).returncode == 0
    finally:
        edit.unlink()
        shell(restart)


def output(rig, body):
    request, result = rig.run(body)
    stdout, stderr = rig.output(request)
    assert result["exitCode"] == 0, stderr
    return stdout.decode()


def possible(rig, attempts):
    body = "".join(f"({attempt}) &>/dev/null && echo {n}\n" for n, attempt in enumerate(attempts))
    return [attempts[int(n)] for n in output(rig, f"{body}true").split()]


def test_a_key_is_pinned_and_the_doctor_warns_only_that_no_tier_has_credentials(rig):
    wait_for(lambda: list(STATE.glob("store/view/[0-9a-f]*")), "the agent's view")
    shell(f"export HOME=/root\n{CONNECT.rstrip()} --yes")
    assert len(list(STATE.glob("vault/trust/pins/*"))) == 2
    report = shell(DOCTOR)
    assert re.findall(r"^\[(?!OK)(\w+)\] ([^:]+)", report, re.M) == [("WARN", "tiers")], report


def test_the_runner_keeps_both_its_confinements(rig):
    uid, groups, capabilities = output(
        rig, "id -u; id -G; grep CapEff /proc/$$/status"
    ).splitlines()
    assert int(uid) >= 0x7000_0000
    assert (groups, capabilities.split()[1]) == (uid, "0" * 16)
    log = shell("journalctl --sync; journalctl --unit keyturn-runner --output cat")
    assert '"own_uid": true, "landlock": true' in log


def test_ordinary_commands_work(rig):
    templates = REPOSITORY / "src/keyturn/ops/templates"
    assert "systemd" in output(rig, (templates / "processes.sh").read_text())
    assert "Mounted on" in output(rig, (templates / "disk-usage.sh").read_text())
    attempts = [
        "cat /etc/passwd /proc/meminfo /proc/1/stat && df && free && uptime",
        "echo > /dev/null && head -c 1 /dev/urandom && cat <(echo) <<< here",
        "mktemp && mktemp -p /tmp && mktemp -p /var/tmp && mktemp -p /dev/shm",
        "mkdir a b && touch a/f && ln a/f b/f && chmod g+s a && tar -c a | tar -xp -C b",
        "cp /bin/true mine && ./mine",
        "python3 -Sc 'import mmap, os; mmap.mmap(-1, 4096, prot=7); os.openpty()'",
        "python3 -Sc 'import socket; socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)'",
        f"getent hosts localhost && : < /dev/tcp/127.0.0.1/{rig.plane.url.rpartition(':')[2]}",
    ]
    assert possible(rig, attempts) == attempts


def test_what_the_page_says_a_command_cannot_do(rig):
    shell("mkdir -p /srv/open /home/open; chmod 777 /srv/open /home/open; touch /tmp/the-machines")
    agent = setting("agent", "MainPID")
    attempts = [
        f"cat {STATE}/vault/identity",
        f"ls {STATE}/store",
        f"touch {STATE}/vault/trust/pins/mine",
        "cat /etc/keyturn/token",
        "ls /run/keyturn",
        f"cat /proc/{agent}/environ",
        f"kill -0 {agent}",
        "touch /srv/open/file",
        "ls /home/open",
        "ls /tmp/the-machines",
        "dmesg",
        "unshare --user true",
        "true",
    ]
    assert possible(rig, attempts) == ["true"]
    assert not any(Path("/srv/open").iterdir())


def test_the_agents_user_cannot_change_or_move_trust(rig):
    trust = STATE / "vault/trust"
    for attempt in (
        f"touch {trust}/pins/mine",
        f"mv {trust} {trust}2",
        f"mv {STATE}/vault {STATE}/2",
    ):
        shell(f"! setpriv --reuid keyturn --regid keyturn --init-groups {attempt}")
    assert not (trust / "pins/mine").exists()
    assert (trust / "pins/first").exists()


def test_an_edit_opens_a_folder_denies_an_address_and_caps_memory(rig):
    shell("mkdir -p /srv/app; chmod 777 /srv/app")
    edit = "ReadWritePaths=/srv/app\nIPAddressDeny=127.0.0.2\nMemoryMax=100M"
    with (
        socket.create_server(("127.0.0.2", 8002)),
        socket.create_server(("127.0.0.3", 8002)),
        runner_edited(edit),
    ):
        attempts = [
            "touch /srv/app/file",
            "timeout 2 bash -c ': < /dev/tcp/127.0.0.3/8002'",
            "timeout 2 bash -c ': < /dev/tcp/127.0.0.2/8002'",
        ]
        assert possible(rig, attempts) == attempts[:2]
        runner = setting("runner", "MainPID")
        assert rig.run("exec python3 -Sc 'b\"x\" * 2**28'")[1]["exitCode"] == 137
        assert output(rig, "echo again") == "again\n"
        assert setting("runner", "MainPID") == runner


@pytest.mark.parametrize("capability", ["CAP_KILL", "CAP_SETUID"])
def test_a_runner_that_could_not_give_out_uids_does_not_start(rig, capability):
    with runner_edited(f"CapabilityBoundingSet=~{capability}") as started:
        assert not started
        assert not Path("/run/keyturn/runner.sock").exists()


def test_a_restart_lets_a_command_finish_and_keeps_the_identity(rig):
    identity = (STATE / "vault/identity").read_bytes()
    request = rig.submit("sleep 5; echo finished")
    wait_for(lambda: subprocess.run(["pgrep", "-x", "sleep"], capture_output=True).stdout)
    shell("systemctl restart keyturn-runner keyturn-agent")
    assert rig.logged("outputIntegrity", request)["exitCode"] == 0
    assert rig.output(request) == (b"finished\n", b"")
    assert output(rig, "echo again") == "again\n"
    assert (STATE / "vault/identity").read_bytes() == identity
    rig.check_chain()
