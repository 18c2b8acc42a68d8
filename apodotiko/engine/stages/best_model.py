"""Which model is best, and which is to be measured next.

Clients' test sets differ more than successive models do, so two figures compare only if they come from the same
clients. Each new model is therefore measured on one standing panel. The panel may be lucky or unlucky, so all clients
confirm a model before it meets a target, the newest one now and then, and the best and the last at the end.

A client with local layers has only their newest values. The published figures must be those of the model with these.
"""

from dataclasses import replace

from apodotiko.actions.evaluate import HeldOut
from apodotiko.engine import stopping
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.records import EvaluationRecord
from apodotiko.engine.stages.pooling import mean_of
from apodotiko.engine.state import Evaluated, State
from apodotiko.engine.state.evaluating import Evaluation

_PANELS_TO_FLEETS = 2
"""The newest model is confirmed whenever the panel has done so many times the work of asking all clients."""
_MOST_DIFFERING_SHARE = 0.05


class BestModel:
    def __init__(self, bookkeeper: Bookkeeper) -> None:
        self._bookkeeper, self._state, self._own = bookkeeper, bookkeeper.state, bookkeeper.state.evaluating

    def due(self) -> Evaluation | None:
        """The evaluation to start next, if there is one."""
        state, own, best = self._state, self._own, self._own.best
        if own.unmeasured_start:
            return Evaluation(own.unmeasured_start)
        if own.to_confirm:
            return Evaluation(own.to_confirm, purpose="confirm", asks_all=True)
        if best and own.challenger and self._may_decide(own.challenger):
            return Evaluation(
                best.model,
                purpose="again",
                asks_all=own.challenger.asked_all and not best.asked_all and self._can_afford_all,
            )
        may_ask_all = bool(state.reason) and self._can_afford_all and not state.fold
        if state.model and not (own.latest and own.latest.model == state.model):
            return Evaluation(state.model, asks_all=may_ask_all)
        if not (best and may_ask_all):
            return None
        if own.latest and own.latest.model != best.model and not own.latest.asked_all:
            return Evaluation(own.latest.model, purpose="last", asks_all=True)
        if not best.asked_all or self.best_is_outdated:
            return Evaluation(best.model, purpose="again", asks_all=True)
        return None

    @property
    def _can_afford_all(self) -> bool:
        """All clients together could cost far more than a budget that is spent."""
        return self._state.reason != "MaxCost"

    @property
    def best_is_outdated(self) -> bool:
        """Its figures were measured with states that the clients no longer have."""
        state, best = self._state, self._own.best
        return (
            best is not None and best.state_changes != state.training.state_changes and is_federated(state, best.split)
        )

    def measured(self, evaluation: Evaluation, result: Evaluated) -> None:
        if evaluation.purpose == "again":
            self._measured_best_again(result)
        elif evaluation.purpose == "last":
            self._own.latest = result
            self._consider(result, wins=False)
        else:
            self._measured_newest(evaluation, result)
        self._recall_best_on_all()

    def warn_of_no_gain(self) -> None:
        state = self._state
        if state.rounds and state.best and state.best.model.round == 0:
            name = stopping.watched_in(state.spec.stop, state.best).name
            message = f"no trained model had a better {name} than the starting model, so that one is published"
            self._bookkeeper.warn("NoImprovement", message)

    def _measured_newest(self, evaluation: Evaluation, result: Evaluated) -> None:
        state, own = self._state, self._own
        self._require_watched_metric(evaluation, result)
        on_panel, own.latest, own.unmeasured_start, own.to_confirm = own.latest, result, None, None
        if not result.asked_all and self._needs_confirming(result):
            own.to_confirm = result.model
            return
        own.confirmation_pause = max(0, own.confirmation_pause - 1)
        own.unconfirmed_models = 0 if result.asked_all else own.unconfirmed_models + 1
        name = stopping.watched_in(state.spec.stop, result).name
        if evaluation.purpose == "confirm":
            # A lucky panel would have every model confirmed. In the end, confirming costs no more than the panel.
            own.confirmation_pause = min(own.confirmations, self._panels_in_fleet)
            own.confirmations += 1
            if on_panel and name in on_panel.values and name in result.values:
                own.panel_gap = result.values[name] - on_panel.values[name]
        meets_target = stopping.meets_target(state.spec.stop, result)
        if meets_target and result.asked_all and not result.is_confirmed:
            absent = evaluation.absent or [client for client, values in result.clients.items() if not values]
            who = f"{absent[0]} and others" if absent[1:] else absent[0]
            self._bookkeeper.warn_once("TargetUnconfirmed", f"the target is met, but does not count without {who}")
        self._consider(result, wins=meets_target and result.is_confirmed)
        when = result.model.round, state.seconds, state.totals.cost_usd
        record = EvaluationRecord(*when, result.metrics, result.is_confirmed, result.split, result.unpooled)
        self._bookkeeper.commands.append(record)

    @property
    def _panels_in_fleet(self) -> int:
        return len(self._state.clients) // max(1, len(self._own.panel))

    def _needs_confirming(self, on_panel: Evaluated) -> bool:
        own, stop = self._own, self._state.spec.stop
        if own.confirmation_pause:
            return False
        is_time = own.unconfirmed_models >= _PANELS_TO_FLEETS * self._panels_in_fleet and not self._state.reason
        may_meet_target = any(stopping.meets_target(stop, on_panel, gap) for gap in (0.0, own.panel_gap))
        return may_meet_target or (is_time and bool(on_panel.clients))

    def _recall_best_on_all(self) -> None:
        """The panel may have put a model in its place that all clients then find worse."""
        state, own, earlier = self._state, self._own, self._own.best_on_all
        if own.best is None or not own.best.asked_all or not own.best.clients:
            return
        has_won = own.best.is_confirmed and stopping.meets_target(state.spec.stop, own.best)
        is_rival = earlier and earlier.model != own.best.model and earlier.state_changes == own.best.state_changes
        if earlier and is_rival and not has_won and not self._beats(own.best, earlier):
            own.best = earlier
        own.best_on_all = own.best if len(own.panel) < len(state.clients) else None

    def _consider(self, result: Evaluated, wins: bool) -> None:
        state, own = self._state, self._own
        own.challenger = None
        if own.best is None or wins:
            own.best = result
        elif is_masked(state, result.split):
            self._decide_under_masks(result)
        elif not is_federated(state, result.split) or (
            self._may_decide(result) and result.clients.keys() <= own.best.clients.keys()
        ):
            self._decide(result)
        else:
            own.challenger = result

    def _decide_under_masks(self, result: Evaluated) -> None:
        """Measuring the best again on other clients would give those that differ away, so then the newer one wins."""
        best = self._own.best
        assert best
        differing = len(result.clients.keys() ^ best.clients.keys())
        if differing <= _MOST_DIFFERING_SHARE * len(best.clients) or not result.values:
            self._decide(result)
        elif self._may_decide(result):
            self._own.best = result

    def _may_decide(self, challenger: Evaluated) -> bool:
        """A model that was trained and measured while most clients were away would win on the few that are left."""
        state, own = self._state, self._own
        assert own.best
        expected = [name for name in own.panel if name in own.best.clients]
        return (
            bool(state.reason) or not expected or 2 * sum(it in challenger.clients for it in expected) > len(expected)
        )

    def _measured_best_again(self, result: Evaluated) -> None:
        state, own = self._state, self._own
        assert own.best
        # It may have beaten the last model only with the states that the clients had then.
        if state.reason and self.best_is_outdated and own.latest and own.latest.model != result.model:
            own.challenger = None if stopping.meets_target(state.spec.stop, result) else own.latest
        earlier = replace(own.best, asked_all=result.asked_all, state_changes=result.state_changes)
        own.best = result if result.values else earlier
        if challenger := own.challenger:
            own.challenger = None
            self._decide(challenger)

    def _decide(self, challenger: Evaluated) -> None:
        assert self._own.best
        if self._beats(challenger, self._own.best):
            self._own.best = challenger

    def _beats(self, new: Evaluated, old: Evaluated) -> bool:
        stop = self._state.spec.stop
        name = stopping.watched_in(stop, old, new).name
        if stopping.lacks_a_client(self._state, old) and not stopping.lacks_a_client(self._state, new):
            return name in new.values
        both = [client for client in new.clients if client in old.clients]
        shared = [client for client in both if name in new.clients[client] and name in old.clients[client]]
        if name in stopping.LOSSES and shared:  # To leave out a loss that is not finite would reward it.
            ours, theirs = (sum(name in it.clients[client] for client in both) for it in (new, old))
            if ours != theirs:
                return ours > theirs
        if shared and new.clients.keys() != old.clients.keys():
            new, old = _on(shared, name, new), _on(shared, name, old)
        return stopping.beats_start(stop, new, old) if old.model.round == 0 else stopping.is_better(stop, new, old)

    def _require_watched_metric(self, evaluation: Evaluation, result: Evaluated) -> None:
        """Of the first trained model. A task's own loop may not be able to measure an untrained one."""
        own, stop = self._own, self._state.spec.stop
        watched = stopping.watched_in(stop, result).name
        if own.latest is None or own.latest.model.round or watched in result.values:
            return
        reported = ", ".join(result.values)[:500]
        is_unknown = watched not in (*evaluation.unpooled, *evaluation.tallied)
        if reported and is_unknown and (stop.metric or stop.target_accuracy) and not evaluation.absent:
            message = f"spec.stop: watches {watched}, but the task reports {reported}; name one in spec.stop.metric"
            self._bookkeeper.fail("MetricMissing", message)
        elif reported or result.split == "test":
            gave = reported or "no finite metric"
            message = f"spec.stop watches {watched}, but the evaluation gave {gave}; no target can end this run"
            self._bookkeeper.warn("MetricMissing", message)
        else:
            message = (
                "no client gave validation figures, so no target can end this run, and its last model is published"
            )
            self._bookkeeper.warn("MetricMissing", message)


def choosing_split(state: State) -> HeldOut:
    if state.steps:
        return state.steps.measured_on or "test"
    return "validation" if state.preparing.traits.chooses_on_validation else "test"


def is_federated(state: State, split: HeldOut) -> bool:
    mode = state.spec.evaluation.mode
    if split == "training" or (split == "validation" and state.evaluating.validates_at_clients):
        return True
    return mode == "federated" or (mode == "auto" and not state.preparing.traits.has_central_test)


def is_masked(state: State, split: HeldOut) -> bool:
    return bool(state.spec.secure_aggregation) and not state.spec.epsilon and is_federated(state, split)


def _on(clients: list[str], name: str, evaluated: Evaluated) -> Evaluated:
    mean = mean_of([evaluated.clients[client][name] for client in clients])
    return replace(evaluated, metrics=evaluated.metrics | {name: mean})
