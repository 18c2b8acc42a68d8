"""A column's figures as a site gives them, under the rules that `tasks/disclosure.py` explains."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.json_type import Json
from apodotiko.tasks.disclosure import Persons, persons_behind, rounded_counts, sketches_of, to_multiples
from apodotiko.tasks.splitting import Keys, keys_of
from apodotiko.tasks.summaries import round_step
from apodotiko.tasks.table.histograms import histogram_of
from apodotiko.tasks.table.numbers import Numbers

_BLANK, _UNNAMED = range(2)
_FENCE = 1.5  # Tukey's, in spans of the usual values.


@dataclass(frozen=True)
class Reading:
    """A column as the survey has read it, row by row."""

    kind: str
    places: NDArray[Any]
    """Among `values`, or -1 for a missing one."""
    values: list[str] | Numbers
    marks: dict[str, NDArray[np.bool_]]
    """The rows that are missing because they have a mark such as NA."""
    most_named: int


def rounded_column(reading: Reading, rows: NDArray[np.bool_], persons: Persons, least: int) -> Json:
    """Of the `rows` that count."""
    places, persons, values, marks = reading.places[rows], persons[rows], reading.values, sorted(reading.marks)
    first = 2 + len(marks)
    groups = np.where(places < 0, _BLANK, first + places)
    for group, mark in enumerate(marks, start=2):
        groups[reading.marks[mark][rows]] = group
    if isinstance(values, list):
        behind = persons_behind(groups, persons, first + len(values))[first:]
        groups[np.isin(groups, first + np.argsort(-behind, kind="stable")[reading.most_named :])] = _UNNAMED
    pools = np.array([_BLANK, _UNNAMED, *[_BLANK] * len(marks), *[_UNNAMED] * len(values)])
    counts = rounded_counts(groups, persons, pools, least)
    named = {place: count for place, count in enumerate(counts[first:]) if count}
    figures: Json = {"kind": reading.kind, "missing": counts[_BLANK] + sum(counts[2:first])}
    figures["marks"] = {mark: count for mark, count in zip(marks, counts[2:first], strict=True) if count}
    if not named and not counts[_UNNAMED]:
        figures |= {"kind": "empty" if reading.kind != "identifier" else reading.kind}
    elif reading.kind == "text":
        figures |= {"values": {values[place]: count for place, count in named.items()}, "unnamed": counts[_UNNAMED]}
    elif not isinstance(values, list):
        table = np.repeat(values[list(named)], list(named.values()))
        count, known = len(table) + counts[_UNNAMED], places >= 0
        if counts[_UNNAMED]:
            figures |= _of_many(values[places[known]], persons[known], count, least)
        else:
            figures |= _of_table(table, least)
        if len(named) <= reading.most_named:
            figures["values"] = {f"{values[place]:.15g}": count for place, count in named.items()}
            figures["unnamed"] = counts[_UNNAMED]
    cells = np.append(_keys_of(values), np.uint64(0))[places]
    return {"form": [reading.kind, least], "figures": figures, "sketches": sketches_of(cells, persons, least)}


def _of_table(table: Numbers, least: int) -> Json:
    """The moments of a few values give their counts, and so are those of the rounded counts."""
    variance = float(table.var()) if table[0] != table[-1] else 0.0
    moments = {"count": len(table), "mean": float(table.mean() if variance else table[0]), "variance": variance}
    return moments | {"histogram": histogram_of(table, least)}


def _of_many(values: Numbers, persons: Persons, count: int, least: int) -> Json:
    """No single value moves a figure by as much as it is rounded."""
    _, persons = np.unique(persons, return_inverse=True)
    values = _fenced(values, persons, least)
    if values.min() == values.max():
        return {"count": count, "mean": float(values[0]), "variance": 0.0}
    unit = max(float(values.std()), float(np.diff(np.unique(values)).min()))
    share = min(0.5, least / (int(persons.max()) + 1))
    mean, variance = _to_step(float(values.mean()), unit * share), _to_step(float(values.var()), unit**2 * share, 1)
    return {"count": count, "mean": mean, "variance": variance, "histogram": _bins(values, persons, count, least)}


def _fenced(values: Numbers, persons: Persons, least: int) -> Numbers:
    """A far value would make most of the variance, and could be read off it."""
    lowest, highest = np.full(persons.max() + 1, np.inf), np.full(persons.max() + 1, -np.inf)
    np.minimum.at(lowest, persons, values)
    np.maximum.at(highest, persons, values)
    rank = max(1, min(least, len(lowest) // 4))
    low, high = np.sort(lowest)[rank - 1], np.sort(highest)[-rank]
    fenced: Numbers = values.clip(low - _FENCE * (high - low), high + _FENCE * (high - low))
    return fenced


def _to_step(value: float, least_step: float, fewest_steps: float = -math.inf) -> float:
    step = round_step(max(2.5 * least_step, 1e-300))
    step = smaller if (smaller := round_step(0.99 * step)) >= least_step else step
    return float(f"{max(fewest_steps, round(value / step)) * step:.15g}")


def _bins(values: Numbers, persons: Persons, count: int, least: int) -> Json:
    edges = np.array(histogram_of(values, least)["edges"])
    places = np.searchsorted(edges, values, side="right")
    # An edge stays only at the top of a bin of enough persons, and below another, so that every bin has one.
    is_full = persons_behind(places, persons, len(edges) + 1) >= least
    below = to_multiples(np.bincount(places, minlength=len(edges) + 1).cumsum()[:-1] * count / len(values), least)
    is_kept = is_full[:-1] & (is_full[::-1].cumsum()[::-1][1:] > 0) & (below > 0) & (below < count)
    below, firsts = np.unique(below[is_kept], return_index=True)
    return {"edges": edges[is_kept][firsts].tolist(), "counts": np.diff([0, *below, count]).tolist()}


def _keys_of(values: list[str] | Numbers) -> Keys:
    """A number has the same key when it is read as a category."""
    if not isinstance(values, list):
        return np.asarray(values + 0.0).view(np.uint64) ^ np.uint64(1)
    keys = keys_of(values).copy()
    numbers = {place: number for place, it in enumerate(values) if (number := _number_in(it)) is not None}
    keys[list(numbers)] = _keys_of(np.array(list(numbers.values()), float))
    return keys


def _number_in(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
