"""The loops over rows. They are compiled, since numpy takes five times as long over them."""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[Any]


@njit(nogil=True)  # type: ignore[untyped-decorator]
def fill_bins(values: Array, edges: Array, missing: int, bins: Array) -> None:
    """`edges` has 255 entries, of which the unused are infinite."""
    for row in range(len(values)):
        value, place, step = values[row], 0, 128
        while step:
            place += step * (edges[place + step - 1] <= value)
            step >>= 1
        bins[row] = place if value == value else missing


@njit(nogil=True)  # type: ignore[untyped-decorator]
def descend(bins: Array, places: Array, columns: Array, rights: Array) -> None:
    """Moves each row from its place in one level to that in the next."""
    for row in range(len(places)):
        place = places[row]
        places[row] = 2 * place + rights[place, bins[row, columns[place]]]


@njit(nogil=True)  # type: ignore[untyped-decorator]
def add_histograms(bins: Array, places: Array, slots: Array, pairs: Array, starts: Array, sums: Array) -> None:
    """`slots` has each place's entry in `sums`, or one past the last. Sorted by node, the rows would miss the cache."""
    wanted, count = np.empty(len(pairs) + 1, np.uint32), 0
    for row in range(len(pairs)):  # With no branch, which would be guessed wrong half of the time.
        wanted[count] = row
        count += slots[places[row]] < len(sums)
    for row in wanted[:count]:
        own, gradient, hessian = sums[slots[places[row]]], pairs[row, 0], pairs[row, 1]
        for column in range(len(starts)):
            bin = starts[column] + bins[row, column]
            own[bin, 0] += gradient
            own[bin, 1] += hessian
