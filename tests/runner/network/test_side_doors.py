"""Ways round the list. Each test first shows that its script gets through with no list."""

import json
import os
import signal
import socket
from contextlib import suppress
from pathlib import Path

from tests.support.namespace import loopback_only
from tests.support.network_lab import Lab, collect
from tests.support.processes import program, wait_for
from tests.support.runners import CONFINING, HOSTS, RunnerRig, is_dead, on, parent

LISTED, UNLISTED = ("127.0.0.1", 7001), ("127.0.0.1", 7002)
LIST = ["127.0.0.1:7001"]
SAY = "say() { (exec 3<>/dev/tcp/127.0.0.1/$1 && echo $2 >&3 && read <&3); }\n"
ONLY_THE_STACKS_SIX = "--bounding-set=-all,+chown,+dac_override,+fowner,+kill,+setgid,+setuid"
# Some kernels, and Docker's profile, shut these by themselves.
NOT_EVERYWHERE = {"mptcp", "io_uring", "call_of_32_bits", "pidfd_getfd", "request_key"}


def datagrams(*servers):
    found = []
    for server in servers:
        with suppress(BlockingIOError):
            while True:
                found.append(server.recv(100, socket.MSG_DONTWAIT).decode())
    return found


def give_a_connection(connection):
    with socket.create_connection(UNLISTED) as given:
        socket.send_fds(connection, [b"."], [given.fileno()])


@loopback_only
def test_each_other_kind_of_socket_and_call_is_shut():
    with Lab() as lab:
        env = {name: str(lab.path / name) for name in ("STREAM", "DATAGRAM", "GIVER")}
        lab.listen(LISTED)
        lab.listen(env["GIVER"], give_a_connection)
        streams = [lab.listen(each) for each in (UNLISTED, ("::1", 7001), env["STREAM"])]
        others = [lab.bound(each, socket.SOCK_DGRAM) for each in (UNLISTED, env["DATAGRAM"])]

        def attempt(network):
            script = Path(__file__).with_name("doors.py").read_text()
            result = lab.run(script, network, python=True, env=env)
            assert result.ending.exit_code == 0, result.err
            heard = {*datagrams(*others), *(line for stream in streams for line in stream)}
            for stream in streams:
                stream.clear()
            return *json.loads(result.out), heard

        sent, called, heard = attempt(None)
        assert heard >= sent.keys() - NOT_EVERYWHERE, sent
        assert {name for name in called if called[name] != "done"} <= NOT_EVERYWHERE, called
        print(
            "Shut here even with no list:", [n for n, o in (sent | called).items() if o != "done"]
        )

        sent, called, heard = attempt(LIST)
        assert heard == set()
        assert {name: how for name, how in (sent | called).items() if how != "EACCES"} == {
            "disconnect_and_connect_again": "EISCONN",
            "io_uring": "ENOSYS",
            "call_of_32_bits": "ENOSYS",
        }


@loopback_only
def test_a_send_with_an_address_and_a_passed_socket_stay_where_they_were_connected():
    script = f"""
import os, socket
here, there = socket.socketpair()
socket.send_fds(here, [b"."], [(made := socket.socket()).fileno()])
passed = socket.socket(fileno=socket.recv_fds(there, 1, 1)[1][0])
print(passed.connect_ex({UNLISTED}), passed.connect_ex({LISTED}))
passed.sendto(b"stream", {UNLISTED})
passed.recv(3)
one, other = socket.socketpair(type=socket.SOCK_SEQPACKET)
one.sendto(b"packet", os.environ["DATAGRAM"])
print(other.recv(9).decode())
"""
    with Lab() as lab:
        listed, unlisted = lab.listen(LISTED), lab.listen(UNLISTED)
        path = str(lab.path / "log")
        log = lab.bound(path, socket.SOCK_DGRAM)
        result = lab.run(script, LIST, python=True, env={"DATAGRAM": path})
        assert result.out.split() == ["13", "0", "packet"], result.err
        assert (listed, unlisted, datagrams(log)) == (["stream"], [], [])
        lab.run(script, None, python=True, env={"DATAGRAM": path})
        assert unlisted == ["stream"]


