"""One replica holds a fleet of polling installs: `python -m tests.benchmarks.fleet`.

Each install polls as an agent does, with a status and a wait of 5 s. Commands go to installs
chosen at random, and the time runs from just before the submit until a poll's reply holds it.
"""

import argparse
import asyncio
import gc
import json
import os
import random
import resource
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

from keyturn.server.run import allow_many_connections
from tests.benchmarks.measure import noting_steal
from tests.support.parties import Appliance, Customer
from tests.support.postgres import Postgres
from tests.support.processes import Daemon, free_port, keyturn, wait_for
from tests.support.server import status

WAIT_SECONDS = 5
SUBMITS_A_SECOND = 20
STATUS = status([Customer()])


class Line:
    """One connection. httpx would cost the machine more than the server does."""

    def __init__(self, port, token):
        self._port, self._token, self._streams = port, token, None

    async def post(self, path, body):
        self._streams = self._streams or await asyncio.open_connection("127.0.0.1", self._port)
        (reader, writer), data = self._streams, json.dumps(body)
        head = f"Host: bench\r\nAuthorization: Bearer {self._token}\r\nContent-Length: {len(data)}"
        writer.write(f"POST /v1{path} HTTP/1.1\r\n{head}\r\n\r\n{data}".encode())
        reply = await reader.readuntil(b"\r\n\r\n")
        length = int(reply.partition(b"content-length:")[2].partition(b"\r")[0])
        answer = json.loads(await reader.readexactly(length))
        assert reply.startswith(b"HTTP/1.1 20"), answer
        return answer

    def close(self):
        if self._streams:
            self._streams[1].close()


class Fleet:
    def __init__(self, port, token):
        self._port, self._token = port, token
        self._pollers, self._delivered = [], {}
        self.polls = 0

    async def grow(self, size):
        vendor = Line(self._port, self._token)
        for number in range(len(self._pollers), size):
            created = await vendor.post("/installs", _names(number))
            self._pollers.append(asyncio.create_task(self._poll_for_ever(created)))
        vendor.close()
        # Each begins within one wait, at its own moment.
        await asyncio.sleep(WAIT_SECONDS + 1)

    async def submit_for(self, seconds):
        """The delays. Submits keep to their pace however slow the server is."""
        submits = []
        for _ in range(seconds * SUBMITS_A_SECOND):
            submits.append(asyncio.create_task(self._submit()))
            await asyncio.sleep(1 / SUBMITS_A_SECOND)
        delays = await asyncio.wait_for(asyncio.gather(*submits), 60)
        for poller in filter(asyncio.Task.done, self._pollers):
            poller.result()
        return delays

    async def ask_all(self, name):
        """The seconds until the vendor has its reply, and until every install has the command."""
        vendor, began = Line(self._port, self._token), time.perf_counter()
        customers = [_names(number)["customerName"] for number in range(len(self._pollers))]
        order = {"appName": "fleet", "customerNames": customers, "name": name, "command": "true"}
        asked = await vendor.post("/fan-outs", order)
        answered = time.perf_counter()
        vendor.close()
        assert len(asked["commands"]) == len(customers), asked["failed"][:1]
        deliveries = [self._delivery(command["cmdId"]) for command in asked["commands"]]
        return answered - began, max(
            await asyncio.wait_for(asyncio.gather(*deliveries), 90)
        ) - began

    async def _submit(self):
        vendor, began = Line(self._port, self._token), time.perf_counter()
        order = _names(random.randrange(len(self._pollers))) | {"command": "true"}
        created = await vendor.post("/commands", order)
        vendor.close()
        return await self._delivery(created["cmdId"]) - began

    def _delivery(self, cmd_id):
        return self._delivered.setdefault(cmd_id, asyncio.Future())

    async def _poll_for_ever(self, install):
        line, path = Line(self._port, install["installToken"]), f"/installs/{install['installId']}"
        appliance = Appliance(install["installId"])
        poll = {"applianceId": appliance.id, "cursor": 0, "wait": WAIT_SECONDS, "status": STATUS}
        try:
            await line.post(f"{path}/log", {**poll, "entries": appliance.entries})
            await asyncio.sleep(random.uniform(0, WAIT_SECONDS))
            while True:
                reply = await line.post(f"{path}/poll", poll)
                poll["cursor"] = reply["cursor"]
                self.polls += 1
                for item in reply["commands"]:
                    self._delivery(item["cmdId"]).set_result(time.perf_counter())
        finally:
            line.close()


def _names(number):
    return {"appName": "fleet", "customerName": f"customer-{number}"}


def _cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _resident_mib(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


async def _report(database, fleet, pid, options):
    for size in options.installs:
        await fleet.grow(size)
        began, cpu, polls = time.perf_counter(), _cpu_seconds(pid), fleet.polls
        delays = await fleet.submit_for(options.seconds)
        elapsed = time.perf_counter() - began
        cuts = statistics.quantiles(delays, n=100, method="inclusive")
        print(
            f"{database:10} {size:5} installs: p50 {cuts[49] * 1000:.0f} ms, "
            f"p99 {cuts[98] * 1000:.0f} ms of {len(delays)} commands; "
            f"{(fleet.polls - polls) / elapsed:.0f} polls a second; "
            f"server {_resident_mib(pid):.0f} MiB, "
            f"{(_cpu_seconds(pid) - cpu) / elapsed:.0%} of a core",
            flush=True,
        )


def start_server(database, stack):
    """A control plane on a new database. Returns its `pid`, `port`, `token` and `database_url`."""
    folder, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_port()
    url = f"sqlite:///{folder}/server.db"
    if database == "postgresql":
        url = stack.enter_context(Postgres(fsync=True)).create()
    env = {"KEYTURN_DATABASE": url, "KEYTURN_BLOBS": str(folder / "blobs")}
    token = keyturn("server", "token", env=env).out.strip()
    flags = ("--listen", f"127.0.0.1:{port}")
    server = Daemon("server", "run", *flags, log_path=folder / "log", env=env)
    stack.callback(server.stop)
    wait_for(lambda: "listening" in server.log(), "the server")
    return SimpleNamespace(pid=server.process.pid, port=port, token=token, database_url=url)


def measure(database, options):
    with ExitStack() as stack:
        server = start_server(database, stack)
        asyncio.run(_report(database, Fleet(server.port, server.token), server.pid, options))


def main():
    gc.disable()  # This process's own pauses are not the server's.
    databases = ["postgresql", "sqlite"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--databases", nargs="+", choices=databases, default=databases)
    parser.add_argument("--installs", nargs="+", type=int, default=[100, 1000])
    parser.add_argument("--seconds", type=int, default=30, help="of submits, for each size")
    options = parser.parse_args()
    allow_many_connections()
    for database in options.databases:
        with noting_steal(database):
            measure(database, options)


if __name__ == "__main__":
    main()
