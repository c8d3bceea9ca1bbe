"""The broker's limits, its record, its relay, and hosts on which it cannot work."""

import errno
import hashlib
import os
import shutil
import socket
import struct
from pathlib import Path

import pytest

from keyturn.runner.client.connection import RunnerUnavailable
from keyturn.runner.network import broker, record
from keyturn.runner.sandbox import network_filter
from tests.support import namespace
from tests.support.namespace import loopback_only
from tests.support.network_lab import GOOD, Lab, collect, without_seccomp
from tests.support.processes import wait_for
from tests.support.runners import NEITHER, RunnerRig, on, status

LISTED = ("127.0.0.1", 7001)
LIST = ["127.0.0.1:7001"]


@loopback_only
def test_the_record_and_the_lines_are_bounded_printable_and_in_no_log():
    script = rf"""
import socket
def send(address, data):
    with socket.create_connection(address) as connection:
        connection.sendall(data)
        return connection.recv(99)
query = b"id\1\0\0\1" + bytes(6) + b"\x0bsecret\x1b\n\xff.:\4test\0\0\1\0\1"
send(("127.0.0.1", 53), len(query).to_bytes(2) + query)
for junk in (b"CONNECT secret\x1b:1 HTTP/1.1\r\n\r\n", b"secret" * 20000):
    print(send({network_filter.PROXY_ADDRESS}, junk).split()[1].decode())
for port in range(1, 121):
    socket.socket().connect_ex(("127.0.0.1", 8000 + port))
for _ in range(2):
    send({LISTED}, b"last")
"""
    with Lab() as lab:
        lab.listen(LISTED)
        result = lab.run(script, LIST, python=True)
        assert result.out == "400\n400\n", result.err
        assert list(result.refused)[:2] == ["secret?????.test", "127.0.0.1:8001"]
        assert len(result.refused) == record.MOST_DESTINATIONS
        assert (result.allowed, result.ending.connections.omitted) == ({LIST[0]: 2}, 21)
        lines = result.err.splitlines()
        assert len(lines) == record.MOST_LINES + 1
        assert all(line.startswith("keyturn: ") and line.isprintable() for line in lines)
        assert "longer than 65,536 bytes" in lines[2]
        assert "secret" not in f"{result.ending!r}"
        assert len(lab.log.read_text().splitlines()) == 1  # That the runner has started.


@loopback_only
def test_a_dial_that_hangs_holds_up_no_timeout_or_stop_and_the_record_survives():
    script = f"""
        (: <>/dev/tcp/{GOOD}/1); echo $PPID
        exec 4<>/dev/tcp/127.0.0.1/7001; echo here >&4; read <&4
        : <>/dev/tcp/{GOOD}/80
    """
    with Lab() as lab:
        heard = lab.listen(LISTED)
        lab.bound((GOOD, 80)).listen(0)
        lab.enter_context(socket.create_connection((GOOD, 80)))  # Now its queue is full.
        result = lab.run(script, [*LIST, f"{GOOD}:80"], timeout=1)
        assert result.ending.kind == "timedOut"
        assert (list(result.allowed), result.refused) == ([*LIST, f"{GOOD}:80"], {f"{GOOD}:1": 1})
        wait_for(lambda: not status(int(result.out), "State"), "the stuck broker's process to end")

        run = lab.start(f"{script}\nsleep 100", LIST)
        wait_for(lambda: len(heard) == 2, "the command")
        run.stop()
        result = collect(run)
        assert (result.ending.kind, result.allowed) == ("stopped", {LIST[0]: 1})


def descriptors(pid):
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


@loopback_only
def test_sockets_are_capped_and_a_broker_leaves_nothing_behind():
    script = f"""
import os, socket, time
held = []
try:
    while True:
        held.append(socket.socket())
        if len(held) % 2:
            held[-1].connect({LISTED})
except OSError as error:
    print(os.getppid(), len(held), error.strerror)
held.pop().close()
socket.socket()
"""
    with Lab() as lab:
        heard = lab.listen(LISTED)
        supervisor = int(lab.run("echo $PPID", None).out)
        descriptors_at_rest = 6  # The standard three, the control socket and the signals' pipe.
        result = lab.run(script, LIST, python=True)
        assert result.out == f"{supervisor} {broker.MOST_SOCKETS} Too many open files\n"
        assert result.err == "keyturn: refused a socket, because 128 are open already\n"
        wait_for(lambda: len(heard) == 64, "only those that connected to be dialled and closed")
        assert int(lab.run("echo $PPID", None).out) == supervisor
        assert status(supervisor, "Threads") == "1"
        sockets = Path("/proc/net/tcp").read_text().splitlines()[1:]
        assert [line.split()[3] for line in sockets].count("0A") == 1  # Only the test listens.
        if os.geteuid() == 0:  # Nobody else may look.
            wait_for(lambda: descriptors(supervisor) == descriptors_at_rest, "them to be closed")


@loopback_only
def test_calls_that_signals_interrupt_still_connect_once():
    script = f"""
import signal, socket
signal.signal(signal.SIGALRM, lambda *_: None)
signal.siginterrupt(signal.SIGALRM, False)
for number in range(50):
    signal.setitimer(signal.ITIMER_REAL, (1 + number) * 2e-5)
    with socket.socket() as connection:
        connection.connect({LISTED})
        connection.sendall(b"%d" % number)
        assert connection.recv(3) == b"ok\\n"
signal.setitimer(signal.ITIMER_REAL, 0)
"""
    with Lab() as lab:
        heard = lab.listen(LISTED)
        result = lab.run(script, LIST, python=True)
        assert (result.err, result.allowed) == ("", {LIST[0]: 50})
        assert heard == list(map(str, range(50)))


