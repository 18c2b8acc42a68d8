"""The life of a round: select, collect results, close, fold.

A round does not wait for everyone. It closes when its strategy says so, and the fits that are still open go on. Their
updates join a later fold, unless they are too stale by then. A fold that fails hands its updates back, so each is
folded or dropped exactly once.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from apodotiko import limits
from apodotiko.actions.action import Action, Refusal
from apodotiko.actions.fit import Fit, FitResult
from apodotiko.actions.objects import Sizes
from apodotiko.engine import allowance, declines, outage
from apodotiko.engine.bookkeeper import AFTER_FAILURE, Bookkeeper
from apodotiko.engine.commands import Cancel, CancelFold, StartFold
from apodotiko.engine.events import Answered, Folded
from apodotiko.engine.records import DropReason, DropRecord, FoldedUpdate, RoundRecord
from apodotiko.engine.stages import cohorts, groups, participation, quorum, staleness, stepping
from apodotiko.engine.stages.stage import Stage
from apodotiko.engine.state import ClientState, Fold, Invocation, Model, Obstacle, Update
from apodotiko.engine.state.losses import with_fit
from apodotiko.engine.state.shared import Timing
from apodotiko.engine.strategy import Round, Strategy
from apodotiko.reductions.encodings import Encoding
from apodotiko.resources.learning import ServerStep
from apodotiko.store import layout

REMEMBERED_FITS = 5
_FAULTLESS_PAUSE_SECONDS = 2.0
_EMPTY_SITS_OUT_ROUNDS = 50
# Selections in a row that bring no update end the training. One in which a client was at fault counts four times.
_MOST_FAILED_SELECTIONS = 20
_FAULT_WEIGHT = 4
_REMEMBERED_CAUSES = 32


def implausible(result: FitResult) -> str | None:
    if not limits.SHORTEST_FIT_SECONDS <= result.duration_seconds <= limits.LONGEST_FIT_SECONDS:
        return f"its report was rejected: a duration of {result.duration_seconds:g} seconds is not possible"
    if not 0 < result.samples <= limits.SAMPLES:
        return f"its report was rejected: a count of {result.samples} samples is not possible"
    if not 0 < result.trained_samples <= limits.SAMPLES * 10_000:
        return f"its report was rejected: a count of {result.trained_samples} trained samples is not possible"
    return None


class Rounds(Stage):
    actions = ("fit",)

    def __init__(self, bookkeeper: Bookkeeper, strategy: Strategy, resize: Callable[[Sizes], None]) -> None:
        super().__init__(bookkeeper)
        self._own, self._chosen_strategy, self._resize = bookkeeper.state.training, strategy, resize

    @property
    def strategy(self) -> Strategy:
        return quorum.Everyone() if self._state.preparing.traits.waits_for_all else self._chosen_strategy

    @property
    def encoding(self) -> Encoding:
        spec, is_exact_sum = self._state.spec, self._state.preparing.traits.waits_for_all
        if spec.update_encoding != "exact" and not is_exact_sum:
            return spec.update_encoding
        return "deltas" if self.strategy.sends_deltas or spec.needs_changes else "weights"

    def begin(self, start: Model) -> None:
        self._own.model = start

    def advance(self) -> None:
        state, own, strategy = self._state, self._own, self.strategy
        if obstacle := groups.lacks_clients(state):
            own.fold_waits_for = obstacle
            return
        self._stop_waiting(quorum.TOO_FEW)
        if own.fold is None and own.opened_at is None:
            self._invoke()
        elif own.fold is None and not state.fits and not own.updates:
            self._start_again()
        elif strategy.refills and not own.fold_waits_for and own.selection_failures < 2 * Round(state).size:
            self._invoke()
        closes = own.fold is None and bool(own.updates) and self._closes()
        if own.fold is None and (obstacle := participation.held_for_approval(state, closes)):
            own.fold_waits_for = obstacle
            return
        closes = closes and not groups.waits_for_company(state, strategy)
        may_fold = closes and not quorum.missing_clients(state)
        if may_fold and self._awaits_clients():
            return
        self._stop_waiting(participation.AWAITED)
        if may_fold and self._bookkeeper.may_try("Fold"):
            self._start_fold()
        if not closes and not own.fold_waits_for:
            return
        if own.fold or not own.updates or not (missing := quorum.missing_clients(state)):
            self._stop_waiting(quorum.TOO_SMALL)
        else:
            own.fold_waits_for = quorum.shortfall(self._bookkeeper, missing, self._open_fits)

    def action_of(self, invocation: Invocation) -> Action:
        return Fit(
            max_samples=invocation.work.max_samples,
            proximal_mu=invocation.work.proximal_mu,
            encoding=self.encoding,
            control_variates=self.strategy.uses_control_variates,
            control_from=invocation.control,
            state_to=invocation.id if self._state.preparing.traits.keeps_client_state else None,
        )

    def needed_keys(self) -> Iterator[str]:
        state, own = self._state, self._own
        if state.model:
            yield layout.model(state.model.id)
        if own.moments:
            yield layout.moments(own.moments)
        if own.fold:
            yield from (
                key(own.fold.id) for key in (layout.model, layout.moments, layout.fold_plan, layout.fold_outcome)
            )
        if state.preparing.traits.keeps_client_state:
            yield from (layout.client_state(it.state_from, it.name) for it in state.clients.values() if it.state_from)
        if self.strategy.uses_control_variates:
            yield from (layout.control(it.control) for it in state.clients.values() if it.control)

    def suspend(self) -> None:
        if self._own.fold is None:
            self._own.opened_at = None

    def reopen(self) -> None:
        self._own.causes, self._own.failed_selections, self._own.opened_at = {}, 0, None
        for client in participation.uncounted(self._state):
            client.failures_in_a_row = client.empty_in_a_row = client.sits_out_through_round = 0

    def waits(self, invocation: Invocation, obstacle: Obstacle | None) -> None:
        super().waits(invocation, obstacle)
        self._go_on_unless_needed(invocation)

    def fleet_or_model_changed(self) -> None:
        for fit in list(self._state.fits.values()):
            self._go_on_unless_needed(fit)
        self._drop_stranded()
        if self._state.rounds and participation.uncounted(self._state):
            self._own.first_whole_round = self._own.first_round_of_all = self._state.rounds + 1

    def inputs_changed(self) -> None:
        """With nothing open. A first model that no round has changed is made anew, from the new data and code."""
        state, own = self._state, self._own
        if state.steps:
            stepping.forget(state)
        elif state.rounds:
            own.first_whole_round = state.rounds + 1
            self._bookkeeper.warn(
                "InputsChanged", f"the data, the code or the clients changed after round {state.rounds}"
            )
        else:
            own.model = None
        for client in state.clients.values():
            client.sits_out_through_round = 0
            client.state_from = client.state_from if state.rounds else None

    def lost(self, invocation: Invocation, kind: Refusal, message: str) -> None:
        """A file that a client wrote for itself is gone."""
        client, field = self._bookkeeper.client_of(invocation), "state_from" if kind == "lostState" else "control"
        if client is None or getattr(client, field) != getattr(invocation, field):
            return  # It has written a newer one since.
        if self._state.spec.on_lost_state == "restart":
            setattr(client, field, None)
            self._own.state_changes += kind == "lostState"
            self._bookkeeper.warn("ClientStateRestarted", f"{client.name} begins its own state anew: {message}")
        else:
            cure = "put the file back, or set spec.onLostState: restart to let that client begin it anew"
            self._bookkeeper.fail("ClientStateLost", f"{client.name} has lost its own state; {cure}; {message}")

    def wake_times(self) -> list[float | None]:
        state, own = self._state, self._own
        if own.fold:
            return []
        if own.updates:
            pauses = [client.not_before for client in state.clients.values()] if own.fold_waits_for else []
            return [self.strategy.deadline(Round(state)), *pauses]
        return [] if state.fits else [client.not_before for client in state.clients.values()]

    def answered(self, invocation: Invocation, answer: Answered) -> None:
        state, own = self._state, self._own
        assert isinstance(answer.result, FitResult)
        result, keeps_state = (
            groups.as_seen(state, invocation, answer.result),
            state.preparing.traits.keeps_client_state,
        )
        if problem := implausible(result):
            self.refused(invocation, "error", problem)
            return
        if invocation.noise:  # It tells no duration, which depends on who was drawn.
            seconds = max(limits.SHORTEST_FIT_SECONDS, invocation.running_seconds(state.now))
            result = result.model_copy(update={"duration_seconds": seconds})
        self._bookkeeper.close(invocation, "answered", answer=replace(answer, result=result))
        for warning in answer.warnings:
            self._bookkeeper.warn_once("LocalTraining", warning)
        self._resize(state.preparing.sizes.grown_to(result.model_bytes))
        counts = result.samples, result.trained_samples
        update = Update(invocation, *counts, result.loss, opening=result.opening, states_no_size=result.states_no_size)
        if client := self._bookkeeper.client_of(invocation):
            timing = Timing(result.duration_seconds, result.trained_samples, invocation.running_seconds(state.now))
            client.samples, client.states_no_size = result.samples, result.states_no_size
            client.last_error, client.empty_in_a_row = "", 0
            client.device, client.tries_away, client.waits_for = answer.device, 0, ""
            client.state_from = invocation.id if keeps_state else None
            own.state_changes += keeps_state
            client.fits = [timing, *client.fits][:REMEMBERED_FITS]
            self.strategy.answered(Round(state), client, update)
        if self._is_fresh(update):
            own.updates.append(update)
        if invocation.model != state.model:
            self._drop_stranded()

    def refused(self, invocation: Invocation, kind: Refusal, message: str) -> None:
        state, client = self._state, self._bookkeeper.client_of(invocation)
        self._bookkeeper.close(invocation, kind, message)
        if invocation.model != state.model:
            self._drop_stranded()
        if client and kind not in outage.REASONS:
            client.tries_away, client.waits_for = 0, ""
        if kind in ("error", "fatal", "timeout"):
            self._count_failure(invocation, message, pause=kind != "timeout")
        elif kind == "empty" and client:
            self._found_empty(client, invocation.round)
        elif kind == "busy" and client:
            client.not_before = state.now + _FAULTLESS_PAUSE_SECONDS
        elif client:
            state.last_failure = f"{client.name}: {message}"
            outage.back_off(state, client, message)

    def folded(self, fold: Fold, outcome: Folded) -> None:
        state, own = self._state, self._own
        rejected, losses, deferred = outcome.rejected, outcome.losses, set(outcome.deferred)
        own.fold = own.fold_waits_for = None
        own.updates[:0] = [replace(update, group=None) for update in fold.updates if update.id in deferred]
        outage.end(state)
        state.retries.pop("Fold", None)
        left_out = rejected.keys() | deferred
        kept = [pair for pair in zip(fold.updates, fold.weights, strict=True) if pair[0].id not in left_out]
        kept = groups.as_summed(state, self.strategy, kept, outcome.groups)
        self._drop_unused(outcome.unused, is_all_lost=not kept)
        if outcome.cut:
            self._widen_masks(set(outcome.cut))
        if kept:
            own.causes, own.failed_selections, own.selection_failures, own.selection_has_fault = {}, 0, 0, False
        for update in fold.updates:
            if update.id in rejected:
                self._drop(update, "rejected", rejected[update.id])
                self._count_failure(update.invocation, f"its update was rejected: {rejected[update.id]}", pause=True)
            elif update.id not in deferred and (client := self._bookkeeper.client_of(update.invocation)):
                loss, opening = losses.get(update.id, update.loss), outcome.openings.get(update.id, update.opening)
                client.losses = with_fit(client.losses, update.round, loss, opening)
                client.failures_in_a_row = 0
                client.stale_in_a_row, client.was_folded = 0, True
                client.control = update.id if self.strategy.uses_control_variates else None
        if not kept:
            self._drop_stranded()
            return
        total = math.fsum(weight for _, weight in kept)
        parts = [
            FoldedUpdate(u.id, u.client, u.samples, fold.round - u.round, w / total, u.states_no_size) for u, w in kept
        ]
        opened_at = Round(state).opened_at
        self._bookkeeper.commands.append(
            RoundRecord(fold.round, opened_at, fold.began_at, state.now, fold.still_training, parts)
        )
        self.strategy.folded(Round(state), [replace(it, loss=losses.get(it.id, it.loss)) for it, _ in kept])
        own.model, own.opened_at = Model(fold.id, fold.round), None
        self.fleet_or_model_changed()
        own.moments = fold.id if fold.has_moments(state.steps) else None
        own.updates = [update for update in own.updates if self._is_fresh(update)]
        # A masked fit stays with its cohort.
        for fit in filter(None, map(state.fits.get, [] if state.spec.secure_aggregation else outcome.queued)):
            fit.model, fit.round = own.model, fold.round + 1
        oldest = fold.round + 1 - self.strategy.max_staleness(Round(state))
        # On a laptop most fits wait for a worker. One that is too stale before it begins is not worth beginning.
        for fit in [fit for fit in state.fits.values() if fit.began_at is None and fit.round < oldest]:
            if fit.obstacle:
                self.refused(fit, "unreachable", fit.obstacle.message)
            else:
                self._bookkeeper.close(fit, "cancelled")
                staleness.note_drop(self._bookkeeper, self._bookkeeper.client_of(fit))
        self._drop_stranded()
        if outcome.progress:
            stepping.note(self._bookkeeper, outcome.progress)

    def warn_of_shut_out(self) -> None:
        round = Round(self._state)
        staleness.warn_of_shut_out(self._bookkeeper, round.number - self.strategy.max_staleness(round))

    def fold_waits(self, fold: Fold, obstacle: Obstacle | None) -> None:
        fold.is_waiting, fold.obstacle = True, obstacle
        if obstacle:
            outage.note(self._state, obstacle, None)

    def fold_began(self, fold: Fold) -> None:
        if fold.is_waiting:
            fold.is_waiting, fold.obstacle, fold.waited_until = False, None, self._state.now

    def fold_failed(self, fold: Fold, message: str) -> None:
        """The updates go back in line. The next try has a new id, so nothing half-written is ever read."""
        self._abandon_fold(fold)
        self._own.fold_waits_for = None
        self._bookkeeper.retry_or_fail("Fold", message)

    def postpone_fold(self, fold: Fold, message: str) -> None:
        self._abandon_fold(fold)
        self._own.fold_waits_for = Obstacle(groups.UNAVAILABLE, message)
        outage.note(self._state, self._own.fold_waits_for, None)
        self._bookkeeper.postpone("Fold")

    def wind_down(self) -> None:
        own = self._own
        if own.fold:
            self._abandon_fold(own.fold)
        for update in own.updates:
            self._drop(update, "unused")
        own.updates, own.fold_waits_for = [], None

    def _widen_masks(self, cut: set[int]) -> None:
        """`cut` are the updates that 32 bits did not suit. Those that the fold handed back can never count."""
        self._resize(replace(self._state.preparing.sizes, has_wide_masks=True))
        self._drop_from_line(dict.fromkeys(cut, "it was masked in 32 bits, and the training needs 64"))

    def _drop_unused(self, reasons: dict[int, str], is_all_lost: bool) -> None:
        """No client can be blamed for a masked group, so the folds that bring nothing are counted."""
        self._drop_from_line(reasons)
        why = next(iter(reasons.values()), None)
        if why and is_all_lost:
            self._bookkeeper.retry_or_fail("Group", why)
        elif why:
            self._bookkeeper.warn_once("GroupFailed", why)
        if not is_all_lost:
            self._state.retries.pop("Group", None)

    def _drop_stranded(self) -> None:
        stranded = cohorts.stranded(self._state)
        self._drop_from_line({it.id: "too few other updates of its model are left for a group" for it in stranded})
        for update in stranded:
            staleness.note_drop(self._bookkeeper, self._bookkeeper.client_of(update.invocation))

    def _drop_from_line(self, reasons: dict[int, str]) -> None:
        if not reasons:
            return
        own = self._own
        for update in own.updates:
            if update.id in reasons:
                self._drop(update, "unused", reasons[update.id])
        own.updates = [update for update in own.updates if update.id not in reasons]

    def _abandon_fold(self, fold: Fold) -> None:
        self._own.fold = None
        self._own.updates[:0] = fold.updates
        self._bookkeeper.commands.append(CancelFold(fold))

    def _invoke(self) -> None:
        state, own = self._state, self._own
        free, rounds = quorum.free_of(state, state.clients.values()), state.rounds
        available = [client for client in free if client.sits_out_through_round <= rounds]
        if not available and not state.fits and not own.updates and own.fold is None:
            # Rounds do not pass while everyone sits out, so someone has to come back early.
            available = [client for client in free if client.samples != 0]
            if all(client.samples == 0 for client in state.clients.values()):
                available = free
        if available:
            self._open_fits(available)
        if own.opened_at is None and (state.fits or own.updates) and not groups.lacks_fits(state):
            own.opened_at = state.now

    def _open_fits(self, available: list[ClientState]) -> None:
        round = Round(self._state)
        available = groups.eligible(self._state, available)
        chosen = self.strategy.select(round, available) if available else []
        if not groups.lacks_company(self._state, chosen):
            self._open_for(round, chosen)

    def _open_for(self, round: Round, chosen: list[ClientState]) -> None:
        clients = list({it.name: it for it in chosen if not it.busy}.values())
        works = groups.shared_work(self._bookkeeper, [self.strategy.work(round, it) for it in clients])
        for client, work in zip(clients, works, strict=True):
            self._bookkeeper.open("fit", self._state.model, client, work)

    def _awaits_clients(self) -> bool:
        """Brings in those that must count before the round may close."""
        state = self._state
        awaited = participation.awaited(self._bookkeeper, self.strategy.max_staleness(Round(state)))
        if free := groups.eligible(state, quorum.free_of(state, awaited)):
            round = Round(state)
            round.updates = []  # Their clients must not fill the round's places.
            # With nothing else running, a client that the strategy would never select is taken all the same.
            self._open_for(round, self.strategy.select(round, free) or ([] if state.fits else free))
        if awaited:
            self._own.fold_waits_for = participation.wait_for(awaited)
        return bool(awaited) or state.phase != "Running"

    def _go_on_unless_needed(self, fit: Invocation) -> None:
        """Where not every client must count, one that is yet to approve is passed over like one that is away."""
        is_unapproved = declines.awaits_approval(fit.obstacle)
        if fit.obstacle and is_unapproved and not participation.needs_every_approval(self._state):
            self.refused(fit, "declined", fit.obstacle.message)
            self._bookkeeper.commands.append(Cancel(fit))

    def _stop_waiting(self, reason: str) -> None:
        if self._own.fold_waits_for and self._own.fold_waits_for.reason == reason:
            self._own.fold_waits_for = None

    def _start_again(self) -> None:
        """Selects anew when nothing is left to wait for, or fails the training if that keeps bringing no update."""
        state, own = self._state, self._own
        if own.selection_failures and outage.explains_failures(state):
            own.selection_failures, own.selection_has_fault = 0, False
        elif own.selection_failures:
            everyone_is_empty = all(client.samples == 0 for client in state.clients.values())
            own.failed_selections += _FAULT_WEIGHT if own.selection_has_fault else 1
            own.selection_failures, own.selection_has_fault = 0, False
            if own.failed_selections >= _MOST_FAILED_SELECTIONS or (everyone_is_empty and state.clients):
                cause, count = max(own.causes.items(), key=lambda item: item[1])
                total = sum(own.causes.values())
                self._bookkeeper.fail(
                    "ClientsFailed", f"no client delivers an update; {count} of {total} tries: {cause}"
                )
                return
        self._invoke()

    def _closes(self) -> bool:
        round = Round(self._state)
        deadline = self.strategy.deadline(round)
        return not round.running or self.strategy.closes(round) or (deadline is not None and round.now >= deadline)

    def _start_fold(self) -> None:
        state, own, strategy = self._state, self._own, self.strategy
        round = Round(state)
        assert state.model is not None
        chosen = participation.with_first_updates(state, strategy.to_fold(round) or own.updates)
        round.updates = updates = groups.with_groups(state, strategy, chosen)
        # A client could buy any weight with its sample count, so the guarded folds do not ask for it.
        # Under masks, each client has multiplied its count in.
        is_guarded = state.spec.privacy or state.spec.robustness or state.spec.secure_aggregation
        counted = [replace(it, samples=1, trained_samples=1) if is_guarded else it for it in updates]
        weights = [strategy.weight(round, update) for update in counted]
        if not all(0 < weight < math.inf for weight in weights):
            self._bookkeeper.fail(
                "StrategyFailed", "the strategy gave an update a weight that is not a positive number"
            )
            return
        weights = groups.shared_weights(state.spec, updates, weights)
        total = math.fsum(weights)
        own.fold = Fold(
            id=state.take_id(),
            round=round.number,
            model=state.model,
            moments=own.moments,
            updates=updates,
            weights=[weight / total for weight in weights],
            scale=strategy.scale(round),
            server_step=self._server_step(round),
            fleet_size=max(1, len(state.clients)),
            began_at=state.now,
            still_training=len(state.fits),
        )
        taken = {update.id for update in updates}
        own.updates = [update for update in own.updates if update.id not in taken]
        for invocation in state.fits.values():
            was_slow = invocation.round == round.number and invocation.waiting_since is None
            if was_slow and (client := self._bookkeeper.client_of(invocation)):
                strategy.missed(round, client, invocation)
        self._bookkeeper.commands.append(StartFold(own.fold))

    def _server_step(self, round: Round) -> ServerStep:
        spec = self._state.spec
        return (
            allowance.server_step(self._state) if spec.epsilon else spec.server_step or self.strategy.server_step(round)
        )

    def _is_fresh(self, update: Update) -> bool:
        """An update that is too stale is recorded as dropped here."""
        round = Round(self._state)
        if round.number - update.round <= self.strategy.max_staleness(round):
            return True
        self._drop(update, "stale", f"it is {round.number - update.round} rounds old")
        staleness.note_drop(self._bookkeeper, self._bookkeeper.client_of(update.invocation))
        return False

    def _drop(self, update: Update, reason: DropReason, message: str = "") -> None:
        self._bookkeeper.commands.append(DropRecord(update.id, update.client, reason, message))

    def _count_failure(self, invocation: Invocation, message: str, pause: bool) -> None:
        state = self._state
        state.totals.failures += 1
        state.last_failure = f"{invocation.client}: {message}"
        self._note_cause(message, is_fault=True)
        client: ClientState | None = self._bookkeeper.client_of(invocation)
        if client:
            client.failures += 1
            client.failures_in_a_row += 1
            client.last_error = message
            if pause:
                client.not_before = state.now + AFTER_FAILURE.pause_seconds(client.failures_in_a_row)
            self.strategy.failed(Round(state), client, invocation)

    def _found_empty(self, client: ClientState, round: int) -> None:
        """Data may depend on the round. So only one that never had any, and takes another's place, misses the next."""
        state = self._state
        if client.samples == 0 and client.sits_out_through_round >= round:  # It was called back early.
            client.not_before = state.now + _FAULTLESS_PAUSE_SECONDS
        else:
            client.empty_in_a_row += 1
        client.samples, client.sits_out_through_round = 0, round
        takes_a_place = len(state.clients) > state.spec.clients_per_round
        if takes_a_place and not (client.fits or participation.requires_everyone(state)):
            client.sits_out_through_round = state.rounds + _EMPTY_SITS_OUT_ROUNDS
        self._note_cause("it has no training samples", is_fault=False)

    def _note_cause(self, message: str, is_fault: bool) -> None:
        own = self._own
        own.selection_failures += 1
        own.selection_has_fault |= is_fault
        if message in own.causes or len(own.causes) < _REMEMBERED_CAUSES:
            own.causes[message] = own.causes.get(message, 0) + 1
