"""What one agent process sees of the world. Each call takes time, and in a storm may go wrong."""

import json
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from functools import partial
from types import SimpleNamespace

from keyturn.agent.uplink.control_plane import read_reply
from keyturn.errors import Unavailable
from keyturn.runner.client.connection import Confinement, Ending, RunnerUnavailable
from keyturn.store import Missing, NotWritten, StoreUnavailable
from keyturn.vault import VaultUnavailable
from tests.simulation import disk
from tests.simulation.backlog import ROUTINE
from tests.simulation.kernel import Event, Process
from tests.simulation.readings import PINS, Reading

COMMANDS_AT_ONCE = 2


def judging_seconds(consents):
    """Return the time that it takes to judge one command.

    This is far more than the real cost, so that hundreds of commands weigh like thousands.
    """
    return 0.01 + 0.001 * consents


class Host(Process):
    """One agent process."""

    def __init__(self, world):
        self.world, self.skew = world, 0
        self.commands_running = 0

    def now(self):
        return self.world.now() + timedelta(seconds=self.skew)

    def monotonic(self):
        return self.world.kernel.time

    def call(self, service, effect, error, *, durable=False, certain=None):
        """`certain` is the error for a write that is known not to have happened."""
        world = self.world
        world.delay()
        if service in world.outages or world.happens(f"{service}: request lost"):
            raise (certain if certain and world.random.random() < 0.5 else error)("lost")
        if durable and world.happens(f"{service}: crash before a write"):
            self.crash()
        # Only a write over a network can land late, and a store that fills is a local disk.
        is_local = service == "store" and world.scenario.small_disk
        if durable and not is_local and world.happens(f"{service}: write lands late"):
            world.later(effect)
            raise error("timed out")
        result = effect()
        if durable and world.happens(f"{service}: crash after a write"):
            self.crash()
        world.delay()
        if world.happens(f"{service}: reply lost"):
            raise error("no reply")
        return result

    def crash(self):
        self.alive = False
        self.world.kernel.sleep(0)


class Store:
    address, bucket = "sim://store", "local"

    def __init__(self, host):
        self._host, self._world, self._objects = host, host.world, host.world.objects

    def key(self, name):
        return name

    def disk_space(self):
        self._world.oracle.on_disk_read(self._host, self._world.disk.free)
        return self._world.disk.free, disk.TOTAL

    def link(self, name):
        return None

    def read(self, name, limit):
        return self._call(lambda: self._objects.get(name))

    def stream(self, name):
        if (data := self.read(name, None)) is None:
            raise Missing(name)
        yield data

    def create(self, name, data):
        self._world.oracle.before_create(self._host, data)
        return self._write(name, data, self._take, certain=NotWritten)

    def write(self, name, data):
        self._write(name, data, self._world.put)

    def upload(self, name):
        chunks = []
        return SimpleNamespace(
            write=chunks.append,
            commit=lambda: self.write(name, b"".join(chunks)),
            close=chunks.clear,
        )

    def names(self, folder, after=""):
        return self._call(lambda: [n for n in self._objects if n.startswith(folder) and n > after])

    def older(self, folder, time):
        return self._call(list)

    def delete(self, name):
        self._call(lambda: self._world.put(name, None), durable=True)

    def _write(self, name, data, keep, **how):
        """Write through a temporary file, which takes its room at once."""
        world = self._world
        world.disk.before_write()
        if len(data) > world.disk.free:
            world.seen["disk: write refused"] += 1
            world.oracle.on_disk_full(name)
            world.delay()
            raise NotWritten("no space left")
        with ExitStack() as temporary_file:
            world.disk.note_growth(len(data))
            temporary_file.callback(world.disk.note_growth, -len(data))

            def rename():
                temporary_file.close()
                return keep(name, data)

            return self._call(rename, durable=True, **how)

    def _take(self, name, data):
        if free := name not in self._objects:
            self._world.put(name, data)
        return free

    def _call(self, effect, **how):
        return self._host.call("store", effect, StoreUnavailable, **how)


