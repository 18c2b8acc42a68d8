"""An agent that dials out to the gateway."""

import asyncio

from apodotiko.driver.calls import Caller
from apodotiko.engine.state import Obstacle
from apodotiko.resources.client import ClientSpec, ClientTemplate
from apodotiko_operator.cluster.view import View
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.kube import Kube
from apodotiko_operator.problems import Problem
from apodotiko_operator.runtimes.interface import Call, Runtime
from apodotiko_operator.runtimes.site_gateway import ClusterGateway, site_name
from apodotiko_operator.scheduling.capacity import Capacity
from apodotiko_operator.settings import Settings

_RECHECK_SECONDS = 1
_NO_GATEWAY = "a site needs the gateway; the platform team can set gateway.url in the chart"


class SiteRuntime(Runtime):
    name = "site"

    def __init__(self, settings: Settings, kube: Kube, view: View, capacity: Capacity, caller: Caller) -> None:
        super().__init__(settings, kube, view, capacity, caller)
        self._gateway = None
        if gateway := settings.gateway:
            self._gateway = ClusterGateway(gateway, settings.poll_seconds, kube, view, settings.store.public_url())

    async def takes(self, template: ClientTemplate) -> bool:
        return isinstance(template, ClientSpec) and template.site is not None

    async def serve(self, namespace: str, pod: str) -> None:
        if self._gateway:
            await self._gateway.run(namespace, pod)

    async def call(self, workload: Workload, call: Call) -> bytes:
        def on_state(obstacle: Obstacle | None) -> None:
            if obstacle:
                call.waits(Problem(obstacle.reason, obstacle.message), obstacle.patience_seconds)
            else:
                call.runs()

        gateway, spec = self._gateway, workload.template
        assert isinstance(spec, ClientSpec) and spec.site
        while gateway is None or gateway.problem:
            call.waits(Problem("NoGateway", (gateway and gateway.problem) or _NO_GATEWAY))
            await asyncio.sleep(_RECHECK_SECONDS)
        reply = await gateway.exchange.invoke(_site_of(workload), call.name, call.body, on_state, spec.site)
        return reply.model_dump_json().encode()

    async def cancel(self, workload: Workload, name: str) -> None:
        if self._gateway:
            await self._gateway.exchange.cancel(_site_of(workload), name)


def _site_of(workload: Workload) -> str:
    return site_name(workload.namespace, workload.owner.metadata.name)
