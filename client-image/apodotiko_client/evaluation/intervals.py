"""95% intervals for two models' metrics on one test set, and for their difference.

A task's metric can be any function of the test set, so its spread is found by the jackknife: it is measured again
without each of some groups of samples. Both models lose the same groups, which makes the difference far surer than
their two intervals suggest. The intervals are for the choice of test samples, and not for the luck of a training.
"""

import math
from dataclasses import dataclass, field
from statistics import pvariance

from apodotiko.actions.compare import Compared, Estimate
from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.wilson import wilson_interval

GROUPS = 20
_FEWEST_GROUPS = 5
_Z = 1.96
_BOUNDS = {
    **dict.fromkeys(("accuracy", "balanced_accuracy", "recall", "precision", "auc", "f1"), (0.0, 1.0)),
    **dict.fromkeys(("mae", "rmse"), (0.0, math.inf)),
    "r2": (-math.inf, 1.0),
}


@dataclass(frozen=True)
class Measured:
    whole: EvaluateResult
    partial: list[dict[str, float]] = field(default_factory=list)
    """The metrics without each group."""
    independent: float | None = None
    """How many independent samples the test set is worth, where one person has several."""


def compared(federated: Measured, alone: Measured) -> dict[str, Compared]:
    return {name: _compared(name, federated, alone) for name in federated.whole.metrics if name in alone.whole.metrics}


def _compared(name: str, federated: Measured, alone: Measured) -> Compared:
    ours, theirs = federated.whole.metrics[name], alone.whole.metrics[name]
    samples = federated.independent or federated.whole.samples
    our_parts, their_parts = ([it.get(name, math.nan) for it in each.partial] for each in (federated, alone))
    differences = [one - other for one, other in zip(our_parts, their_parts, strict=False)]
    is_share = name == "accuracy" and name not in federated.whole.counts_per_sample
    if is_share and 0 <= min(ours, theirs) <= max(ours, theirs) <= 1:
        # Two models that agree on a few samples may well differ on the next.
        difference = _jackknife(ours - theirs, differences, (-1, 1), extra_variance=2 / samples**2)
        return Compared(
            Estimate(ours, *wilson_interval(ours, samples)),
            Estimate(theirs, *wilson_interval(theirs, samples)),
            difference,
        )
    low, high = bounds = _BOUNDS.get(name, (-math.inf, math.inf))
    return Compared(
        _jackknife(ours, our_parts, bounds),
        _jackknife(theirs, their_parts, bounds),
        _jackknife(ours - theirs, differences, (low - high, high - low)),
    )


def _jackknife(value: float, parts: list[float], bounds: tuple[float, float], extra_variance: float = 0.0) -> Estimate:
    """With no interval where the samples cannot show a spread, as for the recall of a single positive."""
    if len(parts) < _FEWEST_GROUPS or not all(abs(part) < 1e150 for part in parts):
        return Estimate(value)
    freedom = len(parts) - 1
    students_t = _Z + 2.4 / freedom + 3 / freedom**2
    half = students_t * math.sqrt(freedom * pvariance(parts) + extra_variance)
    if half <= 1e-9 * abs(value):
        return Estimate(value)
    low, high = bounds if bounds[0] <= value <= bounds[1] else (-math.inf, math.inf)
    return Estimate(value, max(low, value - half), min(high, value + half))