class Vault:
    """Like SSM, it lists and fetches a few entries in each call."""

    address = "sim://vault"

    def __init__(self, host):
        self._host, self._world = host, host.world
        self.entries_per_call = host.world.scenario.entries_per_call

    def read_identity(self):
        stale = self._world.happens("vault: stale")
        return self._call(lambda: None if stale else self._world.identity)

    def create_identity(self, value):
        def create():
            self._world.identity = self._world.identity or value

        self._call(create, durable=True)

    def read_trust_if_short(self):
        if self._world.vault_is_long():
            return self._call(lambda: None)
        return self._read(lambda trust: Reading(trust, None))

    def read_entries(self, wanted):
        # Sorted, since the agent's order is that of a set, and a seed must replay exactly.
        wanted = sorted(wanted)
        found = {}
        for first in range(0, len(wanted), self.entries_per_call):
            batch = wanted[first : first + self.entries_per_call]
            found |= self._read(partial(_look_up, batch))
        return found

    def list_trust(self, folder):
        after = ""
        while True:
            page = self._read(partial(self._page, folder, after))
            yield page
            if len(page) < self.entries_per_call:
                return
            after = max(page)

    def _page(self, folder, after, trust):
        listed = sorted(name for name in trust if name.startswith(folder) and name > after)
        page = _look_up(listed[: self.entries_per_call], trust)
        # There are never more pins than fit on one page.
        return replace(page, names=frozenset([PINS])) if folder == PINS else page

    def _read(self, select):
        kernel, versions = self._world.kernel, self._world.customer.versions
        began = kernel.steps, kernel.time
        stale = len(versions) > 1 and self._world.happens("vault: stale")
        reading = self._call(lambda: select(versions[-2 if stale else -1]))
        self._world.oracle.readings[self._host].note(reading, *began)
        return dict(reading.entries)

    def _call(self, effect, **how):
        return self._host.call("vault", effect, VaultUnavailable, **how)


def _look_up(names, trust):
    return Reading({name: trust[name] for name in names if name in trust}, frozenset(names))


class Runner:
    def __init__(self, host):
        self._host, self._world = host, host.world

    def describe(self):
        if "runner" in self._world.outages:
            raise RunnerUnavailable("away")
        return Confinement(own_uid=True, landlock=True, slots=None)

    def work_space(self):
        return None

    def network_problem(self):
        return None

    def obeys_interpreter_line(self):
        return True

    def start(self, job):
        self.describe()
        return _Run(self._host, job, self._world.oracle.on_start(self._host, job))


class _Run:
    def __init__(self, host, job, secret):
        self._host, self._world, self._secret = host, host.world, secret
        self._is_routine = job.body.decode() == ROUTINE["body"]
        self._stopped = Event(host.world.kernel)
        self.stop = self._stopped.set

    def collect(self, stdout, stderr):
        choose = self._world.random.choice
        stdout(self._secret)
        if self._world.disk.is_small:
            stdout(bytes(choose([0, 300, 600, 1000]) * disk.KIB))
        self._host.commands_running += 1
        stopped = self._stopped.wait(0 if self._is_routine else choose([0, 0, 0.1, 2, 8, 30]))
        self._host.commands_running -= 1
        if stopped:
            return Ending("stopped", 143)
        return Ending("lost", -1) if self._world.happens("runner: lost") else Ending("exited", 0)


class Line:
    """The agent's calls to the control plane, as JSON."""

    def __init__(self, host):
        self._host, self._world, self._vendor = host, host.world, host.world.vendor
        self._last_reply = None

    def poll(self, poll):
        body = self._sent(poll)
        if self._last_reply:
            self._world.oracle.on_poll(self._host, self._last_reply)
        reply = self._last_reply = self._call(lambda: self._vendor.poll(body))
        # The items are plain JSON values already, and a backlog's would be megabytes of text.
        items = reply["commands"]
        parsed = read_reply(json.dumps(reply | {"commands": [0] * len(items)}).encode())
        return replace(parsed, items=items)

    def push(self, push):
        body = self._sent(push)
        self._world.oracle.on_push(body["entries"])
        return self._call(lambda: self._vendor.push(body), durable=True)

    def put_blob(self, blob, chunks):
        self._world.oracle.on_blob(self._host, blob.key)
        data = b"".join(chunks)
        self._call(lambda: self._vendor.put_blob(blob.key, data), durable=True)

    def _sent(self, message):
        self._world.oracle.on_message(data := message.to_json())
        return json.loads(data)

    def _call(self, effect, **how):
        return self._host.call("control plane", effect, Unavailable, **how)
