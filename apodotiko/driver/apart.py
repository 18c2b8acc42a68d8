"""Which clients stand apart: the shared model does far worse on their rows than on the others'.

One figure must be worse than the others' median by more than the client's number of rows and the others' spread
explain, and its other figures must agree. A site at which a rare label is common has a higher loss too, but the model
ranks its rows well, and its loss falls as the others' does. `benchmarks/standing_apart.py` measures the rule.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist, median_high

from apodotiko.actions.opening import Opening

_CHANCE = 0.02
"""That sampling alone takes a figure of any client past its margin."""
_MOST_TRUSTED_FIT_SAMPLES = 60
"""A fit's mean loss is taken to be no surer than that of so many samples."""
_SMALL_LOSS = 0.1
"""The ratio of two losses far below this says little, since one row can decide it."""
_FEWEST_FOR_SPREAD = 8
_SHARE_OF_FALL = 0.4
"""A client whose loss has fallen by this share of the others' fall is learning the same thing as they are."""


@dataclass(frozen=True)
class Evidence:
    name: str
    train_samples: int | None = None
    fit_loss: float | None = None
    """The mean over its recent fits."""
    opening: Opening | None = None
    """Of those fits together."""
    metrics: dict[str, float] = field(default_factory=dict)
    """Of the shared model, on rows that it holds out."""
    samples: int = 0
    """Behind `metrics`."""
    first_loss: float | None = None
    """The mean in its fit of an untrained model, if it had one."""


@dataclass(frozen=True)
class _Reading:
    value: float
    badness: float
    """The value on a scale on which higher is worse, and on which its error hardly depends on it."""
    variance: float


@dataclass(frozen=True)
class _Measure:
    words: str
    read: Callable[[Evidence], _Reading | None]
    margin: float
    """The least gap in badness that matters."""


def _share(value: float | None, samples: float) -> _Reading | None:
    if value is None or not 0 <= value <= 1 or samples <= 0:
        return None
    return _Reading(value, math.acos(math.sqrt(value)), 0.25 / samples)


def _loss(value: float | None, samples: float) -> _Reading | None:
    if value is None or not 0 <= value < math.inf or samples <= 0:
        return None
    return _Reading(value, math.log(value + _SMALL_LOSS), 1 / samples)


def _auc(client: Evidence) -> _Reading | None:
    """It is only as sure as the rarer label has rows."""
    common = client.metrics.get("majority_baseline", 0.75)
    return _share(client.metrics.get("auc"), 3 * client.samples * common * (1 - common))


def _held_out_loss(client: Evidence) -> _Reading | None:
    """A survival model's grows with the client's rows and events, however well the model suits them."""
    return None if "concordance" in client.metrics else _loss(client.metrics.get("loss"), client.samples)


def _opening(client: Evidence) -> _Reading | None:
    return _loss(client.opening.loss, client.opening.samples) if client.opening else None


def _fit_loss(client: Evidence) -> _Reading | None:
    return _loss(client.fit_loss, min(client.train_samples or 0, _MOST_TRUSTED_FIT_SAMPLES))


def _rise(client: Evidence) -> _Reading | None:
    """Both losses are of the same rows, so their number matters little."""
    if not client.first_loss or not client.fit_loss or min(client.first_loss, client.fit_loss) <= 0:
        return None
    ratio = client.fit_loss / client.first_loss
    return _Reading(ratio, max(0, math.log(ratio)), 0.002)


_AUC = _Measure("AUC on held-out rows", _auc, 0.25)
_ACCURACY = _Measure("accuracy on held-out rows", lambda it: _share(it.metrics.get("accuracy"), it.samples), 0.2)
_LOSS = _Measure("loss on held-out rows", _held_out_loss, 0.3)
_CONCORDANCE = _Measure("concordance", lambda it: _share(it.metrics.get("concordance"), it.samples / 2), 0.2)
_OPENING = _Measure("loss at the opening of a fit", _opening, 0.3)
_FIT_LOSS = _Measure("mean loss in a fit", _fit_loss, 0.3)
_RISE = _Measure("mean loss in a fit, as a multiple of the first fit's,", _rise, 0.1)
_MEASURES = (_AUC, _CONCORDANCE, _ACCURACY, _LOSS, _OPENING, _FIT_LOSS)
"""The most telling first."""


@dataclass(frozen=True)
class _Gap:
    """How much worse a client's figure is than the one that it is held against."""

    measure: _Measure
    own: float
    typical: float
    others: int
    size: float
    is_beyond_chance: bool


