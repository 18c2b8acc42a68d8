"""`Engine.step`: an event goes in, the state changes, commands come out.

The engine has no I/O, clock or threads, and its random state is a counter. So the operator, a laptop and the simulator
make the same decisions, a run's events replay to them, and tests can crash a driver at every possible moment.
"""

import math
from collections.abc import Iterator
from itertools import count

from apodotiko.actions.action import Action
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.engine import outage, stopping
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.commands import Command, Invoke, StartFold
from apodotiko.engine.events import (
    Answered,
    Began,
    Configured,
    Event,
    Folded,
    FoldFailed,
    Refused,
    Reopened,
    Resumed,
    Waiting,
)
from apodotiko.engine.stages import participation, stepping
from apodotiko.engine.stages.comparing import Comparing
from apodotiko.engine.stages.evaluating import Evaluating
from apodotiko.engine.stages.preparing import Preparing
from apodotiko.engine.stages.publishing import Publishing
from apodotiko.engine.stages.rounds import Rounds
from apodotiko.engine.state import ClientState, Invocation, Model, State
from apodotiko.engine.strategy import Strategy
from apodotiko.store import layout


class Engine:
    """Changes `state` in place, so that one result costs the same in any size of fleet."""

    def __init__(self, state: State, strategy: Strategy) -> None:
        self.state = state
        self._bookkeeper = bookkeeper = Bookkeeper(state)
        self._preparing = Preparing(bookkeeper, strategy, self._begin)
        self.rounds = Rounds(bookkeeper, strategy, self._preparing.resize)
        self._evaluating, self._comparing = Evaluating(bookkeeper), Comparing(bookkeeper)
        self._publishing = Publishing(bookkeeper)
        self._stages = (self._preparing, self.rounds, self._evaluating, self._comparing, self._publishing)
        self._stage_of = {action: stage for stage in self._stages for action in stage.actions}
        self._known_keys: dict[tuple[int, int], list[str]] = {}

    def step(self, at: float, event: Event) -> list[Command]:
        state, bookkeeper = self.state, self._bookkeeper
        if isinstance(event, Reopened):
            self._reopen()
        if state.phase != "Running":
            return []
        bookkeeper.commands = []
        if state.spec.suspend:
            self._comparing.stand_still(max(0.0, at - state.now))
        bookkeeper.pass_time(at)
        self._handle(event)
        self._expire()
        if state.phase == "Running":
            self._advance()
        if state.phase != "Running":
            self._wind_down()
        state.timer = self._next_timer()
        return bookkeeper.commands

    def action_of(self, invocation: Invocation) -> Action:
        return self._stage_of[invocation.action].action_of(invocation)

    def objects_of(self, action: Action, invocation: Invocation) -> Objects:
        first, model = self.state.preparing, invocation.model.id if invocation.model else None
        client, state_from = invocation.client or "", invocation.state_from
        return action.objects(Assignment(invocation.id, client, model, first.frozen, state_from, first.sizes))

    def live_keys(self) -> set[str]:
        """The objects that the state needs. The published model is none of them, since it is never tidied away."""
        known, self._known_keys = self._known_keys, {}
        for invocation in self.unsettled():  # Every commit asks, and most are the same as at the last.
            which = invocation.id, invocation.round  # A queued fit moves on to a new round's model.
            self._known_keys[which] = known.get(which) or self._keys_of(invocation)
        return set().union(*self._known_keys.values(), *(stage.needed_keys() for stage in self._stages))

    def unsettled(self) -> Iterator[Invocation]:
        """The open invocations, and the fits whose updates are neither folded nor dropped."""
        training = self.state.training
        yield from self._bookkeeper.running()
        yield from (it.invocation for it in (*training.updates, *(training.fold.updates if training.fold else ())))

    def _keys_of(self, invocation: Invocation) -> list[str]:
        objects = self.objects_of(self.action_of(invocation), invocation)
        keys = (*objects.reads.values(), *(key for key, _ in objects.writes.values()))
        return [key for key in keys if key.startswith(layout.WORKING_FOLDERS)]

    def _handle(self, event: Event) -> None:
        bookkeeper, fold = self._bookkeeper, self.state.fold
        match event:
            case Configured() | Reopened():
                self._configure(event)
            case Resumed():
                for open_invocation in bookkeeper.running():
                    bookkeeper.requeue(open_invocation)
                    open_invocation.is_adopted = True
                    bookkeeper.commands.append(Invoke(open_invocation))
                if fold:
                    bookkeeper.commands.append(StartFold(fold))
            case Began() if invocation := bookkeeper.find(event.id):
                bookkeeper.begin(invocation, event)
            case Waiting() if invocation := bookkeeper.find(event.id):
                self._stage_of[invocation.action].waits(invocation, event.obstacle)
            case Answered() if invocation := bookkeeper.find(event.id):
                stage = self._stage_of[invocation.action]
                if event.result.action == invocation.action:
                    stage.answered(invocation, event)
                else:
                    stage.refused(
                        invocation, "error", f"its report was rejected: it is no result of {invocation.action}"
                    )
            case Refused(kind="lostState" | "lostControl") if invocation := bookkeeper.find(event.id):
                self._stage_of[invocation.action].refused(invocation, "busy", event.message)  # Nobody is to blame.
                self.rounds.lost(invocation, event.kind, event.message)
            case Refused() if invocation := bookkeeper.find(event.id):
                self._stage_of[invocation.action].refused(invocation, event.kind, event.message)
            case Began() if fold and fold.id == event.id:
                self.rounds.fold_began(fold)
            case Waiting() if fold and fold.id == event.id:
                self.rounds.fold_waits(fold, event.obstacle)
            case Folded() if fold and fold.id == event.id:
                self.rounds.folded(fold, event)
            case FoldFailed(is_unavailable=True) if fold and fold.id == event.id:
                self.rounds.postpone_fold(fold, event.message)
            case FoldFailed() if fold and fold.id == event.id:
                self.rounds.fold_failed(fold, event.message)

    def _begin(self, start: Model) -> None:
        self.rounds.begin(start)
        self._evaluating.begin(start)

    def _reopen(self) -> None:
        state = self.state
        state.phase, state.reason, state.message, state.retries, state.outage = "Running", "", "", {}, None
        self._preparing.forget_surveys()
        for stage in self.rounds, self._evaluating, self._comparing, self._publishing:
            stage.reopen()

    def _configure(self, event: Configured | Reopened) -> None:
        """A client keeps its index for as long as it stays; a newcomer takes the lowest that is free."""
        state = self.state
        was_suspended, state.spec = state.spec.suspend, event.spec
        if event.has_new_inputs:
            self._wind_down()
            self._reopen()
            self.rounds.inputs_changed()
        # Nobody here can see the data, and a pause is when people change it.
        if event.has_new_inputs or (was_suspended and not event.spec.suspend and not state.reason):
            self._evaluating.forget_figures()
        names = {member.name for member in event.members}
        for invocation in self._bookkeeper.running():
            if event.spec.suspend or (invocation.client and invocation.client not in names):
                self._bookkeeper.close(invocation, "cancelled")
        if event.spec.suspend:
            state.outage = None
            self._preparing.suspend()
            self.rounds.suspend()
            self._evaluating.suspend()
        state.clients = {name: client for name, client in state.clients.items() if name in names}
        taken = {client.index for client in state.clients.values()}
        free = (index for index in count() if index not in taken)
        for member in event.members:
            if member.name in state.clients:
                state.clients[member.name].member = member
            else:
                state.clients[member.name] = ClientState(member, next(free))
        state.partitions = max(state.partitions, len(state.clients))
        self.rounds.fleet_or_model_changed()

    def _expire(self) -> None:
        state = self.state
        message = f"no answer within spec.invocationTimeoutSeconds ({state.spec.invocation_timeout_seconds})"
        for invocation in self._bookkeeper.overdue():
            stage = self._stage_of[invocation.action]
            if invocation.obstacle:
                stage.refused(invocation, "unreachable", invocation.obstacle.message)
            else:
                stage.refused(invocation, "timeout", message)
        if state.fold and state.now >= (state.fold.deadline(state.spec.invocation_timeout_seconds) or math.inf):
            self.rounds.fold_failed(state.fold, message)
        # The margin lets a timer that was set for exactly the deadline find it reached.
        if state.outage and state.now >= (outage.deadline(state) or math.inf) - 1e-6:
            limit = f"spec.outageTimeoutSeconds ({state.spec.outage_timeout_seconds})"
            self._bookkeeper.fail("OutageTimeout", f"nothing could run for {limit}; {state.outage.obstacle.message}")

    def _advance(self) -> None:
        state = self.state
        if state.spec.suspend:
            return
        if state.model is None:
            self._preparing.advance()
            return
        if not state.publishing.has_begun:
            self._train()
        if state.publishing.has_begun and self._evaluating.finish():
            self._comparing.advance()
            self._publishing.advance()

    def _train(self) -> None:
        state, bookkeeper, best_model = self.state, self._bookkeeper, self._evaluating.best_model
        was_ending = bool(state.reason)
        stepping.fail_if_cut_short(bookkeeper)
        if state.phase != "Running":
            return
        if not state.reason and (limit := self._limit_reached()):
            state.reason, state.message = limit
        self._evaluating.advance()
        target = stopping.target_reached(state)
        if state.phase != "Running":
            return
        if ending := target or (None if state.reason else self._limit_reached()):
            state.reason, state.message = ending
        if not state.reason:
            self.rounds.advance()
            return
        if not was_ending:
            self.rounds.warn_of_shut_out()
        is_settled = target and not best_model.best_is_outdated
        if not is_settled:  # The end itself can make an evaluation due.
            self._evaluating.advance()
        for fit in list(state.fits.values()):
            bookkeeper.close(fit, "cancelled")
        # A limit waits for the fold under way and for its evaluation. A target needs neither.
        if is_settled or not (state.fold or best_model.due()):
            self._wind_down()
            participation.conclude(bookkeeper)
            if state.phase != "Running":
                return
            best_model.warn_of_no_gain()
            self._publishing.begin()
            self._comparing.begin()

    def _limit_reached(self) -> tuple[str, str] | None:
        """An exact model's fold may be its last, so it is waited for."""
        return None if self.state.steps and self.state.fold else stopping.limit_reached(self.state)

    def _wind_down(self) -> None:
        for invocation in self._bookkeeper.running():
            self._bookkeeper.close(invocation, "cancelled")
        self.rounds.wind_down()
        self._evaluating.abandon()

    def _next_timer(self) -> float | None:
        state = self.state
        if state.phase != "Running":
            return None
        outage_deadline = outage.deadline(state)
        times = [state.earliest_deadline, outage_deadline, *(retry.not_before for retry in state.retries.values())]
        if state.fold:
            times.append(state.fold.deadline(state.spec.invocation_timeout_seconds))
        times += self._comparing.wake_times()
        if not state.spec.suspend and not state.reason:
            times += self.rounds.wake_times() + ([] if outage_deadline else stopping.limit_times(state))
        return min((time for time in times if time is not None and time > state.now), default=None)
