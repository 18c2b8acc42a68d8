"""Carries out one training's invocations and folds, each where it belongs."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from apodotiko.driver.calls import reply_of
from apodotiko.driver.journal import Journal
from apodotiko.driver.loop import Activity, stored_outcome
from apodotiko.engine.state import Fold, Invocation
from apodotiko.errors import ApodotikoError, StoreError
from apodotiko.store import layout
from apodotiko.wire.invocation import Reply, Request
from apodotiko.wire.plan import FoldOutcome, FoldPlan
from apodotiko_operator import manifests
from apodotiko_operator.capacity import Urgency
from apodotiko_operator.context import Context
from apodotiko_operator.fleet import Fleet
from apodotiko_operator.fold_jobs import FoldJob
from apodotiko_operator.kube import JOBS, KubeError
from apodotiko_operator.manifests import Workload
from apodotiko_operator.problems import Problem
from apodotiko_operator.runtimes.interface import Call, Runtime
from apodotiko_operator.task_log import TaskLog

_RECHECK_SECONDS = 2
_POOL_SECONDS = 0.2
_USUAL_WAIT_SECONDS = 15


class ClusterBackend:
    def __init__(self, context: Context, fleet: Fleet, journal: Journal, warn: Callable[[Problem], None]) -> None:
        self._context, self._fleet, self._journal, self._warn = context, fleet, journal, warn
        self._task_log = TaskLog(context.kube, fleet.training)
        self._calls: dict[int, Call] = {}
        self._places: dict[int, tuple[Runtime, Workload]] = {}
        """Where each open or cancelled call went."""

    def problem(self) -> Problem | None:
        """Why something that the training waits for cannot run. A wait for its turn counts once nothing else runs."""
        calls, now = sorted(self._calls.values(), key=lambda call: call.urgency), asyncio.get_running_loop().time()
        if lasting := next((it.problem for it in calls if it.problem and not it.problem.is_passing), None):
            return lasting
        if any(call.is_running for call in calls):
            return None
        waits = [it.problem for it in calls if it.problem and now - (it.waiting_since or now) > _USUAL_WAIT_SECONDS]
        return min(waits, key=lambda problem: problem.shortage is None, default=None)

    async def invoke(
        self, invocation: Invocation, name: str, request: Callable[[], Request], activity: Activity
    ) -> Reply:
        def body() -> Any:
            needs_gpu = self._places[invocation.id][1].template.resources.gpu is not None
            return request().model_copy(update={"needs_gpu": needs_gpu}).model_dump(mode="json")

        client = invocation.client
        urgency = Urgency.FIT if invocation.action == "fit" else Urgency.QUERY if client else Urgency.TRAINING
        call = Call(name, body, urgency, activity, self._warn)

        async def answer() -> bytes:
            content = await self._call(invocation.id, call, lambda: self._workload(client))
            workload = self._workload(client)
            return await self._task_log.screened(content, invocation, workload, workload.name if workload else "")

        return await reply_of(answer())

    async def cancel(self, invocation: Invocation, name: str) -> None:
        if place := self._places.pop(invocation.id, None):
            with suppress(ApodotikoError):  # What cannot be reached finishes its work for nobody.
                await place[0].cancel(place[1], name)

    async def fold(self, fold: Fold, plan: Callable[[], FoldPlan], activity: Activity) -> FoldOutcome:
        if outcome := await self._stored_outcome(fold):
            return outcome
        fleet, settings = self._fleet, self._context.settings
        call = Call(str(fold.id), lambda: plan().to_json(), Urgency.TRAINING, activity, self._warn)
        if fleet.training.spec.aggregator.mode == "function":
            answer = await self._call(fold.id, call, lambda: manifests.aggregator_workload(fleet.training, settings))
            return FoldOutcome.decode(answer)
        error = await self._fold_in_job(fold, call)
        return await self._stored_outcome(fold) or FoldOutcome(error=error or "its Job stored no outcome")

    async def release_fold(self, id: int) -> None:
        self._places.pop(id, None)
        name = manifests.aggregator_workload(self._fleet.training, self._context.settings, id).name
        with suppress(KubeError):  # Then the next operator, or the end of the training, removes it.
            await self._context.kube.delete(JOBS, self._fleet.namespace, name)

    def _workload(self, client: str | None) -> Workload | None:
        fleet, settings = self._fleet, self._context.settings
        if client is None:
            return manifests.evaluator_workload(fleet.training, fleet.clients, settings)
        resource = fleet.resource(client)
        return manifests.client_workload(resource, settings) if resource else None

    async def _call(self, id: int, call: Call, workload: Callable[[], Workload | None]) -> bytes:
        """A call that waits starts over when its resource or its runtime changes, since that may be the cure."""
        self._calls[id], runtimes = call, self._context.runtimes
        try:
            while True:
                if (target := workload()) is None:
                    call.waits(self._fleet.problem)  # Its pool has yet to make its FLClient.
                    await asyncio.sleep(_POOL_SECONDS if self._fleet.problem is None else _RECHECK_SECONDS)
                    continue
                runtime = await runtimes.of(target)
                self._places[id] = runtime, target
                calling = asyncio.create_task(runtime.call(target, call))
                try:
                    while call.is_running or (workload() == target and await runtimes.of(target) is runtime):
                        if (await asyncio.wait([calling], timeout=_RECHECK_SECONDS))[0]:
                            del self._places[id]
                            return calling.result()
                finally:
                    if calling.cancel():
                        await asyncio.gather(calling, return_exceptions=True)
        finally:
            del self._calls[id]

    async def _stored_outcome(self, fold: Fold) -> FoldOutcome | None:
        while True:
            with suppress(StoreError):  # An outage must not look like a failed fold.
                return await asyncio.to_thread(stored_outcome, self._journal, fold)
            await asyncio.sleep(1)

    async def _fold_in_job(self, fold: Fold, call: Call) -> str:
        store, key, settings = self._journal.store, layout.fold_plan(fold.id), self._context.settings

        def sign_plan() -> dict[str, str]:
            """The plan holds signed URLs, so it goes into the store, and its own URL into a Secret."""
            store.write(key, json.dumps(call.body()).encode())
            return {"planUrl": store.read_url(key), "ca.crt": store.ca or ""}

        job = FoldJob(self._context, manifests.aggregator_workload(self._fleet.training, settings, fold.id), sign_plan)
        self._calls[fold.id] = call
        try:
            spec = self._fleet.training.spec.aggregator
            return await job.run(call, is_outdated=lambda: self._fleet.training.spec.aggregator != spec)
        finally:
            del self._calls[fold.id]
