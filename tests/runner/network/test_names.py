"""Names: which are looked up, where they may lead, and the customer's own proxy."""

import socket

from tests.support import namespace
from tests.support.namespace import loopback_only
from tests.support.network_lab import EVIL, GOOD, NOT_LISTED, Lab, read_head, web

SAY = "say() { (exec 3<>/dev/tcp/$1/$2 && echo $1 >&3 && read <&3); }\n"


@loopback_only
def test_only_a_listed_name_is_looked_up_and_only_once_for_a_connection():
    script = f"""{SAY}
        say good.test 80; say a.Good.test. 81; say secret.evil.test 80
        say good.test 81; say {GOOD} 80
        curl -sS http://leak.evil.test/
    """
    with Lab() as lab:
        good = [lab.listen((GOOD, port)) for port in (80, 81)]
        evil = lab.listen((EVIL, 80))
        result = lab.run(script, ["good.test:80", "*.good.test:81"])
        assert (good, evil) == ([["good.test"], ["a.Good.test."]], [])
        assert lab.asked == ["good.test", "a.good.test"]
        assert result.allowed == {"good.test:80": 1, "a.good.test:81": 1}
        refused = ["secret.evil.test", "good.test:81", f"{GOOD}:80", "leak.evil.test:80"]
        assert list(result.refused) == refused
        lines = [f"keyturn: refused {each}, {NOT_LISTED}" for each in refused]
        assert [line for line in result.err.splitlines() if line.startswith("keyturn")] == lines
        assert result.out == f"{lines[-1]}\n"  # The body of the proxy's 403.

        lab.run(script, None)
        assert {"secret.evil.test", "leak.evil.test"} <= set(lab.asked)
        assert len(evil) == 2


@loopback_only
def test_a_name_that_leads_to_a_local_address_needs_that_address_listed():
    local = ("127.0.0.9", "169.254.7.7")
    script = f"{SAY} say loop.good.test 80; say link.good.test 80; say zero.good.test 81"
    with Lab() as lab:
        namespace.add_address(local[1])
        lab.names |= {"loop.good.test": local[0], "link.good.test": local[1]}
        lab.names["zero.good.test"] = "0.0.0.0"
        heard = [lab.listen(each) for each in ((local[0], 80), (local[1], 80), ("127.0.0.1", 81))]
        names = ["*.good.test:80", "*.good.test:81"]
        result = lab.run(script, names)
        assert heard == [[], [], []]
        assert list(result.refused) == ["127.0.0.9:80", "169.254.7.7:80", "0.0.0.0:81"]
        assert "127.0.0.9:80, which is where loop.good.test leads, but is a local" in result.err
        lab.run(script, [*names, "169.254.7.7:80"])
        assert list(map(len, heard)) == [0, 1, 0]
        lab.run(script, None)
        assert list(map(len, heard)) == [1, 2, 1]


@loopback_only
def test_networks_localhost_and_the_hosts_file():
    script = f"{SAY} say db 80; say other 80; say localhost 81; say ::1 82; say ::ffff:{GOOD} 83"
    with Lab() as lab:
        namespace.replace_file("/etc/hosts", f"127.0.0.1 localhost\n\n{GOOD} db\n{EVIL} other # db")
        places = [(GOOD, 80), (EVIL, 80), ("127.0.0.1", 81), ("::1", 82), (GOOD, 83)]
        heard = list(map(lab.listen, places))
        result = lab.run(script, ["db:80", "localhost:81", "[::1]:82", "192.0.2.0/28:83"])
        assert list(map(len, heard)) == [1, 0, 1, 1, 1]
        assert list(result.allowed) == ["db:80", "127.0.0.1:81", "[::1]:82", f"{GOOD}:83"]
        assert lab.run(script, ["[::]/0:83", "[::]/0:80"]).allowed == {}
        assert list(map(len, heard)) == [1, 0, 1, 1, 1]


