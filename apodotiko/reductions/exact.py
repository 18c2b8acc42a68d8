"""A sum that is rounded only once, and so is the same in whatever order and whatever groups its terms are added."""

import math
from collections import defaultdict
from contextlib import ExitStack
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import InputError
from apodotiko.reductions.blocks import BlockReader, batches
from apodotiko.reductions.interface import Contributions
from apodotiko.reductions.stretches import Combined, Sum
from apodotiko.transport.tensors import FLOATS

_DIGIT_BITS = 32
LARGEST_TERM = 2.0**992
"""No sum of smaller terms overflows."""
_LARGEST_INTEGER = 2.0**53


class FixedPoint:
    """Totals as digits of 32 bits, at as many places as the terms reach. float64 adds two million digits exactly."""

    def __init__(self, size: int) -> None:
        self._places: dict[float, NDArray[np.float64]] = defaultdict(lambda: np.zeros(size), {1.0: np.zeros(size)})

    def add(self, terms: NDArray[Any], start: int = 0) -> None:
        """Each row has a term for the totals from `start` on.

        All must be below LARGEST_TERM, and rows of integers must add up within 64 bits.
        """
        if terms.dtype == np.int64 and terms.ndim == 2:
            self._add_integers(terms.sum(axis=0), start)
            return
        rest = np.atleast_2d(terms).astype(np.float64)
        while largest := np.abs(rest).max(initial=0):
            place = (math.frexp(largest)[1] - 1) // _DIGIT_BITS * _DIGIT_BITS
            unit = max(2.0**place, math.ulp(0))
            digits = np.trunc(rest / unit) * unit
            self._places[unit][start : start + rest.shape[1]] += digits.sum(axis=0)
            rest -= digits

    def totals(self) -> NDArray[np.float64]:
        if len(self._places) <= 2:  # One addition rounds only once.
            return reduce(np.add, self._places.values())
        return np.fromiter(map(math.fsum, zip(*self._places.values(), strict=True)), np.float64)

    def _add_integers(self, terms: NDArray[np.int64], start: int) -> None:
        low = terms & (2**_DIGIT_BITS - 1)
        self._places[1.0][start : start + len(terms)] += low
        self._places[2.0**_DIGIT_BITS][start : start + len(terms)] += terms - low


class ExactSum(Sum):
    """In float64. It ignores the weights, and one contribution that cannot count fails all of it."""

    is_exact = True

    def __init__(self, bound: float = Sum.bound) -> None:
        """Under masks, values are rounded to steps of `bound` / 2^58, which is 1e-9 by default."""
        self.bound = 2.0 ** math.ceil(math.log2(bound))

    def reduce(self, contributions: Contributions) -> Combined:
        if contributions.encoding in ("bfloat16", "int8"):
            raise InputError("spec.updateEncoding: would round the terms of an exact sum; leave it out")
        reader, slots = BlockReader(contributions), contributions.header.slots
        sums = FixedPoint(sum(slot.size for slot in slots))
        for batch in batches(contributions.parts):
            with ExitStack() as stack:
                opened, start = reader.open(batch, stack), 0
                for block in reader.blocks(opened):
                    reader.reject_not_finite(opened, block)
                    most = np.float64(LARGEST_TERM if block.slot.dtype in FLOATS else _LARGEST_INTEGER)
                    for at in np.flatnonzero((block.rows.max(axis=1) >= most) | (block.rows.min(axis=1) <= -most)):
                        contributions.rejected.setdefault(opened[at].part.id, f"{block.slot.name} would overflow")
                    if contributions.rejected:
                        break
                    sums.add(block.rows, start)
                    start += block.rows.shape[1]
            contributions.require_all()
        totals = np.split(sums.totals(), np.cumsum([slot.size for slot in slots])[:-1])
        return Combined(zip(slots, totals, strict=True), contributions, contributions.parts)
