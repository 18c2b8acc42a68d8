"""A column's histogram, in a form that gives away no cell and no small group.

An edge is never a cell's value. It is a point of a round grid, which follows from the mean and the variance that leave
anyway. The first and the last bin are open, so no extreme shows, and no row is left out, so no count can be had by
subtraction.

The grid's points are ranked like the marks on a ruler: every second one is longer, every fourth longer still. An edge
is kept if enough rows lie within its length on both sides. Two things follow. Every bin holds enough rows, since it
spans the length of the shorter of its edges. And asking for more rows only removes edges, so histograms that a
coordinator gets with different options cannot be laid over each other to cut a bin. Merging bins until each is full
would give neither that, nor hide where the row lies that filled a bin.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.tasks.summaries import grid, round_step

MOST_COLUMNS = 200
"""A wider table sends no histograms, which would not fit into a survey."""
_STEPS_PER_DEVIATION = 4
_DEVIATIONS = 4


def histogram_of(values: NDArray[np.float64], least: int) -> dict[str, list[Any]]:
    """`counts` has one more entry than `edges`, and a bin includes its lower edge."""
    with np.errstate(all="ignore"):
        mean, deviation = float(values.mean()), float(values.std())
    if not max(1e-9 * abs(mean), 1e-100) < deviation < 1e100:
        return {"edges": [], "counts": [len(values)]}
    step = round_step(deviation / _STEPS_PER_DEVIATION)
    if step < 1 and (values == values.round()).mean() > 0.9:  # Of most rows, so that it tells nothing of one.
        step = 1
    first, last = (math.ceil((mean + side * _DEVIATIONS * deviation) / step) for side in (-1, 1))
    edges = grid(step, first, last)
    counts = np.diff([0, *np.searchsorted(np.sort(values), edges), len(values)])
    supports = []
    for above, number in enumerate(range(first, last + 1), start=1):
        length = min(number & -number or len(counts), len(counts))
        supports.append(min(counts[max(0, above - length) : above].sum(), counts[above : above + length].sum()))
    kept = [place for place, support in enumerate(supports) if support >= least]
    merged = np.add.reduceat(counts, [0, *(place + 1 for place in kept)])
    return {"edges": [edges[place] for place in kept], "counts": merged.tolist()}
