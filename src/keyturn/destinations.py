"""The entries of a network list, and which hosts each allows.

The policy and the runner both read them, so this needs only the standard library.
"""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

_LONGEST_NAME = 253
_LABEL = r"[a-z0-9_](?:[a-z0-9_-]{0,61}[a-z0-9_])?"
# The C library reads `127.1` and `0x7f000001` as addresses, so no name may end in a number.
_NAME = re.compile(rf"(?:{_LABEL}\.)*(?!(?:[0-9]+|0x[0-9a-f]*)$){_LABEL}")
_PORT = re.compile(r"[1-9][0-9]{0,4}")
_HIGHEST_PORT = 65535
_FORMS = "write NAME:PORT, *.NAME:PORT, ADDRESS:PORT or ADDRESS/BITS:PORT, with IPv6 in brackets"


@dataclass(frozen=True)
class Destination:
    """One entry: a name, a wildcard such as `*.example.com`, or a network, with a port."""

    host: str | Network
    port: int

    @classmethod
    def parse(cls, text: str) -> "Destination":
        """Read an entry. Raises ValueError, whose message does not quote it."""
        host, _, port = text.rpartition(":")
        if not _PORT.fullmatch(port) or int(port) > _HIGHEST_PORT:
            raise ValueError(f"it does not end in a port from 1 to {_HIGHEST_PORT}; {_FORMS}")
        if name := plain_name(host.removeprefix("*.")):
            return cls(f"*.{name}" if host.startswith("*.") else name, int(port))
        return cls(_read_network(host), int(port))

    def __str__(self) -> str:
        if isinstance(self.host, str):
            return f"{self.host}:{self.port}"
        host = self.host if self.host.num_addresses > 1 else self.host.network_address
        return f"[{host}]:{self.port}" if self.host.version == 6 else f"{host}:{self.port}"

    def has_name(self, name: str) -> bool:
        """Say whether it covers a name that `plain_name` gave. `*.a.b` does not cover `a.b`."""
        if not isinstance(self.host, str):
            return False
        return name.endswith(self.host[1:]) if self.host.startswith("*.") else name == self.host

    def has_address(self, address: Address) -> bool:
        """Say whether it is a network that holds this address."""
        return not isinstance(self.host, str) and address in self.host


def plain_name(text: str) -> str | None:
    """Return a host's name in lower case and with no final dot, or None if it is not a name."""
    name = text.lower().removesuffix(".")
    is_name = text.isascii() and len(name) <= _LONGEST_NAME and _NAME.fullmatch(name)
    return name if is_name else None


def _read_network(host: str) -> Network:
    address, slash, bits = host.partition("]/")
    bare = f"{address}/{bits}]" if slash else host
    is_bracketed = bare.startswith("[") and bare.endswith("]")
    try:
        network = ip_network(bare[1:-1] if is_bracketed else bare)
    except ValueError as error:
        if "host bits" in str(error):
            raise ValueError("its address has bits beyond the network's length") from None
        raise ValueError(f"its host is no name, address or network; {_FORMS}") from None
    if is_bracketed != (network.version == 6) or "%" in host:
        raise ValueError(f"its host is no name, address or network; {_FORMS}")
    if isinstance(network, IPv6Network) and network.network_address.ipv4_mapped:
        raise ValueError("it stands for an IPv4 address; write that instead")
    return network
