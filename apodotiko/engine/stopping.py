"""Which model is best, and when a training has done enough."""

import math
from dataclasses import replace

from apodotiko.actions.evaluate import HeldOut
from apodotiko.engine import budget
from apodotiko.engine.state import Evaluated, State
from apodotiko.resources.training import Metric, Stop, TrainingSpec

VALIDATION_LOSS = "validation_loss"
"""Reported with each evaluation by a task that has a validation set."""
LOSSES = ("loss", VALIDATION_LOSS)
MAJORITY_ANSWERS = "majority_answers"
"""A metric that a task may report: the share of samples to which the model gives the commonest label."""
LOPSIDED_SHARE = 0.85
"""Where one label has this share of the samples, accuracy says little."""
FINISHED = "Finished"
"""Why an exact model's training ends."""
_FEW_SAMPLES = 100


def watched_metric(stop: Stop, metrics: dict[str, float], split: HeldOut = "test") -> Metric:
    if stop.metric:
        return stop.metric
    if stop.target_accuracy is not None:
        return Metric(name="accuracy", goal="maximize", target=stop.target_accuracy)
    if VALIDATION_LOSS in metrics:
        return Metric(name=VALIDATION_LOSS, goal="minimize")
    # Accuracy would favour the model that names a rare label least, and on a few rows the luckiest.
    if split == "test" and "accuracy" in metrics and MAJORITY_ANSWERS not in metrics:
        return Metric(name="accuracy", goal="maximize")
    return Metric(name="loss", goal="minimize")


def watched_in(stop: Stop, *measured: Evaluated | None) -> Metric:
    given = [it for it in measured if it]
    values = {name: value for it in given for name, value in it.values.items()}
    return watched_metric(stop, values, given[0].split if given else "test")


def gives_one_answer(metrics: dict[str, float]) -> bool:
    """Always the commonest label or never, and not because the samples are so."""
    return not 1e-9 < metrics.get(MAJORITY_ANSWERS, 0.5) < 1 - 1e-9 and metrics.get("accuracy", 0) < 1 - 1e-9


def is_better(stop: Stop, candidate: Evaluated, best: Evaluated) -> bool:
    metric, ours, theirs = watched_in(stop, best, candidate), candidate.values, best.values
    new, old = ours.get(metric.name), theirs.get(metric.name)
    if new is None and old is None and best.split == "validation":  # As an AUC is, with no positive among them.
        new, old, metric = ours.get("loss"), theirs.get("loss"), Metric(name="loss", goal="minimize")
    if new is None or old is None:
        return old is None
    # A few samples may hold none for which a good model should name the rare label.
    can_tell = best.split == "test" or metric.name != "loss" or best.samples >= _FEW_SAMPLES
    if can_tell and gives_one_answer(ours) != gives_one_answer(theirs):
        return gives_one_answer(theirs)
    if best.split == "validation" and math.isclose(new, old):
        return ours.get("loss", math.inf) < theirs.get("loss", math.inf)
    return new > old if metric.goal == "maximize" else new < old


def beats_start(stop: Stop, candidate: Evaluated, start: Evaluated) -> bool:
    """The starting model has to be better to keep its place, and on a small validation set by more than luck."""
    if is_better(stop, candidate, start) or not is_better(stop, start, candidate):
        return True
    new, old = candidate.values.get("loss"), start.values.get("loss")
    if start.split == "test" or watched_in(stop, start).name != "loss" or new is None or old is None:
        return False
    return new - old < abs(old) / math.sqrt(start.samples or _FEW_SAMPLES)


def meets_target(stop: Stop, evaluated: Evaluated, gap: float = 0.0) -> bool:
    """`gap` is added to the value."""
    metric = watched_in(stop, evaluated)
    value = _judged(metric, evaluated)
    if value is None or metric.target is None or gives_one_answer(evaluated.values):
        return False
    return value + gap >= metric.target if metric.goal == "maximize" else value + gap <= metric.target


