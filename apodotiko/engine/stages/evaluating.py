"""Measures one model at a time, beside the rounds and never in their way.

The next round starts without waiting for the figures. Where rounds are quicker than evaluations, some models are
therefore never measured. `best_model` says which model is due.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from apodotiko import limits
from apodotiko.actions.action import Action, Refusal
from apodotiko.actions.evaluate import Evaluate, EvaluateResult
from apodotiko.actions.merge import Merge, MergeResult
from apodotiko.actions.site_rules import OUT_OF_BUDGET
from apodotiko.engine import allowance, outage
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.events import Answered
from apodotiko.engine.records import FiguresRecord
from apodotiko.engine.stages import masked_figures, pooling
from apodotiko.engine.stages.best_model import BestModel, choosing_split, is_federated, is_masked
from apodotiko.engine.stages.finished_model import FinishedModel
from apodotiko.engine.stages.groups import UNAVAILABLE
from apodotiko.engine.stages.last_model import LastModel, add_counts
from apodotiko.engine.stages.panel import Panel
from apodotiko.engine.stages.stage import Stage
from apodotiko.engine.state import Evaluated, Invocation, Model, Obstacle
from apodotiko.engine.state.evaluating import Evaluation
from apodotiko.engine.stopping import LOSSES, watched_metric
from apodotiko.engine.strategy import Round
from apodotiko.store import layout

# Of a large fleet, somebody is always away.
_MOST_ABSENT_SHARE = 0.05


class Evaluating(Stage):
    actions = ("evaluate", "merge")

    def __init__(self, bookkeeper: Bookkeeper) -> None:
        super().__init__(bookkeeper)
        self._own = bookkeeper.state.evaluating
        self._panel = Panel(bookkeeper.state)

    @property
    def best_model(self) -> BestModel:
        state = self._state
        return (LastModel if state.spec.epsilon else FinishedModel if state.steps else BestModel)(self._bookkeeper)

    def begin(self, start: Model) -> None:
        self._own.unmeasured_start = None if self._state.steps else start

    def reopen(self) -> None:
        self._own.published = None

    def forget_figures(self) -> None:
        """The data or the task may have changed, so the best model has to earn its place again."""
        own = self._own
        if self._state.spec.epsilon:  # Its figures choose nothing, and could not be paid for twice.
            return
        own.unmeasured_start = own.best.model if own.best else own.unmeasured_start
        own.current = own.latest = own.best = own.best_on_all = own.published = own.challenger = own.to_confirm = None
        own.panel_gap, own.validates_at_clients, own.no_means = 0.0, False, []

    def advance(self) -> None:
        state, own = self._state, self._own
        if own.current and is_masked(state, own.current.split) and not own.current.is_masked:
            self._drop_unmasked()
        while state.phase == "Running":
            if own.current is None and self._bookkeeper.may_try("Evaluation") and (due := self._due()):
                self._start(due)
            if own.current is None:
                return
            self._ask(own.current)
            if state.other_invocations or own.current.masked or own.current.unasked:
                return
            self._conclude(own.current)

    def finish(self) -> bool:
        """Once the rounds have ended: gets the published figures, and says whether they are there."""
        own = self._own
        if own.best and own.published is None:
            if own.best.split != "validation":
                self._publish(own.best)
            else:
                self.advance()
        return own.best is None or own.published is not None

    def action_of(self, invocation: Invocation) -> Action:
        split = self._own.current.split if self._own.current else "test"
        if invocation.action == "merge":
            group = masked_figures.next_group(self._state, self._own.current) if self._own.current else {}
            return Merge(tallies=self._next_to_merge(), masked=list(group.values()), split=split)
        return Evaluate(split=split, shares_tallies=invocation.client is not None and not invocation.noise)

    def answered(self, invocation: Invocation, answer: Answered) -> None:
        evaluation, result = self._own.current, answer.result
        if isinstance(result, EvaluateResult) and not 0 <= result.samples <= limits.SAMPLES:
            self.refused(invocation, "error", f"a count of {result.samples} test samples is not possible")
            return
        if isinstance(result, MergeResult) and result.helper_away:
            invocation.obstacle = Obstacle(UNAVAILABLE, result.helper_away)
            self.refused(invocation, "unreachable", result.helper_away)
            return
        if evaluation and evaluation.is_masked and isinstance(result, EvaluateResult) and result.samples:
            self.refused(invocation, "error", "its evaluation came without a mask; upgrade it")
            return
        self._bookkeeper.close(invocation, "answered", answer=answer)
        if evaluation is None:
            return
        for warning in answer.warnings:
            self._bookkeeper.warn_once("Metrics", warning)
        if invocation.client is None and isinstance(result, EvaluateResult | MergeResult):
            evaluation.curves = result.curves
        if evaluation.is_masked:
            masked_figures.add_answer(self._bookkeeper, evaluation, invocation, result)
        elif isinstance(result, MergeResult):
            if not result.is_whole:
                pooling.keep_apart(evaluation, evaluation.tallied, "some clients' tallies could not be used")
            evaluation.tallies = dict(islice(evaluation.tallies.items(), limits.MERGED_TALLIES, None))
            if evaluation.tallies:
                evaluation.tallies = {"earlier clients": invocation.id} | evaluation.tallies
            else:
                evaluation.merged = result.metrics
        elif isinstance(result, EvaluateResult) and invocation.noise:
            if not (result.counts and add_counts(evaluation, invocation.client, result.counts)):
                pooling.add_absence(evaluation, invocation.client or "", "its answer holds no noisy counts")
        elif isinstance(result, EvaluateResult) and result.samples:
            self._count(evaluation, invocation, result)
        elif invocation.client is None and evaluation.split == "validation":
            self._own.current, self._own.validates_at_clients = None, True

    def refused(self, invocation: Invocation, kind: Refusal, message: str) -> None:
        own = self._own
        self._bookkeeper.close(invocation, kind, message)
        if invocation.action == "merge" and own.current and own.current.masked and kind in outage.REASONS:
            self._bookkeeper.postpone("Evaluation")  # The same group gets the same answer, so no client is asked again.
            return
        if invocation.action == "merge" and own.current:
            # Without the merge, some metrics would be missing.
            own.current = Evaluation(own.current.model, is_masked=own.current.is_masked)
        evaluation, is_away = own.current, kind in outage.REASONS or kind == "busy"
        is_away &= not message.startswith(OUT_OF_BUDGET)
        if evaluation and is_away and invocation.client and self._waits_for_all:
            evaluation.unasked.append(invocation.client)
            self._bookkeeper.postpone("Evaluation")
            return
        if kind == "fatal" and invocation.member is None:
            self._bookkeeper.retry_or_fail("Evaluation", message, fatal=True)
        elif evaluation and is_away:
            evaluation.met_outage = True
        elif evaluation and kind not in ("empty", "declined"):
            evaluation.error = message
        if evaluation and invocation.client and kind != "empty":
            pooling.add_absence(evaluation, invocation.client, message or f"it did not answer ({kind})")
            evaluation.failures += not is_away and kind != "timeout"

    def suspend(self) -> None:
        """Noisy answers were paid for, so only the others are asked again."""
        if (evaluation := self._own.current) and evaluation.noisy:
            heard = {*evaluation.clients, *evaluation.absent}
            evaluation.unasked = [name for name in self._state.clients if name not in heard]
        else:
            self.abandon()

    def abandon(self) -> None:
        self._own.current = None

    def needed_keys(self) -> Iterator[str]:
        own = self._own
        models = [it.model for it in (own.current, own.best, own.best_on_all, own.challenger) if it]
        yield from (layout.model(it.id) for it in (*models, own.unmeasured_start, own.to_confirm) if it)
        if own.current:
            yield from map(layout.tallies, (*own.current.tallies.values(), *own.current.masked.values()))

    @property
    def _waits_for_all(self) -> bool:
        """Under a budget, a client that is asked again might have to pay again."""
        return self._state.steps is not None and not self._state.spec.epsilon

    def _drop_unmasked(self) -> None:
        """Release 0.1 began it, and so it starts again."""
        for invocation in [it for it in self._state.other_invocations.values() if it.action in self.actions]:
            self._bookkeeper.close(invocation, "cancelled")
        self.abandon()

    def _due(self) -> Evaluation | None:
        state, own = self._state, self._own
        if not state.publishing.has_begun:
            due = self.best_model.due()
            return due and replace(due, split=choosing_split(state))
        if own.best is None or own.published:
            return None
        # All clients together could cost far more than a budget that is spent.
        return Evaluation(own.best.model, purpose="publish", asks_all=state.reason != "MaxCost")

    def _start(self, evaluation: Evaluation) -> None:
        state = self._state
        self._own.current, evaluation.state_changes = evaluation, state.training.state_changes
        evaluation.is_masked = is_masked(state, evaluation.split)
        if not is_federated(state, evaluation.split):
            evaluation.asks_all = True
            if allowance.can_afford(state, None, "evaluate"):
                self._bookkeeper.open("evaluate", evaluation.model)
        elif evaluation.asks_all and not evaluation.is_masked:
            evaluation.unasked = list(state.clients)[::-1]
        else:
            self._panel.convene(evaluation)

    def _ask(self, evaluation: Evaluation) -> None:
        """No more clients at once than a round or the panel has. The merge of their tallies comes last."""
        state = self._state
        if (evaluation.masked or self._waits_for_all) and not self._bookkeeper.may_try("Evaluation"):
            return
        if not (evaluation.unasked or state.other_invocations) and evaluation.purpose == "new":
            self._panel.grow(evaluation)
        while evaluation.unasked and len(state.other_invocations) < max(
            state.spec.evaluation.clients, Round(state).size
        ):
            client = state.clients.get(evaluation.unasked.pop())
            if client and allowance.can_afford(state, client.name, "evaluate"):
                self._bookkeeper.open("evaluate", evaluation.model, client)
        if state.other_invocations:
            return
        if masked_figures.settle_group(self._bookkeeper, evaluation) if evaluation.is_masked else evaluation.tallies:
            self._bookkeeper.open("merge", evaluation.model)

    def _next_to_merge(self) -> dict[str, int]:
        return dict(islice(self._own.current.tallies.items(), limits.MERGED_TALLIES)) if self._own.current else {}

    def _count(self, evaluation: Evaluation, invocation: Invocation, result: EvaluateResult) -> None:
        own, client = self._own, invocation.client
        watched = watched_metric(self._state.spec.stop, result.metrics, evaluation.split).name
        pooling.add_answer(evaluation, client, result, watched)
        own.no_means = list(dict.fromkeys([*own.no_means, *result.no_means]))[: limits.METRICS]
        if client and result.has_tallies:
            evaluation.tallies[client] = invocation.id
        if client and "loss" in result.not_finite:
            self._bookkeeper.warn_once("Metrics", f"{client}: the loss on its held-out samples is not finite")

    def _conclude(self, evaluation: Evaluation) -> None:
        state, own = self._state, self._own
        own.current = None
        has_answers = any((evaluation.sums, evaluation.noisy, evaluation.merged, evaluation.lacks_group))
        if evaluation.met_outage and not has_answers:
            self._bookkeeper.postpone("Evaluation")
        elif evaluation.error and not has_answers:
            self._bookkeeper.retry_or_fail("Evaluation", evaluation.error)
        else:
            state.retries.pop("Evaluation", None)
            if evaluation.purpose == "publish":
                self._publish(self._result_of(evaluation))
            else:
                self.best_model.measured(evaluation, self._result_of(evaluation))
        self._panel.release_silent(evaluation)

    def _result_of(self, evaluation: Evaluation) -> Evaluated:
        state = self._state
        few = _MOST_ABSENT_SHARE * len(state.clients)
        if evaluation.failures:
            self._bookkeeper.warn_once("Metrics", f"a client could not evaluate: {evaluation.error}")
        if evaluation.lacks_group:
            whose = "some clients'" if evaluation.clients else "the clients'"
            self._bookkeeper.warn_once(
                "Metrics", f"{whose} {evaluation.split} figures are absent: {evaluation.lacks_group}"
            )
        if evaluation.asks_all and evaluation.failures > few and not evaluation.is_masked:
            names = [*evaluation.ranges, *evaluation.merged]
            pooling.keep_apart(evaluation, names, "some clients could not evaluate")
        metrics, unpooled = pooling.figures(evaluation, self._own.no_means)
        for why in dict.fromkeys(evaluation.unpooled[name] for name in unpooled):
            names = [name for name in unpooled if evaluation.unpooled[name] == why]
            listed = ", ".join(dict.fromkeys(name.partition(".")[0] for name in names))[:200]
            self._bookkeeper.warn_once("Metrics", f"shown by client, with no figure for all: {listed}; {why}")
        # A loss that is not finite at a client cannot be below a target there.
        watched = watched_metric(state.spec.stop, metrics, evaluation.split).name
        is_broken = watched in LOSSES and watched in unpooled and not all(evaluation.clients.values())
        asked = max(len(evaluation.clients), len(state.clients if evaluation.asks_all else self._own.panel))
        return Evaluated(
            evaluation.model,
            metrics,
            evaluation.clients,
            evaluation.asks_all,
            evaluation.asks_all and len(evaluation.absent) <= few and not is_broken,
            evaluation.state_changes,
            evaluation.split,
            unpooled,
            evaluation.by_client,
            evaluation.samples,
            asked - len(evaluation.clients) if evaluation.clients else len(evaluation.absent),
            curves=evaluation.curves if evaluation.curves and evaluation.curves.metric in metrics else None,
        )

    def _publish(self, result: Evaluated) -> None:
        self._own.published = replace(result, clients={})
        if 0 < len(result.clients) < len(self._state.clients):
            share = f"{len(result.clients)} of {len(self._state.clients)} clients"
            others = "were away, failed, have no test samples or withhold their figures"
            why = others if result.asked_all else "were not asked, since spec.stop.maxCostUsd is spent"
            self._bookkeeper.warn("Metrics", f"the published figures come from {share}; the others {why}")
        record = FiguresRecord(result.model.round, result.metrics, result.unpooled, result.by_client)
        self._bookkeeper.commands.append(record)
