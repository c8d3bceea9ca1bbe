"""The agent's real parts in this process, stepped by hand on virtual time.

The vault and store are real directories behind a wrapper that can fail any call. The runner only
records its jobs: tests/agent/test_running.py has real commands.
"""

import json
import threading
from datetime import timedelta

from keyturn.agent.controls import Controls
from keyturn.agent.identity import load_or_mint
from keyturn.agent.observe.health import Health
from keyturn.agent.settings import load_settings
from keyturn.agent.uplink.control_plane import read_reply
from keyturn.agent.wiring import Outside, assemble
from keyturn.runner.client.connection import Confinement, Ending, RunnerUnavailable
from keyturn.store import open_store
from keyturn.vault import open_vault
from tests.support import parties
from tests.support.control_plane import Ledger
from tests.support.processes import wait_for
from tests.support.site import Site


class VirtualClock:
    def __init__(self):
        self.wall, self.elapsed = parties.now(), 0.0

    def now(self):
        return self.wall.replace(microsecond=0)

    def monotonic(self):
        return self.elapsed

    def advance(self, seconds):
        self.wall += timedelta(seconds=seconds)
        self.elapsed += seconds


class Meddled:
    """Passes each call on, unless `instead[method](real_method, *arguments)` takes it."""

    def __init__(self, real):
        self.real, self.instead = real, {}

    def __getattr__(self, name):
        member = getattr(self.real, name)
        if name not in self.instead:
            return member
        return lambda *arguments: self.instead[name](member, *arguments)

    def fail(self, error, *methods):
        def failing(*_):
            raise error

        self.instead |= dict.fromkeys(methods, failing)

    def once(self, method, action):
        def first_time(real, *arguments):
            del self.instead[method]
            return action(real, *arguments)

        self.instead[method] = first_time


class RecordingRunner:
    """A job prints its body and exits 0. One whose body is `wait` runs until `finish` or a stop."""

    def __init__(self):
        self.jobs, self.waiting, self.up = [], [], True
        self.why_no_list, self.connections = None, None

    def describe(self):
        if not self.up:
            raise RunnerUnavailable("the runner is away.")
        return Confinement(own_uid=True, landlock=True, slots=None)

    def work_space(self):
        return None

    def obeys_interpreter_line(self):
        return True

    def network_problem(self):
        return self.why_no_list

    def start(self, job):
        self.jobs.append(job)
        return _Run(job.body, self.waiting, self.connections)

    def finish(self):
        for run in list(self.waiting):
            run.end(Ending("exited", 0))


class _Run:
    def __init__(self, body, waiting, connections):
        self._body, self._waiting = body, waiting
        self._ending, self._ended = Ending("exited", 0, connections=connections), threading.Event()

    def collect(self, stdout, stderr):
        stdout(self._body)
        if self._body == b"wait":
            self._waiting.append(self)
            self._ended.wait(140)
        return self._ending

    def stop(self):
        self.end(Ending("stopped", 143))

    def end(self, ending):
        self._ending = ending
        if self in self._waiting:
            self._waiting.remove(self)
        self._ended.set()


class DirectLine:
    """The agent's calls, made straight to a Ledger."""

    def __init__(self, ledger):
        self._ledger = ledger

    def poll(self, poll):
        reply = self._ledger.poll(json.loads(poll.to_json()), hold=False)
        return read_reply(json.dumps(reply).encode())

    def push(self, push):
        return self._ledger.push(json.loads(push.to_json()))["next"]

    def put_blob(self, blob, chunks):
        self._ledger.blobs[blob.key] = b"".join(chunks)


class Worker:
    """One agent process's worth of state."""

    def __init__(self, lab, **flags):
        given = {"control_plane": "http://127.0.0.1:9", "install_id": parties.INSTALL}
        settings = load_settings(given | {"install_token": "token"} | flags)
        self.vault = Meddled(open_vault(lab.vault.as_uri()))
        self.store = Meddled(open_store(lab.store.as_uri()))
        self.line = Meddled(DirectLine(lab.plane))
        self.runner, self.controls = RecordingRunner(), Controls()
        self.health = Health(self.controls.stopping)
        outside = Outside(self.vault, self.store, self.line, self.runner, lab.clock)
        identity = load_or_mint(self.vault)
        self.parts = assemble(settings, identity, outside, self.health, self.controls)
        self.log, self.pool = self.parts.log, self.parts.pool

    def poll(self):
        return self.parts.poller.poll(self.parts.findings.status())

    def cycle(self):
        try:
            self.parts.cycle.run()
        finally:
            self.let_runs_end()

    def let_runs_end(self):
        wait_for(lambda: len(self.pool.running()) == len(self.runner.waiting), "runs to end")

    def mirror(self):
        while self.parts.mirror.backlog():
            self.parts.mirror.push()

    def hand_over(self):
        while progress := self.parts.handover.claim():
            self.parts.handover.send(progress)

    def settle(self):
        """Poll, decide and mirror until nothing more happens."""
        if not self.log.history.head:
            self.cycle()
        while True:
            news, length = self.poll(), self.log.history.length
            self.controls.wake.clear()
            self.cycle()
            self.mirror()
            self.hand_over()
            more = self.controls.wake.is_set() or self.pool.results()
            if not (news or more or self.log.history.length > length):
                self.poll()
                return self


class Lab(Site):
    def __init__(self, root):
        super().__init__(root)
        self.plane, self.clock, self.workers = Ledger(), VirtualClock(), []

    def worker(self, **flags):
        self.workers.append(Worker(self, **flags))
        return self.workers[-1]

    def submit(self, body="echo hi\n", **fields):
        request = self.request(body, **fields)
        self.plane.put(parties.item(request, self.customer.approve(request)))
        return request

    def runs(self):
        return sum(len(worker.runner.jobs) for worker in self.workers)

    def close(self):
        for worker in self.workers:
            worker.runner.finish()
            worker.let_runs_end()
            assert not worker.health.why_unhealthy()
