"""The weighted mean of the updates, in memory that does not grow with their number."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.wire.plan import Part
from apodotiko.wire.tensors import CONTROL_PREFIX, FLOATS, STORAGE
from apodotiko_aggregator.updates import Updates, values_of

Tensors = dict[str, NDArray[Any]]
_OPEN_UPDATES = 32


def weighted_mean(updates: Updates, parts: list[Part]) -> Tensors | None:
    """Flat float64 means; integers and booleans come from the heaviest update. None if all are rejected.

    A sum is finite only if all its terms are, so a clean fold pays nothing for that check. A pass that meets
    a bad update finds all the others too, and is thrown away.
    """
    while parts := updates.accepted(parts):
        rejected_before = len(updates.rejected)
        sums = _sum(updates, parts)
        if len(updates.rejected) == rejected_before:
            return sums
        del sums
    return None


def _sum(updates: Updates, parts: list[Part]) -> Tensors:
    sums = {s.name: np.zeros(s.size, np.float64 if s.dtype in FLOATS else STORAGE[s.dtype]) for s in updates.slots}
    total, heaviest = math.fsum(part.weight for part in parts), max(parts, key=lambda part: part.weight)
    for start in range(0, len(parts), _OPEN_UPDATES):
        with updates.reading(parts[start : start + _OPEN_UPDATES]) as (group, blocks), np.errstate(all="ignore"):
            weights = np.array([part.weight / total for part in group])
            even = np.full(len(group), 1 / len(parts))
            for block in blocks:
                name = block.slot.name
                if block.slot.dtype in FLOATS:
                    values = values_of(block)
                    shares = even if name.startswith(CONTROL_PREFIX) else weights
                    # einsum and not BLAS, whose result can depend on the number of threads.
                    partial = np.einsum("i,ij->j", shares.astype(values.dtype), values)
                    if not np.isfinite(partial).all():
                        updates.reject_not_finite(group, block, values)
                    sums[name][block.span] += partial
                elif heaviest in group:
                    sums[name][block.span] = block.rows[group.index(heaviest)]
    return sums
