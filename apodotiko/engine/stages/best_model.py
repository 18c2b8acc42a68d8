"""Which model is best, and which is to be measured next.

Clients' test sets differ more than successive models do, so two figures compare only if they come from the same
clients. Each new model is therefore measured on one standing panel. The panel may be lucky, so all clients confirm a
model before it meets a target, and the best one before it is published.

A client with local layers has only their newest values. The published figures must be those of the model with these.
"""

from dataclasses import replace

from apodotiko.engine import stopping
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.records import EvaluationRecord
from apodotiko.engine.state import Evaluated, State
from apodotiko.engine.state.evaluating import Evaluation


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
            return Evaluation(best.model, purpose="again")
        if state.model and not (own.latest and own.latest.model == state.model):
            return Evaluation(state.model)
        # All clients together could cost far more than a budget that is spent.
        may_ask_all = state.reason and state.reason != "MaxCost" and not state.fold
        if best and may_ask_all and (not best.asked_all or self.best_is_outdated):
            return Evaluation(best.model, purpose="again", asks_all=True)
        return None

    @property
    def best_is_outdated(self) -> bool:
        """Its figures were measured with states that the clients no longer have."""
        state, best = self._state, self._own.best
        return best is not None and best.state_changes != state.training.state_changes and is_federated(state)

    def measured(self, evaluation: Evaluation, result: Evaluated) -> None:
        if evaluation.purpose == "again":
            self._measured_best_again(result)
            return
        state, own = self._state, self._own
        self._warn_of_missing_metric(result)
        own.latest, own.unmeasured_start, own.to_confirm = result, None, None
        meets_target = stopping.meets_target(state.spec.stop, result)
        if meets_target and not result.asked_all and own.confirmation_pause == 0:
            own.to_confirm = result.model
            return
        own.confirmation_pause = max(0, own.confirmation_pause - 1)
        if evaluation.purpose == "confirm":
            # A lucky panel would have every model confirmed. In the end, confirming costs no more than the panel.
            own.confirmation_pause = min(own.confirmations, len(state.clients) // max(1, len(own.panel)))
            own.confirmations += 1
        if meets_target and result.asked_all and not result.is_confirmed:
            absent = f"{evaluation.absent[0]} and others" if evaluation.absent[1:] else evaluation.absent[0]
            self._bookkeeper.warn_once("TargetUnconfirmed", f"the target is met, but does not count without {absent}")
        self._consider(result, wins=meets_target and result.is_confirmed)
        record = EvaluationRecord(
            result.model.round, state.seconds, state.totals.cost_usd, result.metrics, result.is_confirmed
        )
        self._bookkeeper.commands.append(record)

    def warn_of_no_gain(self) -> None:
        state = self._state
        if state.rounds and state.best and state.best.model.round == 0:
            name = stopping.watched_metric(state.spec.stop, state.best.metrics).name
            message = f"no trained model had a better {name} than the starting model, so that one is published"
            self._bookkeeper.warn("NoImprovement", message)

    def _consider(self, result: Evaluated, wins: bool) -> None:
        state, own = self._state, self._own
        own.challenger = None
        if own.best is None or wins:
            own.best = result
        elif not is_federated(state) or (self._may_decide(result) and result.clients.keys() <= own.best.clients.keys()):
            self._decide(result)
        else:
            own.challenger = result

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
        own.best = result if result.metrics else earlier
        if challenger := own.challenger:
            own.challenger = None
            self._decide(challenger)

    def _decide(self, challenger: Evaluated) -> None:
        state, own = self._state, self._own
        assert own.best
        new, old = challenger, own.best
        if new.clients.keys() != old.clients.keys():
            name = stopping.watched_metric(state.spec.stop, old.metrics | new.metrics).name
            shared = [it for it, own in new.clients.items() if name in own and name in old.clients.get(it, ())]
            if shared:
                new, old = _on(shared, name, new), _on(shared, name, old)
        # The starting model has to be better, and not just as good, to keep its place.
        is_start, stop = old.model.round == 0, state.spec.stop
        if stopping.is_better(stop, new, old) or (is_start and not stopping.is_better(stop, old, new)):
            own.best = challenger

    def _warn_of_missing_metric(self, result: Evaluated) -> None:
        """For the first trained model. An untrained one may well have no finite value."""
        is_first = self._own.latest is not None and self._own.latest.model.round == 0
        watched = stopping.watched_metric(self._state.spec.stop, result.metrics).name
        if is_first and watched not in result.metrics:
            reported = ", ".join(result.metrics) or "no finite metric"
            message = f"spec.stop watches {watched}, but the evaluation gave {reported}; no target can end this run"
            self._bookkeeper.warn("MetricMissing", message)


def is_federated(state: State) -> bool:
    mode = state.spec.evaluation.mode
    return mode == "federated" or (mode == "auto" and not state.preparing.traits.has_central_test)


def _on(clients: list[str], name: str, evaluated: Evaluated) -> Evaluated:
    counted = [evaluated.clients[client][name] for client in clients]
    mean = sum(value * count for value, count in counted) / sum(count for _, count in counted)
    return Evaluated(evaluated.model, evaluated.metrics | {name: mean})
