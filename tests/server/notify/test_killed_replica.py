"""Two replicas as processes, on one PostgreSQL."""

import asyncio
import os
import signal
from contextlib import ExitStack, closing

from standardwebhooks import Webhook

from keyturn.server.db.database import Database
from keyturn.server.fleet import access_tokens
from tests.support.processes import Server
from tests.support.receiver import HANG
from tests.support.server import Install, Remote
from tests.support.targets import Targets


def test_each_event_arrives_with_one_id_though_its_replica_is_killed(postgres, receiver, tmp_path):
    env = {"KEYTURN_DATABASE": postgres.create(), "KEYTURN_NOTIFY_ALLOW": "127.0.0.1"}
    with closing(Database(env["KEYTURN_DATABASE"])) as database:
        token = asyncio.run(database.write(access_tokens.issue, "vendor", "on-call"))
    with ExitStack() as cleanup:
        servers = [Server(tmp_path / name, env) for name in ("doomed", "survivor")]
        for server in servers:
            cleanup.callback(server.kill)
        doomed, survivor = (Remote(server.url, token) for server in servers)
        for remote in (doomed, survivor):
            cleanup.enter_context(remote.http)
        site = Install(doomed)
        target = Targets(survivor).add(receiver.url, withLink=True, **site.names)

        # With the survivor held still, it is the other that takes the lease.
        os.kill(servers[1].process.pid, signal.SIGSTOP)
        receiver.answer = lambda call: HANG if len(receiver.calls) == 2 else 200
        requests = [site.create() for _ in range(4)]
        in_flight = receiver.wait(3)[2]
        servers[0].kill()
        os.kill(servers[1].process.pid, signal.SIGCONT)
        site.plane = survivor
        requests.append(site.create())
        Targets(survivor).drain()

        told = [
            Webhook(target["secret"]).verify(call.body, call.headers) for call in receiver.calls
        ]
        accepted = [call for call in receiver.calls if call.status == 200]
        asked = {request["cmdId"] for request in requests}
        assert {call.json["data"]["cmdId"] for call in accepted} == asked
        pairs = {(call.id, call.json["data"]["cmdId"]) for call in receiver.calls}
        assert len(pairs) == len({call.id for call in receiver.calls}) == len(requests)
        assert in_flight.id in [call.id for call in accepted]
        for event in told:
            assert survivor.http.get(event["data"]["link"] + "/command").status_code == 200
        for secret in ("sesame", "ktl_", "whsec_"):
            assert secret not in servers[0].log() + servers[1].log()
