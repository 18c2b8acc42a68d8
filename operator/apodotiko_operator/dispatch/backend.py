"""Carries out one training's invocations and folds, each where it belongs."""

import asyncio
import json
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from apodotiko.actions.action import ACTIONS, Reply, Request
from apodotiko.algorithms.plan import FoldOutcome, FoldPlan
from apodotiko.driver.calls import reply_of
from apodotiko.driver.journal import Journal
from apodotiko.driver.loop import Activity, stored_outcome
from apodotiko.engine.state import Fold, Invocation
from apodotiko.errors import ApodotikoError, StoreError
from apodotiko.store import layout
from apodotiko_operator.cluster import workloads
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.context import Context
from apodotiko_operator.dispatch.fold_jobs import FoldJob
from apodotiko_operator.dispatch.routes import Route, Routes
from apodotiko_operator.dispatch.task_log import TaskLog
from apodotiko_operator.fleet.clients import Fleet
from apodotiko_operator.kube import JOBS, KubeError
from apodotiko_operator.problems import Problem
from apodotiko_operator.runtimes.interface import Call
from apodotiko_operator.scheduling.demand import Urgency
from apodotiko_operator.waiting import beside

_RECHECK_SECONDS = 2
_POOL_SECONDS = 0.2
_LEAST_LOOK_SECONDS = 0.1
_USUAL_WAIT_SECONDS = 15


