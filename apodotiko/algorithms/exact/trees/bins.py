"""Agrees on each number's bins: one for each value if they are few, and else bins of about equal counts.

An edge is a round number in the gap between two cells, so that a published tree quotes nobody's value.
"""

import math

import numpy as np

from apodotiko.algorithms.exact.cells import ALL_BITS, BITS_A_STEP, Cells, values_of
from apodotiko.algorithms.exact.procedure import Floats

STEPS = 10
"""They leave 28 bits of a number's digits, which is more than the model's inputs have."""


def still_open(cells: Cells, columns: int, most_bins: int) -> Cells:
    """Once a column has enough cells for its bins, only its heavy ones are split further."""
    wanted = (cells.counts > 1) & (cells.free_bits > ALL_BITS - STEPS * BITS_A_STEP)
    for span in cells.spans(columns):
        if len(counts := cells.counts[span]) > most_bins:
            wanted[span] &= counts > counts.sum() / (2 * most_bins)
    return cells.opening(wanted)


def edges_of(cells: Cells, columns: int, most_bins: int) -> list[Floats]:
    """A bin includes its lower edge."""
    lows, ends, found = values_of(cells.lows), cells.ends(), []
    for span in cells.spans(columns):
        below = cells.counts[span].cumsum()
        gaps = np.arange(len(below) - 1)
        if len(below) > most_bins:
            ranks = below[-1] * np.arange(1, most_bins) / most_bins
            gaps = np.unique(np.searchsorted(below, ranks).clip(0, len(below) - 2))
        found.append(np.array([_roundest(ends[span][at], lows[span][at + 1]) for at in gaps.tolist()], np.float64))
    return found


def _roundest(least: float, above: float) -> float:
    """The highest of the numbers with the fewest digits, from `least` to just below `above`."""
    if least < above:
        first = math.floor(math.log10(max(abs(least), abs(above)))) + 1
        for power in range(first, max(first - 15, -300), -1):
            if least <= (number := float(f"{math.ceil(above / 10.0**power) - 1}e{power}")) < above:
                return number
    return float(above)
