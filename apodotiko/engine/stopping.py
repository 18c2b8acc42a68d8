"""Which model is best, and when a training has done enough."""

from apodotiko.engine import budget
from apodotiko.engine.state import Evaluated, State
from apodotiko.resources.training import Metric, Stop

VALIDATION_LOSS = "validation_loss"
"""Reported with each evaluation by a task that has a validation set."""
MAJORITY_ANSWERS = "majority_answers"
"""A metric that a task may report: the share of samples to which the model gives the commonest label."""
LOPSIDED_SHARE = 0.85
"""Where one label has this share of the samples, accuracy says little."""


def watched_metric(stop: Stop, metrics: dict[str, float]) -> Metric:
    if stop.metric:
        return stop.metric
    # Accuracy would favour the model that names a rare label least, and on a few rows the luckiest.
    if stop.target_accuracy is not None or ("accuracy" in metrics and MAJORITY_ANSWERS not in metrics):
        return Metric(name="accuracy", goal="maximize", target=stop.target_accuracy)
    return Metric(name="loss", goal="minimize")


def gives_one_answer(metrics: dict[str, float]) -> bool:
    """Always the commonest label or never, and not because the samples are so."""
    return not 1e-9 < metrics.get(MAJORITY_ANSWERS, 0.5) < 1 - 1e-9 and metrics.get("accuracy", 0) < 1 - 1e-9


def is_better(stop: Stop, candidate: Evaluated, best: Evaluated | None) -> bool:
    if best is None:
        return True
    metric = watched_metric(stop, best.metrics | candidate.metrics)
    new, old = candidate.metrics.get(metric.name), best.metrics.get(metric.name)
    if new is None or old is None:
        return old is None
    if gives_one_answer(candidate.metrics) != gives_one_answer(best.metrics):
        return gives_one_answer(best.metrics)
    return new > old if metric.goal == "maximize" else new < old


def meets_target(stop: Stop, evaluated: Evaluated) -> bool:
    metric = watched_metric(stop, evaluated.metrics)
    value = evaluated.metrics.get(metric.name)
    if value is None or metric.target is None or gives_one_answer(evaluated.metrics):
        return False
    return value >= metric.target if metric.goal == "maximize" else value <= metric.target


def target_reached(state: State) -> tuple[str, str] | None:
    best, latest, stop = state.best, state.evaluating.latest, state.spec.stop
    if best is None or not best.is_confirmed or not meets_target(stop, best):
        return None
    if latest and latest.model.round == 0 and not state.reason:
        return None  # A training whose start is good enough still tries one round.
    metric = watched_metric(stop, best.metrics)
    return "TargetReached", f"{metric.name} {best.metrics[metric.name]:.4g} reached the target of {metric.target:g}"


def limit_reached(state: State) -> tuple[str, str] | None:
    stop = state.spec.stop
    if state.rounds >= stop.max_rounds:
        return "MaxRounds", "1 round is done" if state.rounds == 1 else f"{state.rounds} rounds are done"
    # The margins let a timer that was set for exactly the limit find it reached.
    if stop.max_seconds is not None and state.seconds >= stop.max_seconds - 1e-6:
        return "MaxSeconds", f"the limit of {stop.max_seconds:g} seconds is reached"
    if stop.max_cost_usd is not None and state.totals.cost_usd >= stop.max_cost_usd * (1 - 1e-9):
        return "MaxCost", f"the budget of {stop.max_cost_usd:g} USD is spent"
    if budget.is_spent(state):
        return "PrivacyBudget", f"epsilon is {budget.spent_epsilon(state):.4g}, and going on would pass its limit"
    measured = state.evaluating
    age = measured.latest.model.round - measured.best.model.round if measured.best and measured.latest else 0
    if (
        stop.patience_rounds is not None
        and not (measured.challenger or measured.to_confirm)
        and age >= stop.patience_rounds
    ):
        return "NoProgress", f"no better model came in {age} rounds"
    return None


def limit_times(state: State) -> list[float | None]:
    """When time or money will run out if nothing else happens."""
    stop = state.spec.stop
    times: list[float | None] = []
    if stop.max_seconds is not None:
        times.append(stop.max_seconds + state.totals.suspended_seconds + state.totals.held_up_seconds)
    if stop.max_cost_usd is not None and state.usd_per_second > 1e-15:
        times.append(state.now + (stop.max_cost_usd - state.totals.cost_usd) / state.usd_per_second)
    return times