class ClusterBackend:
    def __init__(self, context: Context, fleet: Fleet, journal: Journal, warn: Callable[[Problem], None]) -> None:
        self._context, self._fleet, self._journal, self._warn = context, fleet, journal, warn
        self._routes, self._task_log = Routes(context, fleet), TaskLog(context.kube, fleet.training)
        self._calls: dict[int, Call] = {}
        self._taken: dict[int, Route] = {}
        """Where each open or cancelled call went."""
        self._jobs: dict[int, FoldJob] = {}
        self._ran_at = -math.inf

    def problem(self) -> Problem | None:
        """Why something that the training waits for cannot run. A wait for its turn counts once nothing else runs."""
        calls, now = sorted(self._calls.values(), key=lambda call: call.urgency), asyncio.get_running_loop().time()
        lasting = (it.problem if it.problem and not it.problem.is_passing else it.setback for it in calls)
        if problem := next(filter(None, lasting), None):
            return problem
        if any(call.is_running for call in calls):
            self._ran_at = now
        if now - self._ran_at < _USUAL_WAIT_SECONDS:
            return None
        waits = [it.problem for it in calls if it.problem and now - (it.waiting_since or now) > _USUAL_WAIT_SECONDS]
        return min(waits, key=lambda problem: problem.shortage is None, default=None)

    async def invoke(
        self, invocation: Invocation, name: str, request: Callable[[], Request], activity: Activity
    ) -> Reply:
        def body() -> Any:
            needs_gpu = self._taken[invocation.id].template.resources.gpu is not None
            return request().model_copy(update={"needs_gpu": needs_gpu}).model_dump(mode="json")

        async def answer() -> bytes:
            content = await self._call(invocation.id, call, lambda: self._routes.to(client))
            # Where there is no pod, a site's agent has decided what may leave.
            return await self._task_log.screened(content, invocation, call.pod) if call.pod else content

        client, asked_at = invocation.client, asyncio.get_running_loop().time()
        is_long = ACTIONS[invocation.action].trains
        urgency = Urgency.FIT if is_long else Urgency.QUERY if client else Urgency.TRAINING
        call = Call(name, body, urgency, activity, self._warn, place=invocation.place)
        reply = await reply_of(answer())
        if call.last_words:
            await self._task_log.keep_last_words(invocation, *call.last_words)
        if call.began_at is not None:
            key = self._fleet.namespace, self._fleet.training.metadata.name
            hardware = invocation.member.hardware if invocation.member else "evaluator"
            queued = call.began_at - asked_at if invocation.is_fit else None
            self._context.metrics.observe_wait(key, hardware, queued, call.start_seconds)
        return reply

    async def cancel(self, invocation: Invocation, name: str) -> None:
        if route := self._taken.pop(invocation.id, None):
            with suppress(ApodotikoError):  # What cannot be reached finishes its work for nobody.
                await route.cancel(name)

    async def fold(self, fold: Fold, plan: Callable[[], FoldPlan], activity: Activity) -> FoldOutcome:
        if outcome := await self._stored_outcome(fold):
            return outcome
        # A checkpoint that was set back gives out its ids again, and a warm function would replay its answer.
        name = f"{self._journal.checkpoint.writer_of(fold.id)}-{fold.id}"
        call = Call(name, lambda: plan().to_json(), Urgency.TRAINING, activity, self._warn)
        # An exact model may take a thousand steps, each far shorter than the start of a Job.
        if self._fleet.training.spec.aggregator.mode == "function" or self._journal.state.steps:
            # It is sized for a usual round with its late updates, so that it need not be replaced.
            updates = max(len(fold.updates), 2 * min(self._journal.state.spec.clients_per_round, fold.fleet_size))
            answer = await self._call(fold.id, call, lambda: self._routes.to_own(self._aggregator(None, updates)))
            return FoldOutcome.decode(answer)
        return await self._fold_in_job(fold, call)

    async def release_fold(self, id: int) -> None:
        self._taken.pop(id, None)
        if job := self._jobs.pop(id, None):
            await job.let_end()
        with suppress(KubeError):  # Then the next operator, or the end of the training, removes it.
            await self._context.kube.delete(JOBS, self._fleet.namespace, workloads.fold_name(self._fleet.training, id))

    def _aggregator(self, fold: int | None, updates: int) -> Workload:
        size = self._journal.state.preparing.sizes.model
        return workloads.aggregator_workload(self._fleet.training, self._context.settings, fold, size, updates)

    async def _call(self, id: int, call: Call, route: Callable[[], Awaitable[Route | None]]) -> bytes:
        """A call that waits starts over when its resource or its runtime changes, since that may be the cure."""
        self._calls[id] = call
        try:
            while True:
                revision, taken = self._fleet.revision, await route()
                if taken is None:
                    call.waits(self._fleet.problem)  # Its pool has yet to make its FLClient.
                    await asyncio.sleep(_POOL_SECONDS if self._fleet.problem is None else _RECHECK_SECONDS)
                    continue
                self._taken[id] = taken
                async with beside(taken.call(call)) as calling:
                    while not (await asyncio.wait([calling], timeout=_RECHECK_SECONDS))[0]:
                        if call.is_running or (call.problem is None and revision == self._fleet.revision):
                            continue
                        revision, wanted = self._fleet.revision, await route()
                        if wanted != taken and not call.is_running and not calling.done():
                            break
                    else:
                        del self._taken[id]
                        return calling.result()
                if taken.is_pooled:  # Else the next call re-attaches, if it comes to the same function.
                    await taken.cancel(call.name)
        finally:
            del self._calls[id]
            self._ran_at = asyncio.get_running_loop().time() if call.is_running else self._ran_at

    async def _stored_outcome(self, fold: Fold) -> FoldOutcome | None:
        while True:
            with suppress(StoreError):  # An outage must not look like a failed fold.
                return await asyncio.to_thread(stored_outcome, self._journal, fold)
            await asyncio.sleep(1)

    async def _awaited_outcome(self, fold: Fold) -> FoldOutcome:
        """A small fold's outcome is in the store a second before the kubelet says that its pod has ended."""
        time = asyncio.get_running_loop().time
        began = time()
        while True:
            await asyncio.sleep(max(_LEAST_LOOK_SECONDS, (time() - began) / 20))
            if outcome := await self._stored_outcome(fold):
                return outcome

    async def _fold_in_job(self, fold: Fold, call: Call) -> FoldOutcome:
        store, key, spec = self._journal.store, layout.fold_plan(fold.id), self._fleet.training.spec.aggregator

        def sign_plan() -> dict[str, str]:
            """The plan holds signed URLs, so it goes into the store, and its own URL into a Secret."""
            store.write(key, json.dumps(call.body()).encode())
            return {"planUrl": store.read_url(key), "ca.crt": store.ca or ""}

        job = self._jobs[fold.id] = FoldJob(self._context, self._aggregator(fold.id, len(fold.updates)), sign_plan)
        run = job.run(call, is_outdated=lambda: self._fleet.training.spec.aggregator != spec)
        self._calls[fold.id] = call
        try:
            async with beside(run) as running, beside(self._awaited_outcome(fold)) as looking:
                await asyncio.wait([running, looking], return_when=asyncio.FIRST_COMPLETED)
                if looking.done():
                    return looking.result()
                error = running.result() or "its Job stored no outcome"
                return await self._stored_outcome(fold) or FoldOutcome(error=error)
        finally:
            del self._calls[fold.id]
