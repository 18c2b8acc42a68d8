"""What the commands `gateway invite` and `gateway revoke` do on a cluster, with the user's own rights.

They need only the right to edit the FLClient. The addresses and the authority reach them through its status.
"""

import asyncio
from collections.abc import Sequence

from apodotiko.errors import ApodotikoError, InputError
from apodotiko.gateway.enrolment import Invitation, new_secret
from apodotiko.json_type import Json
from apodotiko_operator.kube import CLIENTS, Kube, connect, current_namespace
from apodotiko_operator.runtimes.site_gateway import site_name

_PATIENCE_SECONDS = 30


async def invite(
    context: str | None, namespace: str | None, name: str, lifetime_seconds: float, stores: Sequence[str] = ()
) -> Invitation:
    """`stores` come beside the platform's."""
    secret, kept = new_secret(lifetime_seconds)
    async with connect(context) as kube:
        namespace = namespace or current_namespace(context)
        await _change(kube, namespace, name, {"invitation": kept.manifest()})
        for _ in range(2 * _PATIENCE_SECONDS):
            await asyncio.sleep(0.5)
            status = (await _read(kube, namespace, name)).get("status", {}).get("site", {})
            if url := status.get("gatewayUrl"):
                stores = list(filter(None, [status.get("storeUrl"), *stores]))
                return Invitation.of(site_name(namespace, name), url, status.get("gatewayCa"), secret, kept, stores)
        await _change(kube, namespace, name, {"invitation": None})
    cure = "the platform team sets gateway.url in the chart; if it has, the operator's log says what is wrong"
    raise ApodotikoError(f"no gateway serves the namespace {namespace}; {cure}")


async def revoke(context: str | None, namespace: str | None, name: str) -> None:
    async with connect(context) as kube:
        await _change(kube, namespace or current_namespace(context), name, {"publicKey": None, "invitation": None})


async def _read(kube: Kube, namespace: str, name: str) -> Json:
    body = await kube.get(CLIENTS, namespace, name)
    if body is None:
        raise InputError(f"the namespace {namespace} has no FLClient {name}; for a laptop's site, give --gateway-dir")
    if "site" not in body["spec"]:
        raise InputError(f"FLClient {name}: is not a site; give it spec.site: {{}}")
    return body


async def _change(kube: Kube, namespace: str, name: str, site: Json) -> None:
    await _read(kube, namespace, name)
    await kube.request("PATCH", CLIENTS.path(namespace, name), {"spec": {"site": site}}, "merge-patch+json")
