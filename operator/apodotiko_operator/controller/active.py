"""A training while it runs. All that grows with its fleet is here, and goes when it is suspended, refused or ends."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from apodotiko.driver.journal import Journal
from apodotiko.driver.loop import Driver
from apodotiko.driver.messages import Messages
from apodotiko.engine import declines
from apodotiko.engine.events import Configured
from apodotiko.engine.records import DropRecord, InvocationRecord, Record, RoundRecord, WarningRecord
from apodotiko.engine.stages import participation, quorum
from apodotiko.errors import MissingObjectError, StoreError
from apodotiko.resources.fleet import members
from apodotiko.resources.training import FederatedTraining
from apodotiko.store.initial_model import InitialUrls
from apodotiko_operator.context import Context
from apodotiko_operator.controller import status
from apodotiko_operator.controller.reporter import Reporter
from apodotiko_operator.dispatch.backend import ClusterBackend
from apodotiko_operator.dispatch.fold_jobs import delete_jobs
from apodotiko_operator.fleet.clients import Fleet, require_valid_clients
from apodotiko_operator.fleet.continuity import require_same_clients
from apodotiko_operator.problems import BlockedError, Problem
from apodotiko_operator.runs.inputs import has_new_inputs
from apodotiko_operator.waiting import RETRY_SECONDS, beside, run_on_change

_STALLED_AFTER_SECONDS = 20
_MAY_BE_DECLINES = (declines.AWAITING_APPROVAL, declines.DECLINED, participation.AWAITED, quorum.TOO_SMALL)
_CLIENTS_COME_SECONDS = 5
"""One file can hold a training and, after it, its standing clients."""


class Owner(Protocol):
    reporter: Reporter

    def admitted(self) -> FederatedTraining | None:
        """The training as it is now. None if it is to stop."""

    def show(self, blocker: Exception | None) -> None:
        """The state has changed, or `blocker` keeps it from changing."""

    def warn(self, error: Exception) -> None: ...


def _note_writer(journal: Journal) -> None:
    """So that work is named after the driver that gave out its id.

    A checkpoint that was set back gives out old ids again, and a warm function would replay its answers to them.
    """
    checkpoint, state = journal.checkpoint, journal.state
    in_use = [it.id for it in (*journal.engine.unsettled(), state.fold) if it]
    firsts = {max((first for first in checkpoint.writers if first <= id), default=0) for id in in_use}
    earlier = {first: writer for first, writer in checkpoint.writers.items() if first in firsts}
    checkpoint.writers = earlier | {state.next_id: checkpoint.writer}


class ActiveTraining:
    def __init__(
        self, owner: Owner, context: Context, fleet: Fleet, journal: Journal, initial_urls: Callable[[], InitialUrls]
    ) -> None:
        self._owner, self._context, self.fleet, self.journal = owner, context, fleet, journal
        self._key = fleet.namespace, fleet.training.metadata.name
        self._backend = ClusterBackend(context, fleet, journal, owner.reporter.warn)
        _note_writer(journal)
        self._messages = Messages(journal, initial_urls)
        self._driver = Driver(journal, self._messages, self._backend, self)
        self._configured = Configured(fleet.training.spec, members(fleet.clients))
        """What the driver was last told, so that an unchanged fleet causes no event."""
        self._began_at = asyncio.get_running_loop().time()
        self._folded_at: float | None = None
        self.fleet_changed = asyncio.Event()

    async def run(self) -> None:
        """Until the training ends, or has cancelled its work because it is to stop."""
        state, fleet = self.journal.state, self.fleet
        # A crash can come between the commit of a fold and the deletion of its Job.
        open_fold = state.fold.id if state.fold else None
        await delete_jobs(self._context.kube, fleet.namespace, fleet.training.metadata.uid or "", but_fold=open_fold)
        self._owner.reporter.changed_clients.update(name for name, it in state.clients.items() if it.invocations)
        self._context.metrics.begin(self._key, {member.hardware for member in self._configured.members})
        follow = run_on_change(self.fleet_changed, self._follow, self._owner.warn, 0.2, lambda: not fleet.has_its_pools)
        async with beside(follow):
            is_new = state.phase == "Running" and has_new_inputs(state.spec, self._configured.spec)
            await self._driver.run(replace(self._configured, has_new_inputs=is_new))

    async def hand_over(self) -> None:
        await self._driver.hand_over()

    async def cancel_running(self) -> None:
        """Standing clients outlive the training, and would go on working for it."""
        state = self.journal.state
        running = [*state.fits.values(), *state.other_invocations.values()]
        await asyncio.gather(*(self._backend.cancel(it, self._messages.name(it.id)) for it in running))

    def committed(self, records: list[Record]) -> None:
        reporter = self._owner.reporter
        for record in records:
            match record:
                case InvocationRecord(action="fit", client=str(client)):
                    reporter.changed_clients.add(client)
                    if record.outcome in ("error", "fatal", "timeout", "store"):
                        reporter.event("Warning", "ClientFailed", f"{client}: {record.message}")
                case DropRecord(reason="rejected"):
                    reporter.changed_clients.add(record.client)
                    reporter.event("Warning", "UpdateRejected", f"{record.client}: {record.message}")
                case WarningRecord():
                    reporter.event("Warning", record.reason, record.message)
                case RoundRecord():
                    self._folded_at = asyncio.get_running_loop().time()
        self._context.metrics.observe(self._key, records)
        self._owner.show(None)

    def store_trouble(self, error: StoreError | None, seconds: float) -> None:
        # Opening the run again says what is missing, and reads the Secret again, which may have been rotated.
        if isinstance(error, MissingObjectError) or (
            error and error.reason == "StoreDenied" and seconds > RETRY_SECONDS
        ):
            raise error
        self._owner.show(error)

    def stall(self) -> Problem | None:
        """A problem is an Event at once, and a stall only once no round gets past it."""
        state, now = self.journal.state, asyncio.get_running_loop().time()
        is_early = not self.fleet.clients and now - self._began_at < _CLIENTS_COME_SECONDS
        if state.spec.suspend or state.phase != "Running" or is_early:
            return None
        problem: Problem | None
        if not self.fleet.clients:
            problem = Problem("NoClients", "no FLClient matches spec.clientSelector, and no pool has clients")
        elif wait := state.training.fold_waits_for:
            problem = Problem(wait.reason, wait.message)
        else:
            problem = self.fleet.problem or self._backend.problem() or status.trouble(state)
        if problem is None:
            return None
        if problem.reason in _MAY_BE_DECLINES:
            problem = status.declines_in_the_way(state) or problem
        self._owner.reporter.stall_event(problem)
        is_lasting = self._folded_at is None or now - self._folded_at > _STALLED_AFTER_SECONDS
        return problem if is_lasting or not self.fleet.clients else None

    async def _follow(self) -> None:
        if self._configured.spec.suspend or self.journal.state.phase != "Running":
            return
        training = self._owner.admitted()
        if training:
            try:
                require_valid_clients(training, self._context.view)
                if training.spec.client_pools != self.fleet.training.spec.client_pools:
                    require_same_clients(self.journal, training, self._context.view)
            except BlockedError:
                training = None  # It stops, and its next start says why.
        if training:
            self.fleet.refresh(training)
        # One that stops keeps the fleet that it has, since the one that it asks for may be too large to hold.
        spec = training.spec if training else self.fleet.training.spec.changed(suspend=True)
        configured = Configured(spec, members(self.fleet.clients))
        if configured != self._configured:
            self._driver.post(replace(configured, has_new_inputs=has_new_inputs(self._configured.spec, spec)))
            self._configured = configured
        if training:
            await self.fleet.make_pools()
