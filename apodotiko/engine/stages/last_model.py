"""Under a privacy budget, the last model is the best, and its figures come from the clients' noisy counts.

A choice among models would have to pay for measuring each, and would mostly pick the luckiest noise. So models are
measured before the end only if there is a target, which must then be met by more than the noise.
"""

import math
from dataclasses import replace

from apodotiko import limits
from apodotiko.actions.evaluate import MOST_LOSS
from apodotiko.counts import Counts
from apodotiko.engine import stopping
from apodotiko.engine.records import EvaluationRecord
from apodotiko.engine.stages.best_model import BestModel
from apodotiko.engine.state import Evaluated
from apodotiko.engine.state.evaluating import Evaluation

_MOST = {"accuracy": 1.0, "loss": MOST_LOSS}
_MARGIN_DEVIATIONS = 1.96
_LEAST_DEVIATIONS = 4


class LastModel(BestModel):
    def due(self) -> Evaluation | None:
        state, latest, allowance = self._state, self._own.latest, self._state.preparing.allowance
        assert allowance and state.model
        if latest and latest.model == state.model:
            return None
        # All but the last evaluation, which is kept for the end.
        passed, measured = (
            min(round * allowance.evaluations // allowance.rounds, allowance.evaluations - 1)
            for round in (state.rounds, latest.model.round if latest else 0)
        )
        is_due = not state.fold if state.reason else passed > measured
        return Evaluation(state.model, asks_all=True) if is_due else None

    def measured(self, evaluation: Evaluation, result: Evaluated) -> None:
        state, own = self._state, self._own
        result = replace(result, **_figures(evaluation))  # type: ignore[arg-type]
        watched = stopping.watched_in(state.spec.stop, result)
        gap = result.margins.get(watched.name, 0.0) * (-1 if watched.goal == "maximize" else 1)
        may_be_luck = stopping.meets_target(state.spec.stop, result) != stopping.meets_target(
            state.spec.stop, result, gap
        )
        own.latest = own.best = result = replace(result, is_confirmed=result.is_confirmed and not may_be_luck)
        own.unmeasured_start = None
        when = result.model.round, state.seconds, state.totals.cost_usd
        record = EvaluationRecord(*when, result.metrics, result.is_confirmed, result.split, margins=result.margins)
        self._bookkeeper.commands.append(record)

    def warn_of_no_gain(self) -> None:
        margins = self._own.best.margins if self._own.best else {}
        if listed := " and ".join(f"{name} ± {it:.2g}" for name, it in margins.items()):
            self._bookkeeper.warn("Metrics", f"the figures have noise, which puts them within {listed} 19 times in 20")
        else:
            why = "the held-out persons are too few for this epsilon, or none could be asked"
            self._bookkeeper.warn(
                "Metrics", f"there are no figures: {why}; `apodotiko evaluate` measures a model exactly"
            )


def add_counts(evaluation: Evaluation, client: str | None, counts: Counts) -> bool:
    """False if they are not what an evaluation gives."""
    pairs = [counts.totals.get(name, []) for name in _MOST]
    if not all(len(it) == 2 and max(map(abs, (*it, counts.deviation))) < 1000 * limits.SAMPLES for it in pairs):
        return False
    for name, (got, lacking) in zip(_MOST, pairs, strict=True):
        before = evaluation.noisy.get(name, (0.0, 0.0))
        evaluation.noisy[name] = before[0] + got, before[1] + lacking
    evaluation.noise_variance += counts.deviation**2
    if client:
        evaluation.clients[client] = {}
    return True


def _figures(evaluation: Evaluation) -> dict[str, dict[str, float]]:
    metrics, margins, deviation = {}, {}, math.sqrt(evaluation.noise_variance)
    for name, (got, lacking) in evaluation.noisy.items():
        if (persons := got + lacking) > _LEAST_DEVIATIONS * math.sqrt(2) * deviation:
            part = min(1.0, max(0.0, got / persons))
            metrics[name] = _MOST[name] * part
            margins[name] = _MOST[name] * _MARGIN_DEVIATIONS * deviation * math.hypot(part, 1 - part) / persons
    return {"metrics": metrics, "margins": margins}
