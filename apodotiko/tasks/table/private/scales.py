"""Where a column's numbers lie, from noisy counts. Most bins are empty, and their noise must not pass for values."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from apodotiko.json_type import Json
from apodotiko.tasks.noisy_counts import Sums
from apodotiko.tasks.table.private.question import OPEN_BINS, Probe

# In deviations of the noise: what each bin of a run costs, and what the run must then have left.
_TOLL, _LIKELY_RUN, _SURE_RUN, _LIKELY_KNOT = 1.0, 3.0, 6.0, 2.5
_DECLARED_KNOTS, _FEWEST_KNOTS, _MOST_KNOTS = 9, 5, 33
_SKEWED = 32
"""Beyond this ratio between the ends of a range, its knots are spaced by a factor."""


@dataclass(frozen=True)
class Run:
    """Neighbouring bins that together stand out most."""

    start: int
    stop: int
    surplus: float
    persons: float


@dataclass(frozen=True)
class Span:
    least: float
    most: float
    persons: float
    has_zeros: bool = False
    """Beside the others, as where nothing was paid."""
    is_sure: bool = True

    @property
    def is_flag(self) -> bool:
        return self.has_zeros and self.least >= 0.5 and self.most <= 1

    def knots(self, deviation: float) -> list[float]:
        count = round(min(max(self.persons / deviation / 3, _FEWEST_KNOTS), _MOST_KNOTS))
        if self.least > 0 and self.most > _SKEWED * self.least:
            return _rounded(np.array([*[0] * self.has_zeros, *np.geomspace(self.least, self.most, count)]))
        # A bin holds its upper edge, so small codes and flags begin at 0 or 1.
        least = 0 if 0 < self.least < 1 <= self.most else self.least
        ends = (min(least, 0), max(self.most, 0)) if self.has_zeros and least <= self.most / 4 else (least, self.most)
        return _rounded(np.array([*[0] * self.has_zeros, *np.linspace(*ends, count)]))


def declared_knots(least: float, most: float, are_whole: bool) -> list[float]:
    is_flag = (least, most) == (0, 1) and are_whole
    count = (
        2
        if is_flag
        else int(most - least) + 1
        if are_whole and 2 <= most - least < _DECLARED_KNOTS
        else _DECLARED_KNOTS
    )
    return _rounded(np.linspace(least, most, count))


def span_of_dates(sums: Sums, probe: Probe) -> Span | None:
    run, edges = _best_run(sums.values[probe.block("date")], sums.deviation), OPEN_BINS["date"]
    return Span(edges[run.start], edges[run.stop], run.persons) if run.surplus > _LIKELY_RUN else None


def span_of_numbers(sums: Sums, probe: Probe) -> Span | None:
    """None if no number stands out. A column that shows only zeros is taken for a flag."""
    runs = {
        name: _best_run(sums.values[probe.block(name)], sums.deviation) for name in ("negative", "positive", "year")
    }
    zeros, best = sums.values[probe.first_bin], max(it.surplus for it in runs.values())
    has_zeros, ends, persons = sums.is_sure(zeros), list[float](), 0.0
    for name, run in runs.items():
        if run.surplus > _SURE_RUN or (run.surplus == best > _LIKELY_RUN and not has_zeros):
            ends += [OPEN_BINS[name][it] * (-1 if name == "negative" else 1) for it in (run.start, run.stop)]
            persons += run.persons
    if not ends and not has_zeros:
        return None
    return Span(min(ends, default=1), max(ends, default=1), persons + zeros * has_zeros, has_zeros, best > _SURE_RUN)


def flag_scaling(sums: Sums, probe: Probe) -> Json:
    """A deviation from its share would make the few ones of a rare flag far larger than any other input."""
    zeros, ones = sums.values[probe.first_bin], sums.values[probe.block("positive")][OPEN_BINS["positive"][1:] == 1][0]
    return {"mean": _short(max(ones, 0) / (zeros + max(ones, 0))), "deviation": 0.5}


def scaling_on_knots(sums: Sums, probe: Probe) -> Json:
    """If nothing stands out, the values are taken to fill the knots' range evenly."""
    knots, shares = np.array(probe.knots), _shares(sums, probe)
    mean = float(shares @ knots)
    gap = np.diff(knots)[min(max(int(np.searchsorted(knots, mean)) - 1, 0), len(knots) - 2)]
    deviation = max(math.sqrt(shares @ (knots - mean) ** 2), gap / 2)
    return {"mean": _short(mean), "deviation": _short(deviation)}


def is_blank(sums: Sums, probe: Probe) -> bool:
    return _best_run(sums.values[probe.first_bin :], sums.deviation).surplus <= _TOLL


def narrower_span(sums: Sums, probe: Probe) -> Span | None:
    """Where nearly all values lie at one or two of the knots, as amounts do in a generous range."""
    knots, shares = probe.knots, _shares(sums, probe)
    pairs = shares[1:] + shares[:-1]
    if len(knots) < _DECLARED_KNOTS or pairs.max() < 0.9:
        return None
    first = int(pairs.argmax())
    return Span(knots[max(first - 1, 0)], knots[min(first + 2, len(knots) - 1)], sums.values[probe.first_bin :].sum())


def _shares(sums: Sums, probe: Probe) -> NDArray[np.float64]:
    counts = sums.values[probe.first_bin :]
    run, is_kept = _best_run(counts, sums.deviation), counts > _LIKELY_KNOT * sums.deviation
    is_kept[run.start : run.stop] = run.surplus > _TOLL
    kept = counts.clip(0) * (is_kept | (len(counts) == 2))
    shares: NDArray[np.float64] = kept / kept.sum() if kept.any() else np.full(len(counts), 1 / len(counts))
    return shares


def _best_run(counts: NDArray[np.float64], deviation: float) -> Run:
    sums = np.concatenate([[0], np.cumsum(counts / deviation - _TOLL)])
    stop = 1 + int((sums[1:] - np.minimum.accumulate(sums[:-1])).argmax())
    start = int(sums[:stop].argmin())
    return Run(start, stop, float(sums[stop] - sums[start]), float(counts[start:stop].sum()))


def _rounded(knots: NDArray[np.float64]) -> list[float]:
    return sorted({float(f"{it:.12g}") for it in knots})


def _short(value: float) -> float:
    return float(f"{value:.9g}")
