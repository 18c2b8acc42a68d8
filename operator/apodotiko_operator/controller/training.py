"""One FederatedTraining, from its creation to its end.

The training's state lives in the store's checkpoint, and status is only a projection of it. So every error has the same
cure: show it as a stall, pause, and start again from the checkpoint. A controller that loses the checkpoint's
conditional write has been replaced by another operator, and writes no status while it stands back.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from apodotiko.driver.journal import Journal
from apodotiko.engine.events import Configured
from apodotiko.errors import ConflictError, InputError
from apodotiko.json_type import Json
from apodotiko.plugins import strategy_class
from apodotiko.resources.problems import validated
from apodotiko.resources.training import FederatedTraining
from apodotiko_operator.access import require_helper
from apodotiko_operator.cluster.adoption import adopt
from apodotiko_operator.context import Context
from apodotiko_operator.controller import status
from apodotiko_operator.controller.active import ActiveTraining
from apodotiko_operator.controller.edits import Edits
from apodotiko_operator.controller.keeper import RunKeeper
from apodotiko_operator.controller.reporter import Reporter
from apodotiko_operator.controller.resource import TrainingResource
from apodotiko_operator.controller.tracking import Tracking
from apodotiko_operator.dispatch.fold_jobs import delete_jobs
from apodotiko_operator.faults import counted_problem
from apodotiko_operator.fleet.admission import Admission, place_in, pooled_count
from apodotiko_operator.fleet.clients import Fleet, require_valid_clients
from apodotiko_operator.fleet.continuity import require_same_clients
from apodotiko_operator.problems import BlockedError, Problem
from apodotiko_operator.runs.custody import run_of
from apodotiko_operator.runs.markers import Markers
from apodotiko_operator.runs.storage import Storage
from apodotiko_operator.waiting import RETRY_SECONDS, await_news, beside, run_on_change

_log = logging.getLogger(__name__)
_YIELD_SECONDS = 30
_PAUSE_SECONDS = 1
_LAST_SWEEP_SECONDS = 60
_RESTING_RETRY_SECONDS = 60


class Controller:
    def __init__(self, body: Json, context: Context, admission: Admission, markers: Markers) -> None:
        self._context, self._admission = context, admission
        self.resource = TrainingResource(body, context.kube, self._resource_changed)
        self.uid, self._namespace = self.resource.uid, self.resource.key[0]
        self.keeper = RunKeeper(self.resource, context, markers)
        self.reporter = Reporter(body, context)
        self.tracking = Tracking(self.resource, self.keeper, self.reporter, context)
        self._edits = Edits(self.resource, self.keeper, self._edit_settled)
        self.active: ActiveTraining | None = None
        self._flaw: str | None = None
        """Why its spec is not valid."""
        self._figures: Json | None = None
        """The newest, for when it is not active."""
        self._ending = status.ending_in(self.reporter.written)
        self._blocker: Problem | None = None
        """The error that keeps the driver from starting or committing. The next commit clears it."""
        self._refusal: Problem | None = None
        self._has_work_out = place_in(self.reporter.written) is not None
        self._is_resting = self._is_fenced = False
        self._changed, self._state_changed, self._marker_changed = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._spec_changed, self.has_strays = asyncio.Event(), asyncio.Event()
        if not run_of(body).folder.endswith(f"/{self.uid}"):
            self.has_strays.set()
        self._apply(body, place_in(self.reporter.written))

    def _resource_changed(self, old: Json, body: Json) -> None:
        self.keeper.remember()
        if body["metadata"]["generation"] > old["metadata"]["generation"]:
            self._apply(body, None)
            self._wake()
            self.tracking.wake()
            self._marker_changed.set()
            self._spec_changed.set()
            self._edits.arrived.set()
        elif self.keeper.held is None and run_of(body).folder != run_of(old).folder:
            self._wake()
        if self.keeper.has_lost_note(old):
            self._state_changed.set()

    def admitted(self) -> FederatedTraining | None:
        return validated(FederatedTraining, self.resource.whole) if self.resource.whole and self._may_run() else None

    def _may_run(self) -> bool:
        return not (self.resource.body["spec"].get("suspend") or self._admission.refusal(self._namespace, self.uid))

    def show(self, blocker: Exception | None) -> None:
        self._blocker = self._counted(blocker) if blocker else None
        self._state_changed.set()

    def warn(self, error: Exception) -> None:
        self.reporter.warn(self._counted(error))

    async def run(self) -> None:
        await self._admission.is_open.wait()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._live())
            group.create_task(self.tracking.follow())
            group.create_task(self._adopt_strays())
            group.create_task(run_on_change(self._marker_changed, self.keeper.mark, self._log_only, _PAUSE_SECONDS))
            group.create_task(
                run_on_change(self._state_changed, self._report, self.warn, _PAUSE_SECONDS, lambda: bool(self.active))
            )

    def _apply(self, body: Json, place: int | None) -> None:
        self._flaw = None
        try:
            if not self._ending and not (spec := validated(FederatedTraining, body).spec).suspend:
                self._admission.apply(body, spec, place, self._wake)
                return
        except InputError as error:
            self._flaw = str(error)
        self._admission.withdraw(self._namespace, self.uid)

    def _wake(self) -> None:
        self._changed.set()
        if self.active:
            self.active.fleet_changed.set()

    def _counted(self, error: Exception) -> Problem:
        has_own_store = bool(self.resource.body["spec"].get("store"))
        return counted_problem(error, self._context.metrics, has_own_store)

    def _log_only(self, error: Exception) -> None:
        _log.warning("%s/%s: its marker is not stored yet: %s", *self.resource.key, self._counted(error).message)

    async def _live(self) -> None:
        while True:
            pause_seconds = 0 if self._ending else _LAST_SWEEP_SECONDS
            while not self._ending:
                await self._retry_until_done(self._advance)
            self.resource.whole = None
            self._admission.withdraw(self._namespace, self.uid)
            self.show(None)
            async with beside(self._retry_until_done(self._expire)), beside(self._sweep_after(pause_seconds)):
                await self._retry_until_done(self._stay_ended)

    async def _stay_ended(self) -> None:
        body, journal = await self._edits.await_unsettling(self._admission.visits[self._namespace])
        self._ending, self._figures = None, status.figures(journal)
        self._apply(body, None)
        self.show(None)

    def _edit_settled(self, trouble: Exception | None) -> None:
        if trouble:
            self.warn(trouble)
        self._state_changed.set()

    async def _sweep_after(self, pause_seconds: float) -> None:
        await asyncio.sleep(pause_seconds)
        await self._retry_until_done(self._sweep)

    async def _retry_until_done(self, work: Callable[[], Awaitable[None]]) -> None:
        """Tries again after every error, which status shows meanwhile."""
        while True:
            self._changed.clear()
            try:
                return await work()
            except ConflictError:
                self._is_fenced, self._blocker = True, None
                if lost := await self.keeper.why_lost():
                    self._is_fenced = False
                    self.show(lost)
                else:
                    _log.warning("%s/%s: another operator has taken over; standing back", *self.resource.key)
                    self._context.metrics.errors.labels("fenced").inc()
                await asyncio.sleep(RETRY_SECONDS if lost else _YIELD_SECONDS)
                self._is_fenced = False
                continue
            except Exception as error:
                self.show(error)
            # Outside the handler, whose traceback holds the spec and the checkpoint.
            is_idle = (self._is_resting and not self._has_work_out) or self._ending
            await asyncio.sleep(RETRY_SECONDS)
            await await_news(self._changed, _RESTING_RETRY_SECONDS if is_idle else 0)

    async def _advance(self) -> None:
        if not self._flaw and self._may_run() and not self.resource.whole:
            self.resource.whole = await self.resource.fetch()
        if self._flaw:
            self.resource.whole = None
            raise InputError(self._flaw)
        self._refusal = self._admission.refusal(self._namespace, self.uid)
        if training := self.admitted():
            self._is_resting = False
            self._state_changed.set()
            await self._train(training)
            return
        await self._rest()
        if not self._ending:
            await self._changed.wait()

    async def _train(self, training: FederatedTraining) -> None:
        storage, journal = await self._open(training)
        if journal.state.phase == "Running":
            require_valid_clients(training, self._context.view)
            require_same_clients(journal, training, self._context.view)
        fleet, self._has_work_out = Fleet(training, self._context, journal.checkpoint.name), True
        try:
            async with fleet.in_view():
                self.active = ActiveTraining(self, self._context, fleet, journal, storage.initial_model_urls)
                await self.active.run()
                await self._write_last_of_clients(journal, fleet)
        finally:
            self.active = None
            self.keeper.reached(journal.commits)
            self.reporter.forget_clients()
        if journal.state.spec == fleet.training.spec:  # Else an edit came too late for the engine.
            self._edits.covered = fleet.training.metadata.generation
        await self._take_figures(journal)

    async def _rest(self) -> None:
        """Warm pods stay for their time, in case the training goes on soon."""
        self._is_resting, self.resource.whole = True, None
        self._context.capacity.occupancy.withdraw_pending(self.uid)
        if self._has_work_out:
            await delete_jobs(self._context.kube, self._namespace, self.uid)
            self._has_work_out = False
        self._state_changed.set()
        async with self._admission.visits[self._namespace]:
            training = await self.resource.read()
            self._require_runnable(training)
            has_run = self.keeper.known().has_begun or training.spec.continue_from
            if has_run and (self._figures is None or self._figures["trainingClients"] or self._blocker):
                await self._visit(training)
        self.show(None)

    async def _sweep(self) -> None:
        """Since the end, a dying pod may have uploaded, and a rival that was not yet fenced may have started one."""
        await self._release()
        try:
            async with self._admission.visits[self._namespace]:
                await self._visit(await self.resource.read())
        except (BlockedError, InputError) as error:
            self.warn(error)  # Its result stands, and nothing is left to stall.
            await self.reporter.post_events()

    async def _visit(self, training: FederatedTraining) -> None:
        """Takes up the run of a training that does not run, cancels what is open, tidies, and lets go again."""
        most = self._context.settings.max_clients_per_namespace
        _, journal = await self._open(training)
        state = journal.state
        if state.phase == "Running" and not state.spec.suspend:
            self.reporter.changed_clients.update(fit.client or "" for fit in state.fits.values())
            members = [client.member for client in state.clients.values()]
            journal.step(state.now, Configured(state.spec.changed(suspend=True), members))
            await asyncio.to_thread(journal.commit)
        await asyncio.to_thread(journal.tidy)
        if self.reporter.changed_clients and pooled_count(training.spec) <= most:
            async with (fleet := Fleet(training, self._context, journal.checkpoint.name)).in_view():
                await self._write_last_of_clients(journal, fleet)
        self.reporter.forget_clients()
        if not self._ending:
            await self._take_figures(journal)

    async def _open(self, training: FederatedTraining) -> tuple[Storage, Journal]:
        self._require_runnable(training)
        storage, journal = await self.keeper.open(training, stays_ended=self._ending is not None)
        if not self._ending:
            self._edits.covered = training.metadata.generation
        self.tracking.wake()
        self._marker_changed.set()
        # Before any work, so that a checkpoint that is lost from now on is missed.
        await self.keeper.note(status.figures(journal), journal.state.phase)
        return storage, journal

    async def _write_last_of_clients(self, journal: Journal, fleet: Fleet) -> None:
        for pause in (0, _PAUSE_SECONDS, RETRY_SECONDS):
            await asyncio.sleep(pause)
            await self.reporter.write_clients(journal.state, fleet)
            if not self.reporter.changed_clients:
                return

    async def _take_figures(self, journal: Journal) -> None:
        """The last status is written once the compute is released."""
        state, self._figures = journal.state, status.figures(journal)
        if state.phase != "Running":
            await self._release()
            self._ending = state.phase, Problem(state.reason, state.message)

    async def _release(self) -> None:
        await delete_jobs(self._context.kube, self._namespace, self.uid)
        await self._context.runtimes.release(self._namespace, self.uid)

    async def _adopt_strays(self) -> None:
        await self.has_strays.wait()
        await run_on_change(self.has_strays, lambda: adopt(self._context.kube, self.resource.outline()), self.warn, 1)

    async def _expire(self) -> None:
        while "completionTime" not in self.reporter.written:
            await asyncio.sleep(_PAUSE_SECONDS)
        ended_at = self.reporter.written["completionTime"]
        await self.resource.delete_when_due(ended_at, self._spec_changed, lambda: self.tracking.has_work_left)

    async def _report(self) -> None:
        if self._is_fenced:
            return
        reporter, active, before = self.reporter, self.active, self.reporter.written
        newest = self.resource.body["metadata"]["generation"]
        generation = (active and active.fleet.training.metadata.generation) or newest
        if active:
            await reporter.write_clients(active.journal.state, active.fleet)
            if self.active is not active:
                self._state_changed.set()
                return
            self._figures = status.figures(active.journal)
        figures, stall = self._figures, None
        phase, ending = self._ending or (self._phase(), None)
        if ending:
            generation = self._edits.covered or generation
        if not ending and (stall := self._refusal or self._blocker):
            reporter.stall_event(stall)
        elif active:
            stall = active.stall()
        if not active and "round" in (shown := figures or before):
            figures = shown | {"trainingClients": 0} if self._is_resting else shown
        awaited = None if figures or "round" in before else self.keeper.awaited
        waiting = {"run": awaited.folder, "commits": awaited.commits} if awaited else None
        await reporter.write_training(figures or waiting, phase, ending, stall, generation)
        await self.keeper.note_awaited()
        if phase != before.get("phase") or not active:
            self.tracking.wake()
        if figures and "commits" in figures:
            await self.keeper.note(figures, phase if ending else "Running")

    def _phase(self) -> str:
        if self.active and self.active.journal.state.phase == "Running":
            return "Running" if self.active.journal.state.model else "Pending"
        if self._is_resting:
            return "Pending" if self._refusal else "Suspended"
        return "Running" if self.reporter.written.get("phase") == "Running" else "Pending"

    def _require_runnable(self, training: FederatedTraining) -> None:
        strategy_class(training.spec.strategy.name)
        require_helper(training, self._context.settings)
