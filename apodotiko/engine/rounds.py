"""The life of a round: select, collect results, close, fold.

A round does not wait for everyone. It closes when its strategy says so, and the fits that are still open go on. Their
updates join a later fold, unless they are too stale by then. A fold that fails hands its updates back, so each is
folded or dropped exactly once.
"""

import math
from dataclasses import replace

from apodotiko import limits
from apodotiko.engine import budget, groups, outage, staleness
from apodotiko.engine.bookkeeper import AFTER_FAILURE, Bookkeeper
from apodotiko.engine.commands import CancelFold, StartFold
from apodotiko.engine.events import Answered, Folded, Refusal
from apodotiko.engine.records import DropReason, DropRecord, FoldedUpdate, RoundRecord
from apodotiko.engine.state import ClientState, Fit, Fold, Invocation, Model, Obstacle, Update
from apodotiko.engine.strategy import Round, Strategy

REMEMBERED_FITS = 5
_FAULTLESS_PAUSE_SECONDS = 2.0
_EMPTY_SITS_OUT_ROUNDS = 50
# Selections in a row that bring no update end the training. One in which a client was at fault counts four times.
_MOST_FAILED_SELECTIONS = 20
_FAULT_WEIGHT = 4
_REMEMBERED_CAUSES = 32


def implausible(answer: Answered) -> str | None:
    if not limits.SHORTEST_FIT_SECONDS <= answer.duration_seconds <= limits.LONGEST_FIT_SECONDS:
        return f"its report was rejected: a duration of {answer.duration_seconds:g} seconds is not possible"
    if not 0 < answer.samples <= limits.SAMPLES:
        return f"its report was rejected: a count of {answer.samples} samples is not possible"
    if not 0 < answer.trained_samples <= limits.SAMPLES * 10_000:
        return f"its report was rejected: a count of {answer.trained_samples} trained samples is not possible"
    return None


