"""From the clients' surveys to the figures that `describe` shows, in the form of its JSON.

Counts, means and deviations merge exactly, so they are as coarse as the sites made them. A quantile is given as the
range in which the histograms prove it to lie, since any single number would be a guess.
"""

import math
from collections import Counter

import numpy as np

from apodotiko.json_type import Json
from apodotiko.tasks.summaries import ColumnSummary, Histogram, grid, round_step
from apodotiko.transport.versions import FORMAT_VERSION
from apodotiko_tools.description.differences import differences_in
from apodotiko_tools.description.surveys import Surveys

QUANTILES = ("0.25", "0.5", "0.75")
_OVERALL_BINS = 12


def description_of(surveys: Surveys) -> Json:
    rows = {site: _rows(columns) for site, columns in surveys.answered.items()}
    steps = {site: max((it.rounded_to for it in each.values()), default=1) for site, each in surveys.answered.items()}
    names = {name for columns in surveys.answered.values() for name in columns}
    described = []
    for name in sorted(names, key=lambda it: (it != surveys.target, it)):
        having = {site: columns[name] for site, columns in surveys.answered.items() if name in columns}
        by_site = {site: {"kind": it.kind} | _figures([it], rows[site]) for site, it in having.items()}
        kinds = Counter(it.kind for it in having.values() if it.kind != "empty")
        kind = max(kinds, key=kinds.__getitem__, default="empty")
        alike = {site: it for site, it in having.items() if it.kind in (kind, "empty")}
        overall = _figures(list(alike.values()), sum(rows[site] for site in alike))
        described.append(
            {
                "name": name,
                "kind": kind,
                "reading": surveys.readings.get(name, ""),
                "overall": overall,
                "sites": by_site,
            }
        )
    return {
        "formatVersion": FORMAT_VERSION,
        "training": surveys.training,
        "target": surveys.target,
        "rows": sum(rows.values()),
        "sites": {site: {"rows": count, "roundedTo": steps[site]} for site, count in rows.items()},
        "isBeyondBudget": surveys.is_beyond_budget,
        "silent": surveys.silent,
        "columns": described,
        "differences": [it for column in described for it in differences_in(column, list(rows))],
        "warnings": surveys.warnings,
        "failure": surveys.failure,
        "questions": surveys.questions,
    }


def _rows(columns: dict[str, ColumnSummary]) -> int:
    """Too few only if the client withholds some values of every column."""
    return max((it.missing + (it.count or sum(it.values.values()) + it.unnamed) for it in columns.values()), default=0)


def _figures(parts: list[ColumnSummary], rows: int) -> Json:
    missing = sum(it.missing for it in parts)
    figures: Json = {"rows": rows, "missing": missing}
    if rounding := sum(it.rounded_to for it in parts if it.rounded_to > 1):
        figures["roundedBy"] = rounding
    if values := +sum((Counter(it.values) for it in parts), Counter[str]()):
        figures["values"] = dict(sorted(values.items(), key=lambda it: (-it[1], it[0])))
        figures["unnamed"] = max(0, rows - missing - values.total())
    if measured := [it for it in parts if it.count]:
        count = sum(it.count for it in measured)
        mean = math.fsum(it.count / count * it.mean for it in measured)
        variance = math.fsum(it.count / count * (it.variance + (it.mean - mean) ** 2) for it in measured)
        figures |= {"count": count, "mean": mean, "deviation": math.sqrt(variance)}
    if binned := [it.histogram for it in measured if it.histogram and it.histogram.edges]:
        unplaced = sum(it.count for it in measured if not (it.histogram and it.histogram.edges))
        figures["quantiles"] = {share: _quantile(binned, unplaced, float(share), rounding) for share in QUANTILES}
        figures["histogram"] = _merged(binned)
    return figures


def _quantile(histograms: list[Histogram], unplaced: int, share: float, rounding: int) -> Json:
    """The smallest value with that share of the rows at or below it is `atLeast` one edge, and `below` another."""
    edges = np.unique(np.concatenate([it.edges for it in histograms]))
    fewest_below, most_below = np.zeros(len(edges)), np.full(len(edges), float(unplaced))
    for it in histograms:
        sums = np.cumsum([0, *it.counts])
        fewest_below += sums[np.searchsorted(it.edges, edges, side="right")]
        most_below += sums[np.searchsorted(it.edges, edges, side="left") + 1]
    rank = math.ceil(share * (unplaced + sum(sum(it.counts) for it in histograms)))
    return {
        "atLeast": max(edges[most_below + rounding < rank].tolist(), default=None),
        "below": min(edges[fewest_below - rounding >= rank].tolist(), default=None),
    }


def _merged(histograms: list[Histogram]) -> Json:
    """Where the edges differ, a bin's rows are spread evenly over it, and an open bin's lie next to its edge."""
    if all(it.edges == histograms[0].edges for it in histograms):
        counts = np.sum([it.counts for it in histograms], axis=0).tolist()
        return {"edges": histograms[0].edges, "counts": counts, "isEstimate": False}
    low, high = min(it.edges[0] for it in histograms), max(it.edges[-1] for it in histograms)
    edges = sorted({edge for it in histograms for edge in it.edges})
    if len(edges) > _OVERALL_BINS and high - low > max(1e-100, 1e-9 * abs(high)):
        step = round_step((high - low) / _OVERALL_BINS * 2)
        edges = grid(step, math.ceil(low / step), math.floor(high / step))
    below = sum(np.interp(edges, it.edges, np.cumsum(it.counts)[:-1], 0, sum(it.counts)) for it in histograms)
    counts = np.diff(np.round([0, *np.asarray(below), sum(sum(it.counts) for it in histograms)]))
    return {"edges": edges, "counts": counts.astype(int).tolist(), "isEstimate": True}
