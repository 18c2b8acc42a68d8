"""Measures one model at a time, beside the rounds and never in their way.

The next round starts without waiting for the figures. Where rounds are quicker than evaluations, some models are
therefore never measured. `best_model` says which model is due.
"""

import math
from collections.abc import Iterator
from itertools import islice

from apodotiko import limits
from apodotiko.actions.action import Action, Refusal
from apodotiko.actions.evaluate import Evaluate, EvaluateResult
from apodotiko.actions.merge import Merge, MergeResult
from apodotiko.engine import outage
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.events import Answered
from apodotiko.engine.stages.best_model import BestModel, is_federated
from apodotiko.engine.stages.stage import Stage
from apodotiko.engine.state import Evaluated, Invocation, Model
from apodotiko.engine.state.evaluating import Evaluation
from apodotiko.engine.stopping import watched_metric
from apodotiko.engine.strategy import Round
from apodotiko.store import layout

# Of a large fleet, somebody is always away.
_MOST_ABSENT_SHARE = 0.05


class Evaluating(Stage):
    actions = ("evaluate", "merge")

    def __init__(self, bookkeeper: Bookkeeper) -> None:
        super().__init__(bookkeeper)
        self._own, self.best_model = bookkeeper.state.evaluating, BestModel(bookkeeper)

    def begin(self, start: Model) -> None:
        self._own.unmeasured_start = start

    def advance(self) -> None:
        state, own = self._state, self._own
        while state.phase == "Running":
            if own.current is None and self._bookkeeper.may_try("Evaluation") and (due := self.best_model.due()):
                self._start(due)
            if own.current is None:
                return
            self._ask(own.current)
            if state.other_invocations:
                return
            self._conclude(own.current)

    def action_of(self, invocation: Invocation) -> Action:
        if invocation.action == "merge":
            return Merge(tallies=self._next_to_merge())
        return Evaluate(shares_tallies=invocation.client is not None)

    def answered(self, invocation: Invocation, answer: Answered) -> None:
        evaluation, result = self._own.current, answer.result
        if isinstance(result, EvaluateResult) and not 0 <= result.samples <= limits.SAMPLES:
            self.refused(invocation, "error", f"a count of {result.samples} test samples is not possible")
            return
        self._bookkeeper.close(invocation, "answered", answer=answer)
        if evaluation is None:
            return
        for warning in answer.warnings:
            self._bookkeeper.warn_once("Metrics", warning)
        if isinstance(result, MergeResult):
            evaluation.tallies = dict(islice(evaluation.tallies.items(), limits.MERGED_TALLIES, None))
            if evaluation.tallies:
                evaluation.tallies = {"earlier clients": invocation.id} | evaluation.tallies
            else:
                _add(evaluation, {name: (it, evaluation.tallied_samples) for name, it in result.metrics.items()})
        elif isinstance(result, EvaluateResult) and result.samples:
            self._count(evaluation, invocation, result)

    def refused(self, invocation: Invocation, kind: Refusal, message: str) -> None:
        own = self._own
        self._bookkeeper.close(invocation, kind, message)
        if invocation.action == "merge" and own.current:
            # Without the merge, the metrics would be those of the clients that keep their tallies.
            own.current = Evaluation(own.current.model)
        evaluation, is_away = own.current, kind in outage.REASONS or kind == "busy"
        if kind == "fatal" and invocation.member is None:
            self._bookkeeper.retry_or_fail("Evaluation", message, fatal=True)
        elif evaluation and is_away:
            evaluation.met_outage = True
        elif evaluation and kind != "empty":
            evaluation.error = message
        if evaluation and invocation.client and (is_away or kind == "timeout"):
            evaluation.absent.append(invocation.client)

    def abandon(self) -> None:
        self._own.current = None

    def needed_keys(self) -> Iterator[str]:
        own = self._own
        models = [it.model for it in (own.current, own.best, own.challenger) if it]
        yield from (layout.model(it.id) for it in (*models, own.unmeasured_start, own.to_confirm) if it)
        yield from map(layout.tallies, own.current.tallies.values() if own.current else ())

    def _start(self, evaluation: Evaluation) -> None:
        state, own, size = self._state, self._own, self._state.spec.evaluation.clients
        own.current, evaluation.state_changes = evaluation, state.training.state_changes
        if not is_federated(state):
            evaluation.asks_all = True
            self._bookkeeper.open("evaluate", evaluation.model)
        elif evaluation.asks_all:
            evaluation.unasked = list(state.clients)[::-1]
        else:
            panel = dict.fromkeys(islice((name for name in own.panel if name in state.clients), size))
            if len(panel) < min(size, len(state.clients)):
                others = [client for client in state.clients.values() if client.name not in panel]
                panel |= dict.fromkeys(it.name for it in Round(state).sample(others, size - len(panel)))
            own.panel, evaluation.unasked = list(panel), list(panel)[::-1]
            evaluation.asks_all = len(panel) == len(state.clients)

    def _ask(self, evaluation: Evaluation) -> None:
        """No more clients at once than a round or the panel has. The merge of their tallies comes last."""
        state = self._state
        while evaluation.unasked and len(state.other_invocations) < max(
            state.spec.evaluation.clients, Round(state).size
        ):
            if client := state.clients.get(evaluation.unasked.pop()):
                self._bookkeeper.open("evaluate", evaluation.model, client)
        if evaluation.tallies and not state.other_invocations:
            self._bookkeeper.open("merge", evaluation.model)

    def _next_to_merge(self) -> dict[str, int]:
        return dict(islice(self._own.current.tallies.items(), limits.MERGED_TALLIES)) if self._own.current else {}

    def _count(self, evaluation: Evaluation, invocation: Invocation, result: EvaluateResult) -> None:
        counted = {
            name: (value, result.samples * result.counts_per_sample.get(name, 1))
            for name, value in result.metrics.items()
        }
        if invocation.client:
            watched = watched_metric(self._state.spec.stop, result.metrics).name
            is_usable = watched in counted and math.isfinite(math.prod(counted[watched]))
            evaluation.clients[invocation.client] = {watched: counted[watched]} if is_usable else {}
        if invocation.client and result.has_tallies:
            evaluation.tallies[invocation.client] = invocation.id
            evaluation.tallied_samples += result.samples
            counted = {name: it for name, it in counted.items() if name not in result.tallied}
        _add(evaluation, counted)

    def _conclude(self, evaluation: Evaluation) -> None:
        state, own = self._state, self._own
        own.current = None
        if evaluation.met_outage and not evaluation.sums:
            self._bookkeeper.postpone("Evaluation")
        elif evaluation.error and not evaluation.sums:
            self._bookkeeper.retry_or_fail("Evaluation", evaluation.error)
        else:
            state.retries.pop("Evaluation", None)
            metrics = {name: total / count for name, (total, count) in evaluation.sums.items()}
            is_whole = evaluation.asks_all and len(evaluation.absent) <= _MOST_ABSENT_SHARE * len(state.clients)
            result = Evaluated(
                evaluation.model, metrics, evaluation.clients, evaluation.asks_all, is_whole, evaluation.state_changes
            )
            self.best_model.measured(evaluation, result)
        if len(own.panel) < len(state.clients):  # Whoever gave nothing leaves its place to another.
            own.panel = [name for name in own.panel if name in evaluation.clients]


def _add(evaluation: Evaluation, counted: dict[str, tuple[float, float]]) -> None:
    for name, (value, count) in counted.items():
        total, earlier = evaluation.sums.get(name, (0.0, 0))
        total += value * count
        if math.isfinite(total + count) and (earlier or len(evaluation.sums) < limits.METRICS):
            evaluation.sums[name] = total, earlier + count
