"""What a network list allows, and which connections go through the customer's proxy. No I/O."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from ipaddress import ip_network

from keyturn.destinations import Address, Destination
from keyturn.runner.network.parsers import Target

_LOCALHOST = (ip_network("127.0.0.1"), ip_network("::1"))
_LOCAL = (
    # "This host", loopback and link-local.
    *map(ip_network, ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "::/127", "fe80::/10")),
    # The clouds' metadata services that lie outside those.
    *map(ip_network, ("100.100.100.200", "168.63.129.16")),
    *map(ip_network, ("fd00:ec2::/32", "fd20:ce::254", "fd00:c1::a9fe:a9fe")),
)


class NetworkList:
    """One command's list. Raises ValueError for an entry that cannot be read."""

    def __init__(self, entries: Iterable[str]) -> None:
        listed = [Destination.parse(entry) for entry in entries]
        ports = [entry.port for entry in listed if entry.host == "localhost"]
        self._entries = listed + [Destination(host, port) for host in _LOCALHOST for port in ports]

    def allows(self, target: Target) -> bool:
        """Say whether an entry covers the target. A name is judged without being looked up."""
        on_port = [entry for entry in self._entries if entry.port == target.port]
        if isinstance(target.host, str):
            return any(entry.has_name(target.host) for entry in on_port)
        return any(entry.has_address(target.host) for entry in on_port)

    def has_name(self, name: str) -> bool:
        """Say whether an entry covers the name, on whatever port."""
        return any(entry.has_name(name) for entry in self._entries)

    def allows_answer(self, address: Address, port: int) -> bool:
        """Say whether a listed name may lead to this address. Its owner chooses where it leads."""
        return not is_local(address) or self.allows(Target(address, port))


def is_local(address: Address) -> bool:
    """Say whether an address leads to this host, or to the cloud's services for it."""
    return any(address in network for network in _LOCAL)


def customers_proxy(proxy_env: Mapping[str, str], scheme: str, target: Target) -> str | None:
    """Return the URL of the proxy that the customer has set for this target, if there is one."""

    def setting(name: str) -> str:
        return (proxy_env.get(name) or proxy_env.get(name.upper(), "")).strip()

    host = target.host
    stays_here = host == "localhost" if isinstance(host, str) else is_local(host)
    exceptions = setting("no_proxy").lower().replace(",", " ").split()
    if stays_here or any(_is_exception(entry, target) for entry in exceptions):
        return None
    return setting(f"{scheme}_proxy") or None


def _is_exception(entry: str, target: Target) -> bool:
    """Judge one entry of NO_PROXY: `*`, a domain, an address or a range, perhaps with a port."""
    if entry.count(":") == 1 or "]:" in entry:
        entry, _, port = entry.rpartition(":")
        if port != str(target.port):
            return False
    if entry == "*":
        return True
    if isinstance(target.host, str):
        return f".{target.host}".endswith(f".{entry.lstrip('*').strip('.')}")
    with suppress(ValueError):
        return target.host in ip_network(entry.replace("[", "").replace("]", ""), strict=False)
    return False
