from ipaddress import ip_address

import pytest

from keyturn.destinations import Destination, plain_name


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("DB.Shop.svc.:5432", "db.shop.svc:5432"),
        ("*.Example.com:443", "*.example.com:443"),
        ("localhost:80", "localhost:80"),
        ("10.8.0.0/16:443", "10.8.0.0/16:443"),
        ("10.8.0.1/32:1", "10.8.0.1:1"),
        ("[::1]:65535", "[::1]:65535"),
        ("[fd00::/8]:443", "[fd00::/8]:443"),
        ("[fd00::]/8:443", "[fd00::/8]:443"),
    ],
)
def test_an_entry_is_read_and_written_in_one_form(text, written):
    assert str(Destination.parse(text)) == written
    assert Destination.parse(written) == Destination.parse(text)


@pytest.mark.parametrize(
    "text",
    [
        *("", "a.com", "a.com:", "a.com:0", "a.com:65536", "a.com:*", "a.com:+1", "a.com:1\n"),
        *("*:443", "*.:443", "a.*.com:443", "*a.com:443", "a..com:443", "-a.com:443", "a\n:1"),
        *("https://a.com:443", "u@a.com:443", "\u212a.com:443", "a" * 64 + ".com:443"),
        *("127.1:80", "0x7f000001:80", "010.0.0.1:80", "*.0.0.1:80", "10.0.0.1/8:80"),
        *("::1:80", "[10.0.0.1]:80", "[fe80::1%eth0]:80", "[::ffff:10.0.0.1]:80"),
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match=r"^its? "):
        Destination.parse(text)


@pytest.mark.parametrize(
    ("name", "is_covered"),
    [("a.example.com", 1), ("A.b.example.com.", 1), ("example.com", 0), ("badexample.com", 0)],
)
def test_a_wildcard_covers_only_what_is_below_its_name(name, is_covered):
    assert Destination.parse("*.example.com:443").has_name(plain_name(name)) == is_covered


def test_a_network_covers_its_addresses_and_no_name():
    network, name = Destination.parse("10.8.0.0/16:443"), Destination.parse("db:443")
    inside, outside, other_family = map(ip_address, ("10.8.3.4", "10.9.0.0", "::a08:304"))
    assert [network.has_address(each) for each in (inside, outside, other_family)] == [1, 0, 0]
    assert (network.has_name("db"), name.has_address(inside), name.has_name("db")) == (0, 0, 1)
