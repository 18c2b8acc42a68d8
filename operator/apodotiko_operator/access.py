"""What a training may reach: the hosts that the platform team allows, and the Secrets of its namespace."""

import re
from urllib.parse import urlsplit

from apodotiko.resources.training import FederatedTraining
from apodotiko_operator.kube import Kube
from apodotiko_operator.problems import BlockedError
from apodotiko_operator.settings import Settings

_PLAIN_URL = re.compile(
    r"https?://([-a-z0-9.]+|\[[0-9a-f:]+\])(?::(\d{1,5}))?(?:[/?][!-~]*)?", re.IGNORECASE | re.ASCII
)


def require_allowed(url: str, field: str, allowed_hosts: list[str]) -> None:
    """An entry is `host`, `host:port` or `*.domain`. Without a port it allows the scheme's own."""
    # Anything fancier than a plain URL could mean different hosts to different parsers.
    plain = _PLAIN_URL.fullmatch(url)
    if not plain:
        raise BlockedError("HostNotAllowed", f"{field}: is not a plain http(s) URL")
    host, usual = plain[1].lower(), 443 if urlsplit(url).scheme == "https" else 80
    port = int(plain[2] or usual)
    spellings = [f"{host}:{port}"] + [host] * (port == usual)
    for entry in map(str.lower, allowed_hosts):
        if any(it.endswith(entry[1:]) if entry.startswith("*.") else it == entry for it in spellings):
            return
    message = f"{field}: the host {spellings[-1]} is not allowed; the platform team can add it to allowedHosts"
    raise BlockedError("HostNotAllowed", message)


def require_helper(training: FederatedTraining, settings: Settings) -> None:
    if not (secure := training.spec.secure_aggregation):
        return
    if secure.helper is None:
        why = "a helper of the operator's own would protect nothing"
        raise BlockedError("NoHelper", f"spec.secureAggregation.helper: is required on a cluster, since {why}")
    require_allowed(secure.helper.url, "spec.secureAggregation.helper.url", settings.allowed_hosts)


async def required_secret(kube: Kube, namespace: str, name: str, field: str, *keys: str) -> dict[str, str]:
    values = await kube.secret(namespace, name)
    if values is None:
        raise BlockedError("SecretMissing", f"{field}: the namespace {namespace} has no Secret {name}")
    for key in (*keys, *values.keys() & {"AWS_SESSION_TOKEN"}):
        # Anything else would end up in an HTTP library's error, and so in a log.
        if not re.fullmatch("[!-~]+", values.get(key, "")):
            raise BlockedError("SecretMissing", f"{field}: the Secret {name} needs the key {key}, as one word of ASCII")
    return values