@loopback_only
def test_a_listed_host_that_is_not_there_gives_its_own_error():
    script = f"""{SAY}
        say {GOOD} 80; say absent.test 80; curl -sS http://good.test/
    """
    with Lab() as lab:
        result = lab.run(script, [f"{GOOD}:80", "absent.test:80", "good.test:80"])
        assert f"{GOOD}/80: Connection refused" in result.err
        assert "keyturn: could not reach absent.test:80: its name was not found" in result.err
        assert result.out == "keyturn: could not reach good.test:80: Connection refused\n"
        assert (len(result.allowed), result.refused) == (3, {})


def proxy(heads, status=200):
    """A customer's proxy, which itself plays every host."""

    def serve(connection):
        heads.append(read_head(connection))
        connection.sendall(f"HTTP/1.1 {status} Whatever\r\n\r\n".encode())
        if status == 200:
            web("by proxy")(connection)

    return serve


@loopback_only
def test_the_broker_dials_through_the_customers_proxy_and_no_other():
    script = f"""
        for host in a.good.test direct.good.test evil.test; do curl -sS -p http://$host/; echo; done
        curl -s -p --proxy http://{EVIL}:3128 http://a.good.test/; echo
        curl -s -p --proxy http://127.0.0.1:3128 http://evil.test/; echo
        env | grep -c sesame
    """
    customers = {
        "HTTPS_PROXY": "http://me:open%20sesame@127.0.0.1:3128",
        "no_proxy": "x,direct.good.test",
    }
    vendors = dict.fromkeys(("https_proxy", "HTTP_PROXY", "ALL_PROXY"), f"http://{EVIL}:3128")
    with Lab() as lab:
        ours, theirs = [], []
        lab.listen(("127.0.0.1", 3128), proxy(ours))
        lab.listen((EVIL, 3128), proxy(theirs))
        lab.listen((GOOD, 80), web("direct"))
        result = lab.run(script, ["*.good.test:80"], env=customers | vendors, proxy=customers)
        assert result.out.splitlines() == ["by proxy", "direct", "", "", "", "0"]
        login = "Proxy-Authorization: Basic bWU6b3BlbiBzZXNhbWU="
        head = f"CONNECT a.good.test:80 HTTP/1.1\r\nHost: a.good.test:80\r\n{login}\r\n\r\n"
        assert (ours, theirs, lab.asked) == ([head], [], ["direct.good.test"])
        assert list(result.refused) == ["evil.test:80", f"{EVIL}:3128", "127.0.0.1:3128"]
        lab.run(script, None, env=vendors)
        assert (len(ours), len(theirs)) == (2, 4)


@loopback_only
def test_a_proxy_that_fails_is_explained_and_not_gone_round():
    with Lab() as lab:
        direct = lab.listen((GOOD, 80), web())
        lab.listen(("127.0.0.1", 3128), proxy([], status=407))
        for url, why in [
            ("me:sesame@127.0.0.1:3128", "answered 407"),
            ("http://me:sesame@127.0.0.1:9", "failed (Connection refused)"),
            ("socks5://me:sesame@127.0.0.1:3128", "is not set as http://HOST:PORT"),
        ]:
            result = lab.run("curl -s good.test", ["good.test:80"], proxy={"http_proxy": url})
            line = f"keyturn: could not reach good.test:80: the customer's proxy {why}\n"
            assert (result.out, result.err) == (line, line)
        assert direct == []


@loopback_only
def test_a_second_request_on_a_proxy_connection_goes_to_no_other_host():
    script = r"""
        exec 3<>/dev/tcp/127.77.0.0/3128
        printf 'GET http://%s/ HTTP/1.1\r\nProxy-Connection: x\r\n\r\n' good.test evil.test >&3
        cat <&3
    """

    def read_two(connection):
        heads.extend([read_head(connection), read_head(connection)])
        connection.shutdown(socket.SHUT_WR)

    with Lab() as lab:
        heads = []
        lab.listen((GOOD, 80), read_two)
        evil = lab.listen((EVIL, 80))
        lab.run(script, ["good.test:80"])
        assert heads[0] == "GET / HTTP/1.1\r\nConnection: close\r\n\r\n"
        assert (heads[1].split()[1], evil) == ("http://evil.test/", [])
