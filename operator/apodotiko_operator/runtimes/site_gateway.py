"""The gateway in the operator: FLClients are its roster, a Secret holds its certificate, and status shows its sites.

Only the leader has the trainings, so only it listens. It puts a label on its own pod and takes that label off every
other, and the gateway's Service selects it. Making the follower unready would do the same, but would stall rollouts.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

from apodotiko.errors import ApodotikoError, InputError, explain
from apodotiko.gateway.certificates import Certificate, new_certificate
from apodotiko.gateway.exchange import RETURN_SECONDS
from apodotiko.gateway.listener import listening_socket
from apodotiko.gateway.protocol import RefusedError
from apodotiko.gateway.server import Gateway
from apodotiko.json_type import Json
from apodotiko.resources.client import FLClient
from apodotiko.resources.site import OpenInvitation, SiteSpec
from apodotiko.transport.listening import server_context
from apodotiko_operator.cluster.view import View
from apodotiko_operator.kube import CLIENTS, PODS, SECRETS, Kube, KubeError
from apodotiko_operator.settings import GatewaySettings

_log = logging.getLogger(__name__)
PORT = 8443
LEADER_LABEL = "apodotiko.dev/gateway"
_STATUS_SECONDS = 1
_RETRY_SECONDS = 5
_UPKEEP_SECONDS = 30
_WRITES_AT_ONCE = 8


def site_name(namespace: str | None, name: str) -> str:
    return f"{namespace}/{name}"


class ClusterRoster:
    def __init__(self, kube: Kube, view: View) -> None:
        self._kube, self._view = kube, view

    def find(self, site: str) -> SiteSpec | None:
        namespace, _, name = site.partition("/")
        seen = self._view.clients.get(namespace, {}).get(name)
        return seen.resource.spec.site if seen else None

    async def enrol(self, site: str, invitation: OpenInvitation, public_key: str) -> bool:
        namespace, _, name = site.partition("/")
        swap = [
            {"op": "test", "path": "/spec/site/invitation/digest", "value": invitation.digest},
            {"op": "remove", "path": "/spec/site/invitation"},
            {"op": "add", "path": "/spec/site/publicKey", "value": public_key},
        ]
        try:
            self._view.see_client(
                await self._kube.request("PATCH", CLIENTS.path(namespace, name), swap, "json-patch+json")
            )
        except KubeError as error:
            if error.status in (404, 422):
                return False
            _log.warning("%s cannot be enrolled: %s", site, explain(error))
            raise RefusedError(503, "the coordinator cannot record the key just now; try again") from None
        _log.info("the site %s has joined, with the key %s", site, public_key)
        return True


class ClusterGateway:
    def __init__(
        self, settings: GatewaySettings, poll_seconds: float, kube: Kube, view: View, store_url: str | None = None
    ) -> None:
        self._settings, self._kube, self._view, self._store_url = settings, kube, view, store_url
        self._gateway, self._tls = Gateway(ClusterRoster(kube, view), poll_seconds), server_context()
        self.exchange = self._gateway.exchange
        self.problem: str | None = None
        """Why it does not listen."""
        self._certificate: Certificate | None = None
        self._written: dict[str, tuple[FLClient, Json]] = {}

    async def run(self, namespace: str, pod: str) -> None:
        """Call it once the view holds every FLClient, or enrolled sites would be told that they are revoked."""
        while self.problem or not self._certificate:
            self.problem = await _trouble_in(self._load_certificate(namespace))
            await asyncio.sleep(_RETRY_SECONDS if self.problem else 0)
        with listening_socket("", PORT) as sock:
            async with self._gateway.serving(sock, self._tls):
                await asyncio.gather(
                    _every(_UPKEEP_SECONDS, lambda: self._label_as_leader(namespace, pod)),
                    _every(_UPKEEP_SECONDS, lambda: self._load_certificate(namespace)),
                    _every(_STATUS_SECONDS, self._write_statuses),
                )

    async def _load_certificate(self, namespace: str) -> None:
        """Again and again, so that a renewed certificate is served without a restart."""
        settings, name = self._settings, self._settings.secret_name
        values = await self._kube.secret(namespace, name)
        if values is None and settings.makes_secret:
            made = self._certificate or new_certificate(settings.url)
            keys = {"tls.crt": made.chain, "tls.key": made.key, "ca.crt": made.ca, "url": settings.url}
            secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name, "namespace": namespace}}
            await self._kube.create(SECRETS, secret | {"type": "kubernetes.io/tls", "stringData": keys})
            values = await self._kube.secret(namespace, name)
        if values is None:
            raise InputError(f"gateway.tlsSecretName: the namespace {namespace} has no Secret {name}")
        if settings.makes_secret and urlsplit(values.get("url", "")).hostname != urlsplit(settings.url).hostname:
            cure = "put that back, or delete the Secret and invite every site again"
            raise InputError(f"gateway.url: the certificate in the Secret {name} is for {values.get('url')}; {cure}")
        certificate = Certificate(values.get("tls.crt", ""), values.get("tls.key", ""), values.get("ca.crt") or None)
        if certificate != self._certificate:
            certificate.load_into(self._tls)
            self._certificate = certificate

    async def _label_as_leader(self, namespace: str, pod: str) -> None:
        release = self._settings.name
        pods = self._kube.items(PODS, namespace, labelSelector=f"{LEADER_LABEL}={release}")
        labelled = {it["metadata"]["name"] async for it in pods}
        for name in sorted(labelled ^ {pod}, key=lambda name: name != pod):
            patch = {"metadata": {"labels": {LEADER_LABEL: release if name == pod else None}}}
            await self._kube.unless({404}, "PATCH", PODS.path(namespace, name), patch, "merge-patch+json")

    async def _write_statuses(self) -> None:
        sites = {
            site_name(namespace, name): seen.resource
            for namespace, clients in self._view.clients.items()
            for name, seen in clients.items()
            if seen.resource.spec.site
        }
        for site, (resource, _) in list(self._written.items()):
            if site not in sites or sites[site].metadata.uid != resource.metadata.uid:
                await self._write(resource, None)
                self.exchange.forget(site)
                del self._written[site]

        async def renew(site: str) -> None:
            status = self._status_of(site, sites[site])
            await self._write(sites[site], status)
            self._written[site] = sites[site], status

        stale = [
            it for it in sites if it not in self._written or self._written[it][1] != self._status_of(it, sites[it])
        ]
        for start in range(0, len(stale), _WRITES_AT_ONCE):
            await asyncio.gather(*map(renew, stale[start : start + _WRITES_AT_ONCE]))

    def _status_of(self, site: str, resource: FLClient) -> Json:
        """A merge patch. What this process has not seen is left out, and so stays as an earlier leader wrote it."""
        assert self._certificate and resource.spec.site
        status = self.exchange.status(site).manifest()
        if "lastSeen" not in status and time.monotonic() - self.exchange.listening_since < RETURN_SECONDS:
            del status["connected"]  # It may be on its way here from the earlier leader.
        if resource.spec.site.invitation:
            store = self._store_url and f"{self._store_url}/{resource.metadata.namespace}"
            return status | {"gatewayUrl": self._settings.url, "gatewayCa": self._certificate.ca, "storeUrl": store}
        return status | {"gatewayUrl": None, "gatewayCa": None, "storeUrl": None}

    async def _write(self, resource: FLClient, status: Json | None) -> None:
        namespace, name, uid = resource.metadata.namespace or "", resource.metadata.name, resource.metadata.uid or ""
        await self._kube.merge_status(CLIENTS, namespace, name, uid, {"site": status})


async def _trouble_in(work: Awaitable[None]) -> str | None:
    try:
        await work
    except ApodotikoError as error:
        _log.warning("gateway: %s", explain(error))
        return explain(error)
    return None


async def _every(seconds: float, work: Callable[[], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(_RETRY_SECONDS if await _trouble_in(work()) else seconds)
