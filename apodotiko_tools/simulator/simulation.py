"""`apodotiko simulate`: the engine, trainer and fold of a real run, with time from a profile."""

import asyncio
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from pydantic import TypeAdapter

from apodotiko.actions.action import Action, Reply
from apodotiko.actions.count import Count, CountResult
from apodotiko.actions.fit import FitResult
from apodotiko.algorithms.plan import FoldOutcome
from apodotiko.driver.messages import reply_event
from apodotiko.driver.plans import fold_event
from apodotiko.engine.commands import Invoke, StartFold
from apodotiko.engine.events import Answered, Began, Event, Folded, FoldFailed, TimerFired
from apodotiko.engine.records import EvaluationRecord, Record
from apodotiko.engine.state import ClientState, Fold, Invocation
from apodotiko.errors import ApodotikoError, InputError, StoreError
from apodotiko.resources.fleet import Member, members
from apodotiko.resources.loader import Plan
from apodotiko_aggregator.fold import run_fold
from apodotiko_tools.local.going_on import GoingOn
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.progress import Progress
from apodotiko_tools.local.tracking import tracked_workspace
from apodotiko_tools.local.workers import WorkerPool, cores, worker_pool
from apodotiko_tools.local.workspace import Workspace
from apodotiko_tools.simulator.profile import Profile
from apodotiko_tools.simulator.world import World

_WORLDS = TypeAdapter(World)


async def simulate(
    plan: Plan,
    options: RunOptions,
    profile: Profile,
    pool: WorkerPool | None = None,
    pauses_after: Callable[[EvaluationRecord], bool] = lambda evaluation: False,
) -> dict[str, Any]:
    """Gives the run's summary. Several runs can share a `pool`, which saves each the start of its workers.

    A run that pauses has no summary yet, and the next call goes on with it as if it had never stopped.
    """
    options.require_parts(plan)
    async with tracked_workspace(plan, options, "simulate") as workspace:
        going_on = GoingOn(workspace, plan, options)
        world, progress = _world(workspace, plan, profile), Progress(workspace.journal, options)
        if not workspace.is_done:
            fleet = world.members({it.name: it.partition for it in members(plan.clients)})
            if going_on.has_new_inputs:
                world.samples = {}
                workspace.journal.checkpoint.simulation = _WORLDS.dump_python(world, mode="json")
            async with (
                going_on.running(fleet),
                nullcontext(pool) if pool else worker_pool(options, options.workers or cores()) as workers,
            ):
                await _Simulation(workspace, world, workers, progress, pauses_after).run(fleet)
        return {} if workspace.journal.state.phase == "Running" else workspace.write_results()


def _world(workspace: Workspace, plan: Plan, profile: Profile) -> World:
    spec, journal = plan.training.spec, workspace.journal
    hardware = dict(zip(plan.clients, profile.deal(len(plan.clients), spec.seed), strict=True))
    if journal.checkpoint.simulation is None or journal.state.model is None:
        return World(profile, hardware)
    world = _WORLDS.validate_python(journal.checkpoint.simulation)
    if (world.profile, world.hardware, journal.state.spec.simulation) != (profile, hardware, spec.simulation):
        raise InputError(f"--out: {workspace.folder} holds a simulation of another fleet; choose another folder")
    return world


