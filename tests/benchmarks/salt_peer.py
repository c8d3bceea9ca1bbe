"""Run by Salt's own Python, in a network namespace that has only loopback.

It starts a master and a minion. For each line `JOBS IN_FLIGHT` on its input, it runs that many of
`cmd.run true` through warm clients, and prints the milliseconds that they took.
"""

import fcntl
import json
import socket
import struct
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SIOCSIFFLAGS, UP_AND_LOOPBACK = 0x8914, 0x9
OFF = ("ipv6", "discovery", "enable_fqdns_grains", "enable_gpu_grains", "metadata_server_grains")


def start(root):
    assert [name for _, name in socket.if_nameindex() if name.startswith("e")] == []
    with socket.socket() as control:
        fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", UP_AND_LOOPBACK))
    shared = dict.fromkeys(OFF, False) | {"root_dir": str(root), "log_level": "quiet"}
    own = {
        "master": {"interface": "127.0.0.1", "auto_accept": True},
        "minion": {"master": "127.0.0.1", "id": "peer", "acceptance_wait_time": 1},
    }
    for name, settings in own.items():
        (root / name).write_text(json.dumps(shared | settings))
        program = Path(sys.executable).with_name(f"salt-{name}")
        subprocess.Popen([program, "-c", root], stdin=subprocess.DEVNULL, stdout=sys.stderr)


def warm_client(root):
    import salt.client
    import salt.exceptions

    for _ in range(120):
        try:
            client = salt.client.LocalClient(c_path=str(root / "master"))
            if client.cmd("peer", "cmd.run", ["true"], timeout=2) == {"peer": ""}:
                return client
        except salt.exceptions.SaltException:
            pass
        time.sleep(1)
    raise SystemExit("the minion never answered")


def run_jobs(client, count):
    for _ in range(count):
        assert client.cmd("peer", "cmd.run", ["true"]) == {"peer": ""}


def main(root):
    answers, sys.stdout = sys.stdout, sys.stderr
    start(root)
    threads = [ThreadPoolExecutor(1) for _ in range(4)]
    clients = [thread.submit(warm_client, root).result() for thread in threads]
    for line in sys.stdin:
        jobs, in_flight = map(int, line.split())
        began = time.perf_counter()
        pairs = list(zip(threads, clients, strict=True))[:in_flight]
        for done in [
            thread.submit(run_jobs, client, jobs // in_flight) for thread, client in pairs
        ]:
            done.result()
        print(1000 * (time.perf_counter() - began), file=answers, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
