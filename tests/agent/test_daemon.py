"""The real agent process: its start, its end, and outages."""

import os
import signal
import stat
import sys
from pathlib import Path

import pytest

from tests.support.control_plane import TOKEN
from tests.support.parties import item
from tests.support.processes import keyturn, wait_for


def test_ten_commands_under_a_grant_of_three_give_three_runs_and_a_restart_no_more(rig):
    agent = rig.start(fork=False)
    identity = (rig.vault / "identity").read_bytes()
    assert stat.S_IMODE((rig.vault / "identity").stat().st_mode) == 0o600
    requests = [rig.request(rig.marks.leave()) for _ in range(10)]
    grant = rig.grant(requests[0], maxRuns=3)
    rig.plane.put(*(item(request, grant) for request in requests))

    def verdicts():
        return sorted(filter(None, map(rig.plane.verdict, requests)))

    expected = [("awaiting-approval", ["grant-used-up"])] * 7 + [("awaiting-release", [])] * 3
    wait_for(lambda: verdicts() == expected, "three runs")
    assert agent.stop() == 0

    rig.plane.status = None
    rig.start()
    wait_for(lambda: verdicts() == expected, "the same verdicts")
    assert (rig.marks.count(), len(rig.statements("commandApproval"))) == (3, 3)
    assert (rig.vault / "identity").read_bytes() == identity
    assert len(rig.plane.logs) == 1


def test_two_agents_that_start_together_run_each_command_once_in_one_chain(rig):
    for agent in [rig.launch(), rig.launch()]:
        agent.wait_until_ready()
    requests = [rig.request(rig.marks.leave()) for _ in range(30)]
    grant = rig.grant(requests[0], level="FullyPreApprove")
    rig.plane.put(*(item(request, grant) for request in requests))
    wait_for(lambda: len(rig.statements("outputApproval")) == 30, "every release")
    rig.wait_until_mirrored()
    rig.check_chain()
    assert (rig.marks.count(), len(rig.entries()), len(rig.plane.logs)) == (30, 91, 1)


def test_sigterm_starts_nothing_more_and_lets_a_command_finish(rig):
    agent = rig.start(fork=False)
    running = rig.submit(rig.marks.leave() + rig.marks.gate() + "echo done")
    wait_for(rig.marks.count)
    agent.process.terminate()
    wait_for(lambda: agent.get("/readyz") == (503, "stopping\n"))
    late, marker = rig.submit(rig.marks.leave()), rig.request()
    rig.plane.put(item(marker))
    rig.wait_for_verdict(marker, "awaiting-approval")

    rig.marks.open()
    assert agent.process.wait(40) == 0
    assert (rig.output(running), rig.marks.count()) == ((b"done\n", b""), 1)
    assert not rig.statement("commandApproval", late)
    assert list(rig.plane.logs.values()) == [rig.entries()]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_sigterm_is_obeyed_whichever_thread_the_kernel_gives_it_to(rig):
    agent = rig.start(fork=False)
    _main, second_oldest, *_ = Path(f"/proc/{agent.process.pid}/task").iterdir()
    os.kill(int(second_oldest.name), signal.SIGTERM)
    assert agent.process.wait(40) == 0
    assert agent.events("stopped")


def test_a_command_that_outlasts_the_grace_is_logged_as_interrupted(rig):
    agent = rig.start("--shutdown-grace", "0.1", fork=False)
    request = rig.submit("echo begun\n" + rig.marks.leave() + "sleep 600")
    wait_for(rig.marks.count)
    assert agent.stop() == 0
    assert rig.statement("outputIntegrity", request)["outcome"] == "interrupted"
    assert rig.output(request)[0] == b"begun\n"
    assert list(rig.plane.logs.values()) == [rig.entries()]


def test_after_sigkill_the_command_has_run_once_and_is_logged_as_interrupted(rig):
    agent = rig.start()
    request = rig.submit(rig.marks.leave() + "sleep 600")
    wait_for(lambda: list(rig.store.glob("workers/worker-*")), "a heartbeat")
    agent.kill()
    rig.start()
    integrity = wait_for(lambda: rig.statement("outputIntegrity", request), seconds=60)
    assert (integrity["outcome"], rig.marks.count()) == ("interrupted", 1)


def test_a_result_waits_out_an_outage_of_the_control_plane(rig):
    agent = rig.start()
    request = rig.submit(rig.marks.leave() + rig.marks.gate())
    wait_for(rig.marks.count)
    rig.wait_until_mirrored()
    rig.plane.meddle = lambda call: call.reply(503)
    rig.marks.open()
    rig.logged("outputIntegrity", request)
    wait_for(lambda: "control-plane failed" in agent.get("/readyz")[1])
    wait_for(lambda: agent.metric("keyturn_mirror_backlog_entries") == 1)
    assert agent.get("/healthz")[0] == 200
    assert agent.metric('keyturn_errors_total{dependency="control-plane"}') > 0

    rig.plane.meddle = lambda call: False
    rig.wait_until_mirrored()
    agent.wait_until_ready()


def test_a_replaced_token_file_is_read_after_a_401(rig):
    (token_file := rig.root / "token").write_text(TOKEN + "\n")
    agent = rig.start(KEYTURN_INSTALL_TOKEN="", KEYTURN_INSTALL_TOKEN_FILE=str(token_file))
    rig.plane.token = "the-next-token"
    wait_for(lambda: agent.get("/readyz")[0] == 503)
    token_file.write_text("the-next-token\n")
    assert rig.run("true")[1]["exitCode"] == 0


def test_a_vault_that_is_down_at_the_start_is_waited_for(rig):
    (rig.vault / "identity").mkdir()
    agent = rig.launch()
    wait_for(lambda: agent.get("/readyz") == (503, "start: vault failed\n"))
    assert (agent.get("/healthz")[0], rig.entries()) == (200, [])
    (rig.vault / "identity").rmdir()
    agent.wait_until_ready()


def test_a_broken_log_is_named_and_the_agent_stays_up_unready(rig):
    agent = rig.start()
    request = rig.request(rig.marks.leave())
    rig.entry_paths()[0].with_name("000000000001.json").touch()
    rig.plane.put(item(request, rig.customer.approve(request)))
    rig.wait_for_verdict(request, "store-unavailable")
    assert "000000000001.json" in wait_for(lambda: agent.events("cycle failed"))[0]["error"]
    assert (agent.get("/readyz")[0], agent.get("/healthz")[0], rig.marks.count()) == (503, 200, 0)
    assert agent.metric('keyturn_dependency_up{dependency="log"}') == 0


@pytest.mark.skipif(not Path("/proc/self/cmdline").exists(), reason="needs Linux's /proc")
def test_a_token_given_as_a_flag_leaves_the_process_list(rig):
    flags = ("--install-token", TOKEN, "--workers", "1")
    agent = rig.start(*flags, fork=False, KEYTURN_INSTALL_TOKEN="wrong")
    assert TOKEN.encode() not in Path(f"/proc/{agent.process.pid}/cmdline").read_bytes()


@pytest.mark.parametrize(("name", "value"), [("VAULT", "ssm:/one-slash"), ("LISTEN", None)])
def test_a_bad_setting_stops_the_start_before_anything_is_written(rig, name, value):
    env = rig.env | {f"KEYTURN_{name}": value or f"127.0.0.1:{rig.plane.port}"}
    assert f"KEYTURN_{name}" in keyturn("agent", "run", env=env, status=2).err
    assert not (rig.vault / "identity").exists()
