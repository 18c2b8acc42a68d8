"""The only addresses that a site's agent reads from and writes to."""

import re
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from urllib.parse import unquote, urlsplit

from apodotiko.actions.site_rules import DeclinedError
from apodotiko.transport.function import Execution
from apodotiko.transport.parts import Destination, urls_of, whole_url
from apodotiko.transport.transfer import Transfer
from apodotiko_client.agent.intake import Link, newest_destination, newest_source
from apodotiko_client.site.policy import Policy

# No user, space or backslash: whatever parses such a URL finds the same host in it.
_PLAIN_URL = re.compile(r"https?://(?:[-\w.]+|\[[\da-f:.]+\])(?::\d{1,5})?(?:/[!-\[\]-~]*)?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class GatewayStore:
    """A laptop serves its store from the gateway that the site has joined, so that needs no line in the policy."""

    url: str
    ca: str


def is_within(url: str, prefix: str) -> bool:
    if not _PLAIN_URL.fullmatch(url):
        return False
    try:
        (origin, path), (allowed_origin, allowed_path) = _split(url), _split(prefix)
    except ValueError:
        return False
    climbs = any(part.startswith("..") for part in re.split(r"[/\\]", unquote("/".join(path))))
    return origin == allowed_origin and path[: len(allowed_path)] == allowed_path and not climbs


def _split(url: str) -> tuple[tuple[str, str | None, int], list[str]]:
    parts = urlsplit(url)
    port = {"http": 80, "https": 443}[parts.scheme] if parts.port is None else parts.port
    return (parts.scheme, parts.hostname, port), parts.path.rstrip("/").split("/")


class _GatewayTransfer(Transfer):
    @cached_property
    def _tls(self) -> ssl.SSLContext:
        """The pinned authority alone, and not the system's."""
        return ssl.create_default_context(cadata=self._ca)


class AllowedTransfers:
    """One invocation's transfers. A URL is checked each time that it is used, since a re-attach may replace it."""

    def __init__(self, policy: Policy, gateway: GatewayStore | None, call: Execution) -> None:
        self._policy, self._gateway, self._call = policy, gateway, call

    def check(self) -> None:
        links = self._call.request.links
        for link in (*links.reads.values(), *links.writes.values()):
            self._is_the_gateways(link)

    def source(self, name: str) -> tuple[Transfer, Callable[[], str]]:
        return self._route(partial(newest_source, self._call, name))

    def upload(self, name: str, path: Path, before_each_try: Callable[[], None]) -> None:
        """If the object exists, an agent that died after its upload has already done this same invocation."""

        def newest() -> Destination:
            before_each_try()
            return newest_destination(self._call, name)

        transfer, url = self._route(newest)
        with path.open("rb") as original:
            transfer.upload(url, original)

    def destination(self, name: str) -> str:
        return whole_url(self._route(partial(newest_destination, self._call, name))[1]()).partition("?")[0]

    def _route(self, newest: Callable[[], Link]) -> tuple[Transfer, Callable[[], Link]]:
        at_gateway = self._is_the_gateways(newest())
        ca = self._gateway.ca if self._gateway and at_gateway else self._call.request.links.ca

        def checked() -> Link:
            url = newest()
            if self._is_the_gateways(url) != at_gateway:
                raise DeclinedError("stores", "a renewed URL is for another store")
            return url

        return (_GatewayTransfer if at_gateway else Transfer)(ca), checked

    def _is_the_gateways(self, link: Destination) -> bool:
        first, *others = map(self._is_at_gateway, urls_of(link))
        if any(it != first for it in others):
            raise DeclinedError("stores", "the parts of an upload are for different stores")
        return first

    def _is_at_gateway(self, url: str) -> bool:
        """Raises if the URL is not allowed at all."""
        if self._gateway and is_within(url, self._gateway.url):
            return True
        if any(is_within(url, prefix) for prefix in self._policy.stores):
            return False
        raise DeclinedError("stores", f"{url.partition('?')[0][:200]} is not in a listed store")
