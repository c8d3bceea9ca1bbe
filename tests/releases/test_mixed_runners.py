"""An agent and a runner of different releases, as when only one container is upgraded."""

from contextlib import ExitStack, closing

import pytest

from keyturn.runner.client.connection import Job, Runner, RunnerUnavailable
from tests.releases.sources import REPOSITORY, unpack
from tests.support.agent import Rig
from tests.support.disks import fill, mounted_tmpfs, public_directory, with_var_tmp
from tests.support.processes import Daemon, wait_for
from tests.support.runners import answers, output

TODAY = REPOSITORY / "src"


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    return unpack("0.1.0", tmp_path_factory.mktemp("source"))


class Pod(ExitStack):
    def __init__(self, root):
        super().__init__()
        self.rig = self.enter_context(closing(Rig(root)))
        self.socket = self.enter_context(public_directory()) / "runner.sock"

    def start_runner(self, source, launcher=()):
        options = {"log_path": self.rig.root / "runner.log", "env": {"PYTHONPATH": str(source)}}
        runner = Daemon("runner", "--socket", self.socket, launcher=launcher, **options)
        self.callback(runner.stop)
        return runner

    def start_agent(self, source):
        return self.rig.start(KEYTURN_RUNNER=str(self.socket), PYTHONPATH=str(source))

    def run(self, body):
        request, integrity = self.rig.run(body)
        return integrity["outcome"], *self.rig.output(request)


@pytest.fixture
def pod(tmp_path):
    with Pod(tmp_path) as pod:
        yield pod


def test_a_runner_that_cannot_obey_a_first_line_runs_nothing_in_its_place(pod, first_release):
    rig = pod.rig
    runner = pod.start_runner(TODAY)
    pod.start_agent(TODAY)
    wait_for(lambda: rig.plane.status.get("features"), "the feature")
    runner.stop()
    pod.start_runner(first_release)
    wait_for(lambda: not rig.plane.status.get("features"), "the feature to go")

    for line in ("#!/bin/bash -e", "#!/usr/bin/env python3"):
        outcome, _, stderr = pod.run(f"{line}\n{rig.marks.leave()}")
        assert (outcome, rig.marks.count()) == ("failedToStart", 0)
        assert b"Upgrade the runner" in stderr
    for line in ("", "#!/bin/sh", "#!/usr/bin/env bash"):
        assert pod.run(f"{line}\nsleep 600 & echo hi") == ("exited", b"hi\n", b"")


def test_a_released_agent_gets_whole_output_and_waits_for_room(pod, first_release):
    rig = pod.rig
    disk = pod.enter_context(mounted_tmpfs(rig.root / "work", "4m"))
    pod.start_runner(TODAY, with_var_tmp(disk))
    agent = pod.start_agent(first_release)
    assert pod.run("exec > >(tee log); echo why") == ("exited", b"why\n", b"")
    assert pod.run("(while sleep 0.01; do echo >&2; done) & echo hi")[:2] == ("exited", b"hi\n")

    fill(disk)
    request = rig.submit(rig.marks.leave())
    wait_for(lambda: agent.get("/readyz")[0] == 503, "the agent to be unready")
    assert (rig.statement("commandApproval", request), rig.marks.count()) == (None, 0)
    (disk / "ballast").unlink()
    assert rig.logged("outputIntegrity", request)["exitCode"] == 0


def test_a_released_runner_is_sent_no_job_with_a_network_list(pod, first_release):
    pod.start_runner(first_release)
    with closing(Runner.at(pod.socket, [])) as runner:
        wait_for(lambda: answers(runner), "the runner")
        assert "too old" in runner.network_problem()
        with pytest.raises(RunnerUnavailable, match="too old to enforce a network list"):
            runner.start(Job(pod.rig.marks.leave().encode(), {}, {}, 60, network=()))
        output(runner, pod.rig.marks.leave())
    assert pod.rig.marks.count() == 1
