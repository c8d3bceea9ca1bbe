"""The parts that need no process: the rules, the parsers, and the filter as a program."""

import errno
import struct
from ipaddress import ip_address

import pytest

from keyturn.errors import Refused
from keyturn.runner.network import parsers, rules
from keyturn.runner.sandbox import network_filter


@pytest.mark.parametrize(
    "text",
    [
        "169.254.169.254",
        "169.254.170.2",
        "127.1.2.3",
        "0.0.0.0",
        "::",
        "::1",
        "fe80::1",
        "fd00:ec2::254",
        "::ffff:169.254.169.254",
    ],
)
def test_a_name_may_lead_to_a_local_address_only_if_it_is_listed_with_that_port(text):
    address = parsers.unmapped(ip_address(text))
    listed = rules.NetworkList(["a.test:80", "a.test:81", str(parsers.Target(address, 81))])
    assert not listed.allows_answer(address, 80)
    assert listed.allows_answer(address, 81)
    assert listed.allows_answer(ip_address("10.0.0.1"), 80)


@pytest.mark.parametrize(
    ("no_proxy", "place", "is_direct"),
    [
        ("", "a.test:443", False),
        ("", "localhost:443", True),
        ("", "169.254.170.2:443", True),
        ("*", "a.test:443", True),
        ("x, .Test", "a.test:443", True),
        ("*.test", "a.test:443", True),
        ("a.test", "aa.test:443", False),
        ("a.test:80", "a.test:443", False),
        ("a.test:443", "a.test:443", True),
        ("junk,10.0.0.0/8", "10.1.1.1:443", True),
        ("10.0.0.0/8", "11.1.1.1:443", False),
        ("[2001:db8::1]:443", "[2001:db8::1]:443", True),
        ("2001:db8::/32", "[2001:db8::1]:443", True),
    ],
)
def test_no_proxy(no_proxy, place, is_direct):
    settings = {"HTTPS_PROXY": "upper", "https_proxy": "lower", "NO_PROXY": no_proxy}
    target = parsers.read_authority(place, default_port=0)
    assert rules.customers_proxy(settings, "https", target) == (None if is_direct else "lower")
    assert rules.customers_proxy(settings, "http", target) is None


@pytest.mark.parametrize(
    "line",
    [
        "CONNECT a.test",
        "CONNECT a.test:0",
        "CONNECT a.test:65536",
        "CONNECT 127.1:80",
        "CONNECT 0x7f000001:80",
        "CONNECT [fe80::1%eth0]:80",
        "GET http://a.test@b.test/",
        "GET http://a.test\\.b.test/",
        "GET https://a.test/",
        "GET /",
        "GET http://a.test/ HTTP/1.1\r\nA: b\nGET http://b.test/",
    ],
)
def test_a_request_that_could_be_read_in_two_ways_is_refused(line):
    with pytest.raises(ValueError, match=r"^it "):
        parsers.read_proxy_request(f"{line} HTTP/1.1\r\n\r\n".encode())


def judge(machine, architecture, number, *arguments):
    """Run the filter as the kernel would, and return the error that it gives, or its action."""
    data = struct.pack("=IIQ6Q", number, architecture, 0, *arguments, *[0] * (6 - len(arguments)))
    steps = list(struct.iter_unpack("HBBI", network_filter.program(machine)))
    at = value = 0
    while True:
        operation, if_so, if_not, operand = steps[at]
        at += 1
        if operation == 0x06:
            actions = {0x7FFF_0000: "allow", 0x7FC0_0000: "broker", 0x5_0000: "ignore"}
            return actions.get(operand) or errno.errorcode[operand - 0x5_0000]
        if operation == 0x20:
            (value,) = struct.unpack_from("=I", data, operand)
        elif operation == 0x54:
            value &= operand
        else:
            holds = {0x15: value == operand, 0x25: value > operand}[operation]
            at += if_so if holds else if_not


@pytest.mark.parametrize(
    ("machine", "own", "older", "socket", "setsockopt"),
    [("x86_64", 0xC000_003E, 0x4000_0003, 41, 54), ("aarch64", 0xC000_00B7, 0x4000_0028, 198, 208)],
)
def test_the_filter_on_calls_that_no_test_can_make_here(machine, own, older, socket, setsockopt):
    assert judge(machine, own, socket, 2, 1 | 0o4000, 6) == "broker"
    for packet_vsock_raw_or_sctp in ((17, 3, 0), (40, 1, 0), (2, 3, 6), (10, 1, 132)):
        assert judge(machine, own, socket, *packet_vsock_raw_or_sctp) == "EACCES"
    options = {(6, 1): "allow", (6, 25): "allow", (6, 31): "EACCES", (1, 31): "allow"}
    options |= {(1, 62): "EACCES", (41, 57): "ignore", (282, 1): "EACCES"}
    assert {option: judge(machine, own, setsockopt, 3, *option) for option in options} == options
    assert judge(machine, own, 0) == judge(machine, own, 469) == "allow"
    assert judge(machine, own, 470) == "ENOSYS"
    assert judge(machine, own, 0x4000_0000 | socket, 2, 2) == "ENOSYS"  # x32
    assert judge(machine, older, 1) == "ENOSYS"


def test_another_kind_of_machine_has_no_filter():
    with pytest.raises(Refused, match="no filter for riscv64"):
        network_filter.program("riscv64")
