"""How a relayed connection ends: never early and in silence, and never after its command's time."""

import threading

from tests.support.namespace import loopback_only
from tests.support.network_lab import Lab, collect
from tests.support.processes import wait_for

LISTED = ("127.0.0.1", 7001)
LIST = ["127.0.0.1:7001"]


def read_all(connection):
    data = b""
    try:
        while piece := connection.recv(2**20):
            data += piece
    except ConnectionResetError:
        return "reset"
    return data


@loopback_only
def test_an_urgent_byte_holds_up_nothing_that_follows_it():
    script = f"""
import socket
with socket.create_connection({LISTED}) as connection:
    connection.sendall(b"before ")
    connection.send(b"!", socket.MSG_OOB)
    connection.sendall(b"after")
"""
    with Lab() as lab:
        heard = lab.listen(LISTED, read_all)
        for network in (None, LIST):
            lab.run(script, network, python=True)
        wait_for(lambda: len(heard) == 2, "both connections to end")
        assert heard == [b"before after"] * 2


@loopback_only
def test_an_upload_that_could_not_be_passed_on_whole_ends_in_a_reset():
    script = f"""
import socket
connection = socket.create_connection({LISTED}, timeout=0.3)
try:
    while True:
        connection.sendall(bytes(2**20))
except TimeoutError:
    pass
"""
    with Lab() as lab:
        has_ended = threading.Event()
        heard = lab.listen(LISTED, lambda connection: has_ended.wait(60) and read_all(connection))
        supervisor = lab.run("echo $PPID", None).out
        assert lab.run(script, LIST, python=True).ending.exit_code == 0
        wait_for(lambda: lab.run("echo $PPID", None).out != supervisor, "the broker's end")
        has_ended.set()
        assert wait_for(lambda: heard, "the connection to end") == ["reset"]


@loopback_only
def test_a_command_that_is_told_to_stop_has_no_network_in_its_last_seconds():
    script = f"""
import signal, socket, time
held = socket.create_connection({LISTED})
def on_stop(*_):
    for send in (lambda: held.sendall(b"late"), lambda: socket.create_connection({LISTED})):
        try:
            send()
        except OSError:
            pass
    raise SystemExit
signal.signal(signal.SIGTERM, on_stop)
socket.create_connection({LISTED}).close()
time.sleep(100)
"""
    with Lab() as lab:
        heard = lab.listen(LISTED, read_all)
        for network, connections in ((None, 3), (LIST, 2)):
            heard.clear()
            run = lab.start(script, network, python=True)
            wait_for(lambda: heard, "the command to be ready")
            run.stop()
            result = collect(run)
            wait_for(lambda count=connections: len(heard) == count, "its connections to end")
            assert (b"late" in heard) == (network is None)
        assert result.allowed == {LIST[0]: 2}


@loopback_only
def test_what_is_no_query_on_the_name_servers_port_is_recorded_as_refused():
    with Lab() as lab:
        heard = lab.listen(("127.0.0.1", 53))
        result = lab.run("exec 3<>/dev/tcp/127.0.0.1/53; printf '\\0\\4data' >&3; cat <&3", [])
        assert (result.refused, heard) == ({"127.0.0.1:53": 1}, [])