def standing_apart(clients: Sequence[Evidence]) -> dict[str, str]:
    """A sentence for each, by name, with the farthest first."""
    found, rows = _apart(clients), sum(it.train_samples or 0 for it in clients)
    largest = max(clients, key=lambda it: it.train_samples or 0, default=None)
    if largest and len(clients) > 2 and 2 * (largest.train_samples or 0) > rows and not found:
        return _against_all(largest, [it for it in clients if it is not largest])
    ranked = sorted(found, key=lambda name: -found[name].size / found[name].measure.margin)
    return {name: _sentence(name, found[name], is_pair=len(clients) == 2) for name in ranked}


def _against_all(largest: Evidence, others: list[Evidence]) -> dict[str, str]:
    """A client with most of the rows decides the model. If it differs, it is everyone else whom the model fails."""
    gaps = []
    for other in others:
        if (gap := _apart([largest, other]).get(other.name)) is None:
            return {}
        gaps.append(gap)
    nearest = min(gaps, key=lambda it: it.size / it.measure.margin)
    return {
        largest.name: f"{largest.name} stands apart: it has most of the rows, and the model suits only those. Its "
        f"{nearest.measure.words} is {nearest.typical:.3g} there, and {nearest.own:.3g} at the nearest other client"
    }


def _apart(clients: Sequence[Evidence]) -> dict[str, _Gap]:
    gaps: dict[str, dict[_Measure, _Gap]] = {}
    # Among many clients the losses themselves tell enough, and some client's rises by chance.
    for measure in _MEASURES if len(clients) > _FEWEST_FOR_SPREAD else (*_MEASURES, _RISE):
        for name, gap in _gaps(measure, clients).items():
            gaps.setdefault(name, {})[measure] = gap
    learning = _learning_along(clients)
    return {name: told for name, own in gaps.items() if (told := _telling(own, name in learning))}


def _gaps(measure: _Measure, clients: Sequence[Evidence]) -> dict[str, _Gap]:
    readings = {it.name: reading for it in clients if (reading := measure.read(it))}
    # Whoever is worse than the median has the same median of the others as the worst has.
    others = sorted(readings.values(), key=lambda it: it.badness)[:-1]
    if not others:
        return {}
    typical, deviations = others[len(others) // 2], NormalDist().inv_cdf(1 - _CHANCE / len(readings))
    spread = 1.48 * median_high(abs(it.badness - typical.badness) for it in others)
    usual = measure.margin + deviations * spread if len(others) >= _FEWEST_FOR_SPREAD else 0

    def gap(own: _Reading) -> _Gap:
        size, error = own.badness - typical.badness, math.sqrt(own.variance + typical.variance / len(others))
        is_beyond_chance = size >= max(usual, math.hypot(measure.margin, deviations * error))
        return _Gap(measure, own.value, typical.value, len(others), size, is_beyond_chance)

    return {name: gap(reading) for name, reading in readings.items()}


def _learning_along(clients: Sequence[Evidence]) -> set[str]:
    falls = {it.name: -math.log(rise.value) for it in clients if (rise := _rise(it))}
    typical = median_high(falls.values()) if falls else 0
    return {name for name, fall in falls.items() if fall > _SHARE_OF_FALL * typical > 0}


def _telling(gaps: dict[_Measure, _Gap], is_learning_along: bool) -> _Gap | None:
    if (auc := gaps.get(_AUC)) and auc.is_beyond_chance and auc.own < 0.5 < auc.typical:
        return auc  # The model has its rows the wrong way round, however unsure it is.
    # A client soon fits its own labels, so a fit's mean loss speaks only where nothing else does.
    heard = [gap for measure, gap in gaps.items() if measure not in (_FIT_LOSS, _RISE)] or list(gaps.values())
    if any(it.size < it.measure.margin / 2 for it in heard):
        return None
    return next((it for it in heard if it.is_beyond_chance and (it.measure is _AUC or not is_learning_along)), None)


def _sentence(name: str, gap: _Gap, is_pair: bool) -> str:
    figures = f"the model's {gap.measure.words} is {gap.own:.3g} there, and {gap.typical:.3g}"
    if gap.others > 1:
        return f"{name} stands apart: {figures} at the median of {gap.others:,} other clients"
    if is_pair:
        return f"{name} stands apart: {figures} at the other client. Of two, either can be the unusual one"
    return f"{name} stands apart: {figures} at the only other client that tells it"
