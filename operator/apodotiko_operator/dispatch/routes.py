"""Where a training's calls go: into a pool's queue, or to a function of their own."""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from apodotiko.resources.client import ClientTemplate
from apodotiko.resources.names import pooled_client_name
from apodotiko.resources.training import ClientPool, FederatedTraining
from apodotiko_operator.cluster import workloads
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.context import Context
from apodotiko_operator.dispatch.pool import Pool
from apodotiko_operator.fleet.clients import Fleet
from apodotiko_operator.runtimes.hosted import HostedRuntime
from apodotiko_operator.runtimes.interface import Call, Runtime


@dataclass(frozen=True)
class Route:
    target: tuple[Pool, str | None] | tuple[Runtime, Workload]
    """Routes are equal by this alone, since a pool follows a change of its template by itself."""
    template: ClientTemplate = field(compare=False)
    call: Callable[[Call], Coroutine[Any, Any, bytes]] = field(compare=False)
    cancel: Callable[[str], Coroutine[Any, Any, None]] = field(compare=False)
    is_pooled: bool = False


class Routes:
    def __init__(self, context: Context, fleet: Fleet) -> None:
        self._context, self._fleet = context, fleet
        self._training: FederatedTraining | None = None
        self._pool_of: dict[str | None, ClientPool] = {}
        self._pools: dict[tuple[str, HostedRuntime], tuple[Pool, FederatedTraining]] = {}

    async def to(self, client: str | None) -> Route | None:
        """To the evaluator, without a client. None while the client has no FLClient."""
        fleet, settings = self._fleet, self._context.settings
        self._follow_spec()
        resource = fleet.resource(client) if client else None
        if client and resource is None:
            return None
        if spec := self._pool_of.get(client):
            runtime = await self._context.runtimes.of(spec.template)
            if spec is not self._pool_of.get(client):
                return await self.to(client)
            if isinstance(runtime, HostedRuntime):  # Any other has no pods to share.
                pool = self._pool(spec, runtime)
                return Route((pool, client), spec.template, partial(pool.call, client), pool.cancel, is_pooled=True)
        if resource:
            return await self.to_own(workloads.client_workload(resource, settings))
        return await self.to_own(workloads.evaluator_workload(fleet.training, fleet.clients, settings))

    async def to_own(self, workload: Workload) -> Route:
        runtime = await self._context.runtimes.of(workload.template)
        call, cancel = partial(runtime.call, workload), partial(runtime.cancel, workload)
        return Route((runtime, workload), workload.template, call, cancel)

    def _follow_spec(self) -> None:
        training = self._fleet.training
        if self._training and self._training.metadata.generation == training.metadata.generation:
            return
        self._training, name = training, self._fleet.run_name
        pools = training.spec.client_pools
        self._pool_of = {pooled_client_name(name, it.name, number): it for it in pools for number in range(it.count)}
        if shared := workloads.evaluators_pool(training):
            self._pool_of[None] = shared

    def _pool(self, spec: ClientPool, runtime: HostedRuntime) -> Pool:
        training, (pool, configured_for) = self._training, self._pools.get((spec.name, runtime), (None, None))
        assert training
        if pool is None or configured_for is not training:
            workload = partial(workloads.place_workload, training, spec, settings=self._context.settings)
            size = spec.count + (self._pool_of.get(None) is spec)
            pool = pool or Pool(self._context, runtime, workload)
            pool.configure(workload, size)
            self._pools[spec.name, runtime] = pool, training
        return pool
