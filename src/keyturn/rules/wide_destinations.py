"""Which entries of a network list are likely to cover a host that the vendor controls.

This is advice, and cannot know every shared domain. It changes no ruling.
"""

import re
from ipaddress import ip_network

from keyturn.destinations import Destination, Network

# Endings that only a private network's own DNS serves.
_PRIVATE_ENDINGS = ("svc", "local", "internal", "lan", "corp", "test", "localhost")
# Domains below which anyone can get a name: a country's `co.uk` and the like, and hosting services.
_SHARED = re.compile(
    r"(?:ac|co|com|net|org)\.[a-z]{2}"
    r"|(?:.+\.)?(?:amazonaws\.com(?:\.cn)?|googleapis\.com|windows\.net|on\.aws|api\.aws)"
    r"|cloudfront\.net|azurewebsites\.net|appspot\.com|run\.app|herokuapp\.com|vercel\.app"
    r"|netlify\.app|workers\.dev|pages\.dev|github\.io|githubusercontent\.com|ngrok\.io"
)
# One name for every account's buckets.
_EVERY_BUCKET = re.compile(r"s3(?:[.-][a-z0-9.-]+)?\.amazonaws\.com|storage\.googleapis\.com")
_NAME_SERVER_PORTS = (53, 853)
_PRIVATE_NETWORKS = [
    ip_network("10.0.0.0/8"),
    ip_network("100.64.0.0/10"),
    ip_network("127.0.0.0/8"),
    ip_network("169.254.0.0/16"),
    ip_network("172.16.0.0/12"),
    ip_network("192.168.0.0/16"),
    ip_network("fc00::/7"),
]
# Where the clouds hand a node's or a task's own credentials to whoever asks.
_METADATA = [ip_network("169.254.0.0/16"), ip_network("fd00:ec2::/32")]
# A public network that is larger is seldom one organisation's.
_SHORTEST_PUBLIC_PREFIX = {4: 24, 6: 48}


def why_too_wide(destination: Destination) -> str | None:
    """Say in a clause why an entry lets too much through, or return None."""
    host = destination.host
    if destination.port in _NAME_SERVER_PORTS:
        return "a name server passes on whatever it is asked, and listed names work without one"
    if not isinstance(host, str):
        return _why_network_is_too_wide(host)
    if _EVERY_BUCKET.fullmatch(host):
        return "it serves every account's buckets, the vendor's included"
    if not host.startswith("*."):
        return None
    domain = host.removeprefix("*.")
    is_top_level = "." not in domain and domain not in _PRIVATE_ENDINGS
    if is_top_level or _SHARED.fullmatch(domain):
        return "anyone can get a name there, the vendor included"
    return None


def _why_network_is_too_wide(network: Network) -> str | None:
    is_private = any(
        network.network_address in each and network.broadcast_address in each
        for each in _PRIVATE_NETWORKS
    )
    if not is_private and network.prefixlen < _SHORTEST_PUBLIC_PREFIX[network.version]:
        return "it holds many public addresses, and the vendor may have one of them"
    if any(network.overlaps(each) for each in _METADATA):
        return "a cloud's metadata service there can hand out your node's or your agent's own role"
    return None
