"""Which runtime serves a function."""

import asyncio
import math
from contextlib import suppress

from apodotiko.driver.calls import Caller
from apodotiko.resources.client import ClientSpec, ClientTemplate
from apodotiko_operator.cluster.pod_status import SeenPod
from apodotiko_operator.cluster.view import View
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.kube import SERVICES, Kube, KubeError
from apodotiko_operator.runtimes.hosted import HostedRuntime
from apodotiko_operator.runtimes.interface import Runtime
from apodotiko_operator.runtimes.knative import KnativeRuntime
from apodotiko_operator.runtimes.pods import PodsRuntime
from apodotiko_operator.runtimes.site import SiteRuntime
from apodotiko_operator.runtimes.url import UrlRuntime
from apodotiko_operator.scheduling.capacity import Capacity
from apodotiko_operator.settings import Settings
from apodotiko_operator.sites.gateway import ClusterGateway

_DISCOVERY_SECONDS = 5


async def has_knative(kube: Kube) -> bool:
    served = await kube.unless(404, "GET", f"/apis/{SERVICES.api_version}")
    return served is not None and any(it["name"] == SERVICES.plural for it in served["resources"])


class Runtimes:
    def __init__(
        self,
        kube: Kube,
        view: View,
        capacity: Capacity,
        caller: Caller,
        settings: Settings,
        gateway: ClusterGateway | None,
    ) -> None:
        self._kube, self._settings = kube, settings
        self.knative = KnativeRuntime(kube, view, capacity, caller, settings)
        self._pods = PodsRuntime(kube, view, capacity, caller, settings)
        self._url = UrlRuntime(kube, caller, settings)
        self._site = SiteRuntime(gateway)
        self._discovery = asyncio.Lock()
        self._has_knative: bool | None = None
        self._discovered_at = -math.inf

    async def of(self, workload: Workload) -> Runtime:
        if isinstance(workload.template, ClientSpec) and workload.template.runs_elsewhere:
            return self._url if workload.template.url else self._site
        return await self.hosting(workload.template)

    async def hosting(self, template: ClientTemplate) -> HostedRuntime:
        wanted, gpu = self._settings.runtime, template.resources.gpu
        if wanted == "auto" and not (gpu and gpu.claim_template_name):  # Knative takes no DRA claim.
            return self.knative if await self._discover() else self._pods
        return self.knative if wanted == "knative" else self._pods

    async def release(self, namespace: str, training_uid: str) -> None:
        """In all of them, since the choice may have changed under the training."""
        runtimes: tuple[Runtime, ...] = self.knative, self._pods, self._url, self._site
        for runtime in runtimes:
            await runtime.release(namespace, training_uid)

    async def stop(self, pod: SeenPod) -> None:
        await (self.knative if pod.maker == "knative" else self._pods).stop(pod)

    def forget_unused(self) -> None:
        self.knative.forget_unused()
        self._pods.forget_unused()

    async def _discover(self) -> bool:
        """While the API server is away, its last answer holds."""
        time = asyncio.get_running_loop().time
        async with self._discovery:
            while self._has_knative is None or time() > self._discovered_at + _DISCOVERY_SECONDS:
                with suppress(KubeError):
                    self._has_knative = await has_knative(self._kube)
                self._discovered_at = time()
                await asyncio.sleep(1 if self._has_knative is None else 0)
        return self._has_knative