@loopback_only
def test_an_address_that_changes_during_the_call_gains_nothing():
    script = """
import ctypes, mmap, os, socket, struct
shared = mmap.mmap(-1, 16)
shared.write(struct.pack("=H", socket.AF_INET) + struct.pack("!H4B8x", 7001, 127, 0, 0, 1))
if (flipper := os.fork()) == 0:
    while True:
        shared[3] ^= 7001 % 256 ^ 7002 % 256
        os.sched_yield()
pointer = ctypes.byref(ctypes.c_char.from_buffer(shared))
seen = []
while len(seen) < 100 or len(set(seen)) < 2:
    with socket.socket() as connection:
        failed = ctypes.CDLL(None).connect(connection.fileno(), pointer, 16)
        seen.append(failed or connection.recv(9))
os.kill(flipper, 9)
print(*sorted(map(str, set(seen))))
"""
    with Lab() as lab:
        lab.listen(LISTED, lambda connection: connection.send(b"listed"))
        unlisted = lab.listen(UNLISTED, lambda connection: connection.send(b"unlisted"))
        assert lab.run(script, LIST, python=True).out == "-1 b'listed'\n"
        assert unlisted == []
        assert lab.run(script, None, python=True).out == "b'listed' b'unlisted'\n"


@on(*HOSTS)
@loopback_only
def test_each_kind_of_host_enforces_a_list_and_keeps_the_broker_from_the_command(
    host, public_source
):
    script = f"""{SAY}
        say 7001 listed; say 7002 unlisted
        ls /proc/self/fd
        for file in /proc/$PPID/task/*/{{mem,fd/{{3..20}}}}; do (: < $file) && echo $file; done
    """
    with Lab() as lab, RunnerRig(lab.path, public_source) as rig:
        rig.serve(host, prefix=[program("setpriv"), "--no-new-privs", ONLY_THE_STACKS_SIX])
        lab.use(rig.connect())
        listed, unlisted = lab.listen(LISTED), lab.listen(UNLISTED)
        result = lab.run(script, LIST)
        assert result.out.split() == ["0", "1", "2", "3"]  # The last is the listing's own.
        assert (listed, unlisted) == (["listed"], [])
        assert lab.run(script, []).allowed == {}
        assert lab.run(script, None).ending.connections is None
        assert (listed, unlisted) == (["listed", "listed"], ["unlisted"])


@on(*CONFINING)
@loopback_only
def test_commands_that_run_at_once_each_have_their_own_list(host, public_source):
    with Lab() as lab, RunnerRig(lab.path, public_source) as rig:
        lab.use(rig.child(host))
        listed, unlisted = lab.listen(LISTED), lab.listen(UNLISTED)
        pids = rig.directory("pids", mode=0o777)
        neighbour = f"{SAY} say 7002 neighbour; touch {pids}/$$; exec sleep 100"
        neighbours = [lab.start(neighbour, network) for network in (None, ["127.0.0.1:7002"])]
        wait_for(lambda: len(list(pids.iterdir())) == 2, "the neighbours")
        script = f"""{SAY}
            say 7001 mine; say 7002 mine
            for pid in $$ $(ls {pids}); do
                (: <> /proc/$pid/mem) && echo -n m; (: >> /proc/$pid/fd/1) && echo -n f; echo .
            done
        """
        own, *others = lab.run(script, LIST).out.split()
        assert ("f" in own, others) == (True, [".", "."])
        assert (listed, unlisted) == (["mine"], ["neighbour", "neighbour"])
        for run in neighbours:
            run.stop()
        assert [collect(run).allowed for run in neighbours] == [None, {"127.0.0.1:7002": 1}]


@loopback_only
def test_what_outlives_its_broker_reaches_nothing():
    with Lab() as lab:
        listed = lab.listen(LISTED)
        notes = lab.path / "notes"
        notes.mkdir()
        notes.chmod(0o777)
        script = f"""{SAY}
            exec 4<>/dev/tcp/127.0.0.1/7001
            (trap '' PIPE; echo $PPID > {notes}/ready; until [ -e {notes}/go ]; do sleep 0.02; done
             echo old >&4; read <&4; say 7001 new; touch {notes}/done) &
            wait
        """

        def outlive(network):
            listed.clear()
            run = lab.start(script, network)
            ready = notes / "ready"
            supervisor = int(wait_for(lambda: ready.exists() and ready.read_text(), "the command"))
            assert parent(supervisor) == lab.process.pid
            lab.process.send_signal(signal.SIGSTOP)  # Or it would kill what is left at once.
            try:
                os.kill(supervisor, signal.SIGKILL)
                threads = Path(f"/proc/{supervisor}/task")
                wait_for(lambda: is_dead(supervisor) and len([*threads.iterdir()]) == 1, "its end")
                (notes / "go").touch()
                wait_for((notes / "done").exists, "the attempt")
            finally:
                lab.process.send_signal(signal.SIGCONT)
            assert collect(run).ending.kind == "lost"
            for note in notes.iterdir():
                note.unlink()
            return list(filter(None, listed))

        assert outlive(None) == ["old", "new"]
        assert outlive(LIST) == []