class _Simulation:
    def __init__(
        self,
        workspace: Workspace,
        world: World,
        pool: WorkerPool,
        progress: Progress,
        pauses_after: Callable[[EvaluationRecord], bool],
    ) -> None:
        self._pauses_after, self._is_paused = pauses_after, False
        self._workspace, self._journal, self._state = workspace, workspace.journal, workspace.journal.state
        self._world, self._pool, self._progress = world, pool, progress
        self._trained_early: dict[int, Reply] = {}

    async def run(self, fleet: list[Member]) -> None:
        state, world = self._state, self._world
        first = self._workspace.first_event(fleet)
        if state.phase != "Running" or not state.clients or first.spec != state.spec:
            await self._step(state.now, first)
        while state.phase == "Running" and not self._is_paused:
            if state.model and not world.samples:
                await self._count_samples()
            if world.agenda and (state.timer is None or world.agenda[0][0] <= state.timer):
                at, event = world.next_event()
            elif state.timer is not None:
                at, event = state.timer, TimerFired()
            else:
                raise ApodotikoError("the simulation cannot go on: the strategy selects no client")
            if isinstance(event, Began):
                if event.id not in state.fits:
                    continue
                event = world.begin(state, state.fits[event.id])
            elif isinstance(event, Answered) and event.id in state.fits and state.preparing.traits.keeps_client_state:
                event = await self._train_early(event)
            await self._step(at, event)

    async def _train_early(self, answer: Answered) -> Event:
        """A client's state counts from its answer on, so such a fit cannot wait for its fold."""
        fits, early = self._state.fits, self._trained_early
        if answer.id not in early:
            coming = [answer, *(entry[-1] for entry in self._world.agenda)]
            ids = [it.id for it in coming if isinstance(it, Answered) and it.id in fits and it.id not in early]
            wanted = fits.keys() | {update.id for update in self._state.training.updates}
            self._trained_early = early = {id: reply for id, reply in early.items() if id in wanted}
            early.update(zip(ids, await self._invoke_all([fits[id] for id in ids]), strict=True))
        reply = early[answer.id]
        if not isinstance(reply.result, FitResult):
            return reply_event(answer.id, reply)
        told = {"loss": reply.result.loss, "opening": reply.result.opening}
        return replace(answer, result=answer.result.model_copy(update=told))

    async def _step(self, at: float, event: Event) -> None:
        state, world = self._state, self._world
        commands = self._journal.step(at, event)
        invocations = [command.invocation for command in commands if isinstance(command, Invoke)]
        others = [it for it in invocations if it.id in state.other_invocations]
        for other, reply in zip(others, await self._invoke_all(others), strict=True):
            world.schedule(at, reply_event(other.id, reply))
        for invocation in invocations:
            if invocation.is_fit:
                world.schedule(at, Began(invocation.id))
        for command in commands:
            if isinstance(command, StartFold):
                world.schedule(at + world.profile.fold_seconds, await self._fold(command.fold))
        records = [command for command in commands if isinstance(command, Record)]
        evaluations = [record for record in records if isinstance(record, EvaluationRecord)]
        self._is_paused = any(map(self._pauses_after, evaluations))
        if state.phase != "Running" or evaluations:
            self._journal.checkpoint.simulation = _WORLDS.dump_python(world, mode="json")
            self._journal.commit()
            self._journal.tidy()
        self._progress.committed(records)

    async def _fold(self, fold: Fold) -> Event:
        """Only now are its updates trained: those that time out or go stale never are."""
        # The longest first, so that the workers end together.
        invocations = [update.invocation for update in sorted(fold.updates, key=lambda it: -it.trained_samples)]
        invocations = [it for it in invocations if it.id not in self._trained_early]
        replies = await self._invoke_all(invocations)
        # The engine has closed these fits long ago, so it cannot have one begin its variate anew.
        if lost := next((reply for reply in replies if reply.refusal == "lostControl"), None):
            raise InputError(f"a client cannot go on; put the file back, or choose another --out: {lost.message}")
        failed = {it.id: reply.message for it, reply in zip(invocations, replies, strict=True) if reply.refusal}
        if failed and self._state.preparing.traits.waits_for_all:
            return FoldFailed(fold.id, next(iter(failed.values())))
        plan = self._workspace.messages.plan(fold)
        plan = replace(plan, parts=[part for part in plan.parts if part.id not in failed])
        event = fold_event(fold.id, run_fold(plan, True, self._workspace.own_helper) if plan.parts else FoldOutcome())
        if not isinstance(event, Folded):
            return event
        results = {
            it.id: reply.result
            for it, reply in zip(invocations, replies, strict=True)
            if isinstance(reply.result, FitResult)
        }
        losses = {id: it.loss for id, it in results.items() if it.loss is not None}
        openings = {id: it.opening for id, it in results.items() if it.opening}
        return replace(event, rejected=event.rejected | failed, losses=losses, openings=openings)

    async def _count_samples(self) -> None:
        """A client whose data cannot be read counts one sample, and shows its error when it is trained."""
        state = self._state

        def question(client: ClientState) -> Invocation:
            partition = client.member.partition or (client.index, state.partitions)
            return Invocation(-1 - client.index, "count", 0, state.model, client.member, partition)

        replies = await self._invoke_all([question(client) for client in state.clients.values()], Count())
        counts = (it.result.samples if isinstance(it.result, CountResult) else 1 for it in replies)
        self._world.samples = dict(zip(state.clients, counts, strict=True))

    async def _invoke_all(self, invocations: list[Invocation], action: Action | None = None) -> list[Reply]:
        messages = self._workspace.messages

        async def invoke(invocation: Invocation) -> Reply:
            reply = await self._pool.invoke(
                messages.name(invocation.id), True, lambda: messages.request(invocation, action)
            )
            # Whether a worker is new says nothing about the simulated fleet.
            return reply.model_copy(update={"cold": False})

        replies = list(await asyncio.gather(*map(invoke, invocations))) if invocations else []
        if trouble := next((reply for reply in replies if reply.refusal == "store"), None):
            raise StoreError(f"{trouble.message}; the same command resumes once that is mended")
        return replies