class Rounds:
    def __init__(self, bookkeeper: Bookkeeper, strategy: Strategy) -> None:
        self._bookkeeper, self._state, self._strategy = bookkeeper, bookkeeper.state, strategy
        self._shortfall = groups.Shortfall(bookkeeper, strategy)

    def advance(self) -> None:
        state, strategy = self._state, self._strategy
        if self._shortfall.fleet_is_too_small():
            return
        if state.fold is None and state.round_opened_at is None:
            self._invoke()
        elif state.fold is None and not state.fits and not state.updates:
            self._start_again()
        elif strategy.refills and not state.fold_waits_for and state.selection_failures < 2 * Round(state).size:
            self._invoke()
        closes = state.fold is None and bool(state.updates) and self._closes()
        if closes and self._bookkeeper.may_try("Fold") and not groups.missing_members(state):
            self._start_fold()
        self._shortfall.fill(closes)

    def wake_times(self) -> list[float | None]:
        state = self._state
        if state.fold:
            return []
        if state.updates:
            pauses = [client.not_before for client in state.clients.values()] if state.fold_waits_for else []
            return [self._strategy.deadline(Round(state)), *pauses]
        return [] if state.fits else [client.not_before for client in state.clients.values()]

    def answered(self, invocation: Invocation, answer: Answered) -> None:
        state = self._state
        if problem := implausible(answer):
            self.refused(invocation, "error", problem)
            return
        self._bookkeeper.close(invocation, "answered", answer=answer)
        update = Update(invocation, answer.samples, answer.trained_samples, answer.metrics.get("loss"))
        if client := self._bookkeeper.client_of(invocation):
            fit = Fit(answer.duration_seconds, answer.trained_samples, invocation.running_seconds(state.now))
            client.samples, client.last_error = answer.samples, ""
            client.device, client.tries_away, client.waits_for = answer.device, 0, ""
            client.state_from = invocation.id if state.keeps_client_state else None
            state.state_changes += state.keeps_client_state
            client.fits = [fit, *client.fits][:REMEMBERED_FITS]
            self._strategy.answered(Round(state), client, update)
        if self._is_fresh(update):
            state.updates.append(update)

    def refused(self, invocation: Invocation, kind: Refusal, message: str) -> None:
        state, client = self._state, self._bookkeeper.client_of(invocation)
        self._bookkeeper.close(invocation, kind, message)
        if client and kind not in outage.REASONS:
            client.tries_away, client.waits_for = 0, ""
        may_have_run = invocation.began_at is not None or invocation.is_adopted
        if client and (kind in ("busy", "declined") or not may_have_run):
            budget.count_fit(state, client.name, -1)
        if kind in ("error", "fatal", "timeout"):
            self._count_failure(invocation, message, pause=kind != "timeout")
        elif kind == "empty" and client:
            client.samples = 0
            client.sits_out_through_round = state.rounds + _EMPTY_SITS_OUT_ROUNDS
            self._note_cause("it has no training samples", is_fault=False)
            client.not_before = state.now + _FAULTLESS_PAUSE_SECONDS
        elif kind == "busy" and client:
            client.not_before = state.now + _FAULTLESS_PAUSE_SECONDS
        elif client:
            state.last_failure = f"{client.name}: {message}"
            outage.back_off(state, client, message)

    def folded(self, fold: Fold, outcome: Folded) -> None:
        state, rejected, losses, deferred = self._state, outcome.rejected, outcome.losses, set(outcome.deferred)
        state.fold = state.fold_waits_for = None
        state.updates[:0] = [replace(update, group=None) for update in fold.updates if update.id in deferred]
        outage.end(state)
        state.retries.pop("Fold", None)
        left_out = rejected.keys() | deferred
        kept = [pair for pair in zip(fold.updates, fold.weights, strict=True) if pair[0].id not in left_out]
        groups.warn_of_bounds(self._bookkeeper, self._strategy, [update for update, _ in kept], outcome.cut)
        if kept:
            state.causes, state.failed_selections, state.selection_failures, state.selection_has_fault = {}, 0, 0, False
        for update in fold.updates:
            if update.id in rejected:
                self._drop(update, "rejected", rejected[update.id])
                self._count_failure(update.invocation, f"its update was rejected: {rejected[update.id]}", pause=True)
            elif update.id not in deferred and (client := self._bookkeeper.client_of(update.invocation)):
                client.failures_in_a_row = 0
                client.stale_in_a_row, client.was_folded = 0, state.revision > 1
                client.control = update.id if self._strategy.uses_control_variates else None
        if not kept:
            return
        total = math.fsum(weight for _, weight in kept)
        parts = [FoldedUpdate(u.id, u.client, u.samples, fold.round - u.round, w / total) for u, w in kept]
        opened_at = Round(state).opened_at
        self._bookkeeper.commands.append(
            RoundRecord(fold.round, opened_at, fold.began_at, state.now, fold.still_training, parts)
        )
        self._strategy.folded(Round(state), [replace(it, loss=losses.get(it.id, it.loss)) for it, _ in kept])
        state.model, state.round_opened_at = Model(fold.id, fold.round), None
        state.moments = None if fold.server_step.name == "average" else fold.id
        state.updates = [update for update in state.updates if self._is_fresh(update)]
        for fit in filter(None, map(state.fits.get, outcome.queued)):
            fit.model, fit.round = state.model, fold.round + 1
        oldest = fold.round + 1 - self._strategy.max_staleness(Round(state))
        # On a laptop most fits wait for a worker. One that is too stale before it begins is not worth beginning.
        for fit in [fit for fit in state.fits.values() if fit.began_at is None and fit.round < oldest]:
            if fit.obstacle:
                self.refused(fit, "unreachable", fit.obstacle.message)
            else:
                self._bookkeeper.close(fit, "cancelled")
                staleness.note_drop(self._bookkeeper, self._bookkeeper.client_of(fit))

    def warn_of_shut_out(self) -> None:
        round = Round(self._state)
        staleness.warn_of_shut_out(self._bookkeeper, round.number - self._strategy.max_staleness(round))

    def fold_waits(self, fold: Fold, obstacle: Obstacle | None) -> None:
        fold.is_waiting, fold.obstacle = True, obstacle
        if obstacle:
            outage.note(self._state, obstacle, None)

    def fold_began(self, fold: Fold) -> None:
        if fold.is_waiting:
            fold.is_waiting, fold.obstacle, fold.waited_until = False, None, self._state.now

    def fold_failed(self, fold: Fold, message: str) -> None:
        """The updates go back in line. The next try has a new id, so nothing half-written is ever read."""
        self.abandon_fold(fold)
        self._state.fold_waits_for = None
        self._bookkeeper.retry_or_fail("Fold", message)

    def wait_for_helper(self, fold: Fold, message: str) -> None:
        self.abandon_fold(fold)
        self._state.fold_waits_for = Obstacle(groups.HELPER_AWAY, message)
        outage.note(self._state, self._state.fold_waits_for, None)
        self._bookkeeper.postpone("Fold")

    def abandon_fold(self, fold: Fold) -> None:
        self._state.fold = None
        self._state.updates[:0] = fold.updates
        self._bookkeeper.commands.append(CancelFold(fold))

    def drop_unused(self) -> None:
        for update in self._state.updates:
            self._drop(update, "unused")
        self._state.updates = []

    def _invoke(self) -> None:
        state = self._state
        round = Round(state)
        free = [client for client in state.clients.values() if not client.busy and client.not_before <= state.now]
        if budget.counts_fits(state):
            free = [client for client in free if budget.may_release(state, client.name)]
        available = [client for client in free if client.sits_out_through_round < round.number]
        if not available and not state.fits and not state.updates and state.fold is None:
            # Rounds do not pass while everyone sits out, so someone has to come back early.
            available = [client for client in free if client.samples != 0]
            if all(client.samples == 0 for client in state.clients.values()):
                available = free
        if available:
            for client in self._strategy.select(round, available):
                if not client.busy:
                    budget.count_fit(state, client.name, 1)
                    self._bookkeeper.open("fit", state.model, client, self._strategy.work(round, client))
        if state.round_opened_at is None and (state.fits or state.updates):
            state.round_opened_at = state.now

    def _start_again(self) -> None:
        """Selects anew when nothing is left to wait for, or fails the training if that keeps bringing no update."""
        state = self._state
        if state.selection_failures and outage.explains_failures(state):
            state.selection_failures, state.selection_has_fault = 0, False
        elif state.selection_failures:
            everyone_is_empty = all(client.samples == 0 for client in state.clients.values())
            state.failed_selections += _FAULT_WEIGHT if state.selection_has_fault else 1
            state.selection_failures, state.selection_has_fault = 0, False
            if state.failed_selections >= _MOST_FAILED_SELECTIONS or (everyone_is_empty and state.clients):
                cause, count = max(state.causes.items(), key=lambda item: item[1])
                total = sum(state.causes.values())
                self._bookkeeper.fail(
                    "ClientsFailed", f"no client delivers an update; {count} of {total} tries: {cause}"
                )
                return
        self._invoke()

    def _closes(self) -> bool:
        round = Round(self._state)
        deadline = self._strategy.deadline(round)
        return not round.running or self._strategy.closes(round) or (deadline is not None and round.now >= deadline)

    def _start_fold(self) -> None:
        state, strategy = self._state, self._strategy
        round = Round(state)
        assert state.model is not None
        updates, is_masked = strategy.to_fold(round) or state.updates, state.spec.secure_aggregation is not None
        round.updates = updates = groups.with_groups(state, updates) if is_masked else updates
        # A client could buy any weight with its sample count, so the guarded folds do not ask for it.
        is_guarded = state.spec.privacy or state.spec.robustness
        counted = [replace(it, samples=1, trained_samples=1) if is_guarded else it for it in updates]
        weights = [strategy.weight(round, update) for update in counted]
        if not all(0 < weight < math.inf for weight in weights):
            self._bookkeeper.fail(
                "StrategyFailed", "the strategy gave an update a weight that is not a positive number"
            )
            return
        weights = groups.shared_weights(state.spec, strategy, updates, weights) if is_masked else weights
        total = math.fsum(weights)
        state.fold = Fold(
            id=state.take_id(),
            round=round.number,
            model=state.model,
            moments=state.moments,
            updates=updates,
            weights=[weight / total for weight in weights],
            scale=strategy.scale(round),
            server_step=state.spec.server_step or strategy.server_step(round),
            fleet_size=max(1, len(state.clients)),
            began_at=state.now,
            still_training=len(state.fits),
        )
        taken = {update.id for update in updates}
        state.updates = [update for update in state.updates if update.id not in taken]
        for invocation in state.fits.values():
            was_slow = invocation.round == round.number and invocation.waiting_since is None
            if was_slow and (client := self._bookkeeper.client_of(invocation)):
                strategy.missed(round, client, invocation)
        self._bookkeeper.commands.append(StartFold(state.fold))

    def _is_fresh(self, update: Update) -> bool:
        """An update that is too stale is recorded as dropped here."""
        round = Round(self._state)
        if round.number - update.round <= self._strategy.max_staleness(round):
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
            self._strategy.failed(Round(state), client, invocation)

    def _note_cause(self, message: str, is_fault: bool) -> None:
        state = self._state
        state.selection_failures += 1
        state.selection_has_fault |= is_fault
        if message in state.causes or len(state.causes) < _REMEMBERED_CAUSES:
            state.causes[message] = state.causes.get(message, 0) + 1