@loopback_only
def test_the_relay_passes_on_every_byte_a_half_close_and_a_reset():
    script = f"""
import hashlib, socket
with socket.create_connection({LISTED}) as connection:
    download = connection.makefile("rb").read(2**23)
    connection.sendall(download)
    connection.shutdown(socket.SHUT_WR)
    print(connection.recv(99).decode())
with socket.create_connection(("127.0.0.1", 7002)) as connection:
    connection.sendall(b".")
    try:
        print(connection.recv(3).decode())
        connection.recv(1)
    except ConnectionResetError:
        print("reset")
socket.create_connection(("127.0.0.1", 7003)).sendall(download[: 2**20])
"""
    data = os.urandom(2**23)

    def digest(connection):
        with connection.makefile("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    def there_and_back(connection):
        connection.sendall(data)
        connection.sendall(digest(connection).encode())

    def reset(connection):
        connection.recv(1)
        connection.sendall(b"cut")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    with Lab() as lab:
        lab.listen(LISTED, there_and_back)
        lab.listen(("127.0.0.1", 7002), reset)
        last_words = lab.listen(("127.0.0.1", 7003), digest)
        result = lab.run(script, [f"127.0.0.1:{port}" for port in (7001, 7002, 7003)], python=True)
        assert result.out.split() == [hashlib.sha256(data).hexdigest(), "cut", "reset"]
        assert wait_for(lambda: last_words, "them") == [hashlib.sha256(data[: 2**20]).hexdigest()]


@loopback_only
def test_the_broker_holds_no_stream_open_and_dials_with_the_commands_uid():
    script = """
        exec 3<>/dev/tcp/127.0.0.1/7001; read <&3; echo $UID
        exec &>/dev/null; : | sleep 60 &
    """
    owners = []

    def note_owner(connection):
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
        owners.extend(row[7] for row in rows if row[2].endswith(f":{7001:04X}"))
        connection.sendall(b"\n")

    with Lab() as lab:
        lab.listen(LISTED, note_owner)
        result = lab.run(script, LIST)
        assert (result.out.split(), result.ending.truncated) == (owners, False)


@loopback_only
def test_a_socket_can_try_again_after_a_failure_unless_its_process_cannot_be_read():
    script = f"""
import ctypes, socket
connection = socket.socket()
print(connection.connect_ex(("127.0.0.1", 7002)), connection.connect_ex({LISTED}))
ctypes.CDLL(None).prctl(4, ctypes.c_ulong(0))  # PR_SET_DUMPABLE
print(socket.socket().connect_ex({LISTED}))
"""
    with Lab() as lab:
        lab.listen(LISTED)
        result = lab.run(script, [*LIST, "127.0.0.1:7002"], python=True)
        assert result.out.split() == [str(errno.ECONNREFUSED), "0", str(errno.EACCES)]
        assert result.err == "keyturn: refused a program that lets nobody read where it connects\n"
        assert result.allowed == {"127.0.0.1:7002": 1, LIST[0]: 1}


def assert_nothing_runs(lab, *words):
    problem = lab.runner.network_problem()
    assert all(word in problem for word in words), problem
    with pytest.raises(RunnerUnavailable, match="cannot enforce a network list, because"):
        lab.start("true", [])
    assert lab.run("echo runs", None).out == "runs\n"


@loopback_only
def test_without_seccomp_notification_no_job_with_a_list_runs():
    with Lab() as lab:
        runner = lab.start_runner(without_seccomp())
        assert_nothing_runs(lab, "system calls", "function not implemented", "gVisor")
        with pytest.MonkeyPatch.context() as patch:  # Even if an agent did send one.
            patch.setattr("keyturn.runner.client.connection._network_problem", lambda _: None)
            result = lab.run("echo ran", [])
        assert (result.ending.kind, result.out) == ("failedToStart", "")
        assert runner.describe()


@loopback_only
def test_without_loopback_no_job_with_a_list_runs():
    with Lab() as lab:
        namespace.set_loopback(up=False)
        assert_nothing_runs(lab, "check that loopback is up")


@on(NEITHER)
@loopback_only
def test_a_runner_that_confines_nothing_enforces_no_list(host, public_source):
    with Lab() as lab, RunnerRig(lab.path, public_source) as rig:
        lab.use(rig.child(host))
        assert_nothing_runs(lab, "from the agent and from each other")


@on(NEITHER)
@loopback_only
def test_a_runner_whose_commands_could_rewrite_it_enforces_no_list(host, public_source):
    with Lab() as lab:
        own_source = shutil.copytree(public_source, lab.path / "source")
        os.chown(own_source, host.uid, host.uid)
        with RunnerRig(lab.path, str(own_source)) as rig:
            rig.serve(host)
            lab.use(rig.connect())
            assert_nothing_runs(lab, "rewrite the runner's own code")


@loopback_only
def test_a_job_that_cannot_start_says_why():
    with Lab() as lab:
        assert lab.runner.network_problem() is None
        result = lab.run("echo ran", ["secret"])
        assert (result.ending.kind, result.out) == ("failedToStart", "")
        assert "network list cannot be read" in result.ending.reason
        assert "secret" not in result.ending.reason
        result = lab.run("echo ran", [], python=True, env={"A": "a" * 2**18})
        assert (result.ending.kind, result.out) == ("failedToStart", "")
        assert "too long" in result.ending.reason
