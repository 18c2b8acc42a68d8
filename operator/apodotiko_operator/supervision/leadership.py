"""One replica leads, by a Lease. The checkpoint's conditional write covers the moments when two think they do."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

import aiohttp
from kubernetes.aio.client import ApiException, V1Lease, V1ObjectMeta
from kubernetes.aio.leaderelection.electionconfig import Config
from kubernetes.aio.leaderelection.leaderelection import LeaderElection
from kubernetes.aio.leaderelection.resourcelock.leaselock import LeaseLock

from apodotiko_operator.kube import LEASES, Kube, KubeError
from apodotiko_operator.waiting import beside

_log = logging.getLogger(__name__)
_LEASE_SECONDS, _RENEW_SECONDS, _RETRY_SECONDS = 20, 15, 2


class _Lock(LeaseLock):  # type: ignore[misc]
    async def create(self, name: str, namespace: str, election_record: Any) -> bool:
        # The library's own call passes an argument that its generated client refuses.
        lease = V1Lease(metadata=V1ObjectMeta(name=name), spec=self.update_lease(election_record))
        try:
            await self.api_instance.create_namespaced_lease(namespace, lease)
        except ApiException:
            return False
        return True


class _Election(LeaderElection):  # type: ignore[misc]
    async def try_acquire_or_renew(self) -> bool:
        # The library handles refusals, but neither a lost connection nor a hang.
        try:
            async with asyncio.timeout(5):
                return bool(await super().try_acquire_or_renew())
        except (aiohttp.ClientError, OSError):
            return False


async def while_leading(
    kube: Kube, namespace: str, lease: str, identity: str, work: Callable[[], Coroutine[Any, Any, None]]
) -> bool:
    """Waits for the lease, then works. False if the lease was lost."""
    lock = _Lock(lease, namespace, identity, kube.api)
    election = _Election(Config(lock, _LEASE_SECONDS, _RENEW_SECONDS, _RETRY_SECONDS, work, None))
    await election.acquire()
    _log.info("%s leads", identity)
    try:
        async with beside(election.renew_loop()) as renewing, beside(work()) as working:
            await asyncio.wait([working, renewing], return_when=asyncio.FIRST_COMPLETED)
            if working.done():
                working.result()
            return working.done()
    finally:
        holder = "/spec/holderIdentity"
        release = [{"op": "test", "path": holder, "value": identity}, {"op": "remove", "path": holder}]
        with suppress(KubeError):  # Then the other replica waits for the lease to run out.
            await kube.request("PATCH", LEASES.path(namespace, lease), release, "json-patch+json")
