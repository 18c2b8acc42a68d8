"""An agent that dials out to the gateway."""

import asyncio

from apodotiko.engine.state import Obstacle
from apodotiko.resources.client import ClientSpec
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.problems import Problem
from apodotiko_operator.runtimes.interface import Call
from apodotiko_operator.sites.gateway import ClusterGateway, site_name

_RECHECK_SECONDS = 1
_NO_GATEWAY = "a site needs the gateway; the platform team can set gateway.url in the chart"


class SiteRuntime:
    def __init__(self, gateway: ClusterGateway | None) -> None:
        self._gateway = gateway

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

    async def release(self, namespace: str, training_uid: str) -> None:
        """The site stops its own trainer when that is idle."""


def _site_of(workload: Workload) -> str:
    return site_name(workload.namespace, workload.owner.metadata.name)
