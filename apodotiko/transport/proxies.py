"""Which proxy a request goes through.

urllib, aiohttp and botocore each read NO_PROXY themselves, and none of them knows the CIDR ranges that clusters put
there. So they are all told what to do from here. As in curl and Go, a range covers URLs that hold an address: a name
is never resolved to see whether it lies in one.
"""

import ipaddress
import os
import re
from urllib.parse import urlsplit

_WITH_PORT = re.compile(r"(\[.*\]|[^:]*):(\d+)")


def proxy_for(url: str) -> str | None:
    """The URL of the proxy that HTTP_PROXY or HTTPS_PROXY names, unless NO_PROXY covers `url`. Lower case wins."""
    parts = urlsplit(url)
    proxy = _variable(f"{parts.scheme}_proxy").strip()
    if not proxy:
        return None
    host, port = (parts.hostname or "").rstrip("."), parts.port or (443 if parts.scheme == "https" else 80)
    if any(_covers(entry, host, port) for entry in _variable("no_proxy").lower().replace(",", " ").split()):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _variable(name: str) -> str:
    """urllib's `getproxies` walks the whole environment, which takes as long as a small request."""
    return os.environ.get(name, os.environ.get(name.upper(), ""))


def _covers(entry: str, host: str, port: int) -> bool:
    if with_port := _WITH_PORT.fullmatch(entry):
        if int(with_port[2]) != port:
            return False
        entry = with_port[1]
    if entry == "*":
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        domain = entry.removeprefix("*").strip(".")
        return host == domain or host.endswith(f".{domain}")
    try:
        return address in ipaddress.ip_network(re.sub(r"[\[\]]", "", entry), strict=False)
    except ValueError:
        return False