def _judged(metric: Metric, evaluated: Evaluated) -> float | None:
    """With no pooled value, each client has to meet the target."""
    if spread := evaluated.unpooled.get(metric.name):
        return spread.lowest if metric.goal == "maximize" else spread.highest
    return evaluated.metrics.get(metric.name)


def lacks_a_client(state: State, evaluated: Evaluated) -> bool:
    """It was trained before a client that must count had done so."""
    return 0 < evaluated.model.round < state.training.first_round_of_all


def target_reached(state: State) -> tuple[str, str] | None:
    best, latest, stop = state.best, state.evaluating.latest, state.spec.stop
    if state.steps or best is None or not best.is_confirmed or not meets_target(stop, best):
        return None
    if latest and latest.model.round == 0 and not state.reason:
        return None  # A training whose start is good enough still tries one round.
    if lacks_a_client(state, best) or (best.model.round < state.training.first_whole_round and not state.reason):
        return None
    metric = watched_in(stop, best)
    where = " at the worst client" * (metric.name in best.unpooled)
    rows = " on the validation set" * (best.split == "validation")
    return (
        "TargetReached",
        f"{metric.name} {_judged(metric, best):.4g}{where} reached the target of {metric.target:g}{rows}",
    )


def limit_reached(state: State) -> tuple[str, str] | None:
    stop = state.spec.stop
    if state.training.result:
        return FINISHED, state.training.result
    if state.rounds >= state.most_rounds:
        return "MaxRounds", "1 round is done" if state.rounds == 1 else f"{state.rounds} rounds are done"
    # The margins let a timer that was set for exactly the limit find it reached.
    if stop.max_seconds is not None and state.seconds >= stop.max_seconds - 1e-6:
        return "MaxSeconds", f"the limit of {stop.max_seconds:g} seconds is reached"
    if stop.max_cost_usd is not None and state.totals.cost_usd >= stop.max_cost_usd * (1 - 1e-9):
        return "MaxCost", f"the budget of {stop.max_cost_usd:g} USD is spent"
    if budget.is_spent(state):
        return "PrivacyBudget", f"epsilon is {budget.spent_epsilon(state):.4g}, and going on would pass its limit"
    measured = state.evaluating
    since = max(measured.best.model.round if measured.best else 0, state.training.first_whole_round)
    age = measured.latest.model.round - since if measured.best and measured.latest else 0
    if (
        stop.patience_rounds is not None
        and not (measured.challenger or measured.to_confirm)
        and age >= stop.patience_rounds
    ):
        return "NoProgress", f"no better model came in {age} rounds"
    return None


def is_last_round(state: State) -> bool:
    """Of the open one, as far as that can be known."""
    return state.rounds + 1 >= state.most_rounds or not budget.allows_round(state, state.rounds + 2)


def trains_on(state: State, spec: TrainingSpec, has_new_inputs: bool) -> bool:
    """Whether a run would open another round under this spec."""
    whole_from = state.rounds + 1 if has_new_inputs else state.training.first_whole_round
    if state.steps and has_new_inputs:
        return True
    state = replace(state, spec=spec, reason="", training=replace(state.training, first_whole_round=whole_from))
    return not (limit_reached(state) or target_reached(state))


def disowns_result(state: State, stop: Stop) -> bool:
    """Whether a run under this stop would have had fewer rounds, or have chosen its model by another metric."""
    if state.steps:
        return False
    old, new = (watched_in(it, state.best) for it in (state.spec.stop, stop))
    return stop != state.spec.stop and (state.rounds > stop.max_rounds or (old.name, old.goal) != (new.name, new.goal))


def limit_times(state: State) -> list[float | None]:
    """When time or money will run out if nothing else happens."""
    stop = state.spec.stop
    times: list[float | None] = []
    if stop.max_seconds is not None:
        times.append(stop.max_seconds + state.totals.suspended_seconds + state.totals.held_up_seconds)
    if stop.max_cost_usd is not None and state.usd_per_second > 1e-15:
        times.append(state.now + (stop.max_cost_usd - state.totals.cost_usd) / state.usd_per_second)
    return times
