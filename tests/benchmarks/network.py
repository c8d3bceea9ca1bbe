"""What a network list costs: for each command, for each connection, and in a download."""

import subprocess
import sys
from contextlib import closing
from pathlib import Path

from keyturn.runner.client.connection import Runner
from tests.benchmarks.measure import interleaved, report, timed
from tests.support import namespace
from tests.support.loopback import private_tls
from tests.support.network_lab import GOOD, Lab, read_head, web

LIST = ["good.test:80", "good.test:443", f"{GOOD}:81"]
SIZE = 2**30
CONNECTIONS = 200


def main(root, _cleanup):
    """In a process of its own, since there is no way back out of the namespace."""
    subprocess.run([sys.executable, "-m", __name__, root], check=True)


def download(tls=None):
    block = bytes(2**20)

    def serve(plain):
        with tls.wrap_socket(plain, server_side=True) if tls else plain as connection:
            read_head(connection)
            connection.sendall(f"HTTP/1.1 200 OK\r\nContent-Length: {SIZE}\r\n\r\n".encode())
            for _ in range(SIZE // len(block)):
                connection.sendall(block)

    return serve


def compare(lab, rounds, body):
    """Median milliseconds, from handing the job to the runner until nothing of it is left."""

    def run(network):
        result = lab.run(body, network)
        assert (result.ending.exit_code, result.err) == (0, ""), result

    return interleaved(rounds, free=lambda: timed(run, None), listed=lambda: timed(run, LIST))


def first_command(lab, network):
    with closing(Runner.child([], quiet=True)) as runner:
        lab.use(runner)
        return timed(lab.run, "true", network)


def measure(root):
    namespace.enter_namespace()
    with Lab() as lab:
        lab.listen((GOOD, 80), download())
        lab.listen((GOOD, 443), download(private_tls(root)))
        lab.listen((GOOD, 81), web())

        times = compare(lab, 200, "true")
        added = times["listed"] - times["free"]
        figure = f"{times['free']:.1f} ms with no list, and {added:.1f} ms more with one"
        report("`true`", figure, "at most 8 ms more", added <= 8)

        times = compare(lab, 5, f"curl -s --noproxy '*' 'http://{GOOD}:81/[1-{CONNECTIONS}]'")
        each = (times["listed"] - times["free"] - added) / CONNECTIONS
        report("Each connection", f"{each:.2f} ms more")

        for url in ("https://good.test", "http://good.test"):
            times = compare(lab, 5, f"curl -sSk -o /dev/null {url}")
            free, listed = (SIZE / 1000 / times[way] for way in ("free", "listed"))
            figure = f"{free:,.0f} MB/s with no list, {listed:,.0f} with one: {listed / free:.2f}"
            report(f"1 GiB from {url}", figure, "at least half", listed >= free / 2)

        times = interleaved(
            15, free=lambda: first_command(lab, None), listed=lambda: first_command(lab, LIST)
        )
        added = times["listed"] - times["free"]
        figure = f"{added:.1f} ms more, as it loads the broker's code"
        report("A new supervisor's first `true`", figure, "at most 8 ms more", added <= 8)


if __name__ == "__main__":
    measure(Path(sys.argv[1]))
