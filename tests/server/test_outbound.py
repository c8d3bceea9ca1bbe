"""The guard's decisions as a pure function, and its enforcement on the test's own listeners."""

import asyncio
import socket

import pytest

from keyturn.errors import BadInput, Unavailable
from keyturn.server import outbound
from keyturn.server.outbound import AddressGuard, AddressRefused
from tests.support.certificates import OldAuthority
from tests.support.receiver import HANG, receiving

LOOPBACK = AddressGuard.allowing("127.0.0.1")
NOT_PUBLIC = """
    127.0.0.1 127.9.9.9 0.0.0.0 0.1.2.3 10.0.0.1 172.16.0.1 192.168.1.1 169.254.169.254 100.64.0.1
    168.63.129.16 192.0.0.192 198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255
    :: ::1 fe80::1 fe80::1%eth0 fd00:ec2::254 fec0::1 ff02::1 2001:db8::1 ::10.0.0.1
    ::ffff:127.0.0.1 ::ffff:a9fe:a9fe ::ffff:0:10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1
    2002:7f00:1:: 2001::1 localhost 2130706433 0x7f.1 127.1
"""


def test_only_public_addresses_are_allowed_by_default():
    assert [address for address in NOT_PUBLIC.split() if AddressGuard().allows(address)] == []
    for address in ("8.8.8.8", "172.32.0.1", "2606:4700::1", "::ffff:8.8.8.8", "64:ff9b::8.8.8.8"):
        assert AddressGuard().allows(address), address


def test_a_named_network_is_allowed_in_each_of_its_forms_and_no_other_is():
    guard = AddressGuard.allowing("10.1.0.0/16, fd00::/64")
    assert all(map(guard.allows, ["10.1.2.3", "::ffff:10.1.2.3", "64:ff9b::10.1.2.3", "fd00::5"]))
    assert not any(map(guard.allows, ["10.2.0.1", "127.0.0.1", "fd00:1::5"]))
    with pytest.raises(BadInput, match="KEYTURN_NOTIFY_ALLOW"):
        AddressGuard.allowing("mail.internal")


def post(guard, url, seconds=30, limit=100):
    async def call():
        async with outbound.request(guard, "POST", url, seconds=seconds, body=b"{}") as reply:
            return reply.status_code, await outbound.read(reply, limit=limit, seconds=seconds)

    return asyncio.run(call())


@pytest.fixture
def answers(monkeypatch):
    """What the lookups of hook.test give, one list for each."""
    queued, real = [], socket.getaddrinfo

    def look_up(host, *rest, **options):
        hosts = queued.pop(0) if host == "hook.test" else [host]
        options["flags"] = socket.AI_NUMERICHOST
        return [entry for each in hosts for entry in real(each, *rest, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return queued


def test_a_listener_is_reached_only_if_every_address_of_its_name_is_allowed(answers):
    with receiving() as receiver:
        url = f"http://hook.test:{receiver.server_port}/a%2Fb?c=%2B"
        answers += [["127.0.0.1"], ["127.0.0.1", "127.0.0.2"]]
        for guard in (AddressGuard(), LOOPBACK):
            with pytest.raises(AddressRefused, match="KEYTURN_NOTIFY_ALLOW"):
                post(guard, url)
        assert receiver.connections == 0
        # A second lookup would give another address.
        answers += [["127.0.0.1"], ["127.0.0.2"]]
        assert post(LOOPBACK, url) == (200, b"you called /a%2Fb?c=%2B")
        assert answers == [["127.0.0.2"]]


def test_tls_and_http_name_the_host_and_not_its_address(answers, tmp_path, monkeypatch):
    authority = OldAuthority()
    trusted = outbound.tls.trusting(pem=authority.pem.decode())
    monkeypatch.setattr(outbound, "_authorities", lambda: trusted)
    with receiving(tls=authority.server_tls(tmp_path, name="hook.test")) as receiver:
        answers.append(["127.0.0.1"])
        assert post(LOOPBACK, f"https://hook.test:{receiver.server_port}/", limit=3)[1] == b"you"
        with pytest.raises(Unavailable, match="hostname mismatch"):
            post(LOOPBACK, f"https://{receiver.address}/")
        (call,) = receiver.calls
        assert call.headers["Host"] == f"hook.test:{receiver.server_port}"


def test_no_proxy_is_used_and_no_redirect_is_followed(monkeypatch):
    with receiving() as receiver, receiving() as other:
        monkeypatch.setenv("ALL_PROXY", f"http://{other.address}")
        monkeypatch.setenv("HTTP_PROXY", f"http://{other.address}")
        receiver.answer, receiver.location = lambda call: 307, other.url
        assert post(LOOPBACK, receiver.url)[0] == 307
        assert other.connections == 0


def test_a_silent_listener_is_given_up_without_quoting_the_path():
    with receiving() as receiver:
        receiver.answer = lambda call: HANG
        with pytest.raises(Unavailable, match="did not answer in time") as caught:
            post(LOOPBACK, receiver.url, seconds=0.1)
        assert "sesame" not in str(caught.value)
