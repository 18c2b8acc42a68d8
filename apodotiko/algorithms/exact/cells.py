"""Finds where the pooled values lie, from counts alone.

Floats are ordered like the integers that their bits make. A cell holds all values whose integers begin alike, and each
step splits some cells into 16 by the next four bits. The cells lie on a fixed grid, so they do not depend on how the
rows are dealt, and after 16 steps a cell is one number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.exact.procedure import Ask, Floats, Tensors, whole

Keys = NDArray[np.uint64]
ALL_BITS, BITS_A_STEP = 64, 4
_PARTS = np.arange(2**BITS_A_STEP, dtype=np.uint64)
_SIGN = np.uint64(2**63)


def sorted_keys(values: Floats) -> Keys:
    """Without the missing values."""
    bits = (values[~np.isnan(values)] + 0.0).view(np.uint64)  # The sum makes 0 of -0.
    return np.sort(np.where(bits >= _SIGN, ~bits, bits | _SIGN))


def values_of(keys: Keys) -> Floats:
    return np.where(keys >= _SIGN, keys ^ _SIGN, ~keys).view(np.float64)


def counts_in(keys: Sequence[Keys], asked: Tensors) -> NDArray[np.int64]:
    """A client's side. `keys` has each series' `sorted_keys`."""
    series, lows, width = asked["series"], asked["lows"], np.uint64(1) << np.uint64(asked["free_bits"][0])
    counts, starts = np.zeros((len(lows), len(_PARTS)), np.int64), np.searchsorted(series, np.arange(len(keys) + 1))
    for own, start, end in zip(keys, starts, starts[1:], strict=False):
        lasts = lows[start:end, None] + _PARTS * width + (width - np.uint64(1))
        before = np.searchsorted(own, lows[start:end, None])
        counts[start:end] = np.diff(np.searchsorted(own, lasts, side="right"), prepend=before)
    return counts


@dataclass(frozen=True)
class Cells:
    """Those that hold any value, in order within each series of values."""

    series: NDArray[np.int32]
    lows: Keys
    free_bits: NDArray[np.uint8]
    """How many of the last bits may differ within a cell."""
    counts: Floats
    is_open: NDArray[np.bool_]
    """The step under way splits these, which are all of one size."""

    @classmethod
    def first(cls, count: int) -> Self:
        sizes, is_open = np.full(count, ALL_BITS, np.uint8), np.ones(count, bool)
        return cls(np.arange(count, dtype=np.int32), np.zeros(count, np.uint64), sizes, np.zeros(count), is_open)

    @classmethod
    def of(cls, memory: Tensors) -> Self:
        return cls(*(memory[name] for name in cls.__dataclass_fields__))

    @property
    def memory(self) -> Tensors:
        return dict(vars(self))

    @property
    def ask(self) -> Ask:
        return whole(int(self.is_open.sum()), len(_PARTS))

    @property
    def asked(self) -> Tensors:
        free_bits = self.free_bits[self.is_open][:1] - np.uint8(BITS_A_STEP)
        return {"series": self.series[self.is_open], "lows": self.lows[self.is_open], "free_bits": free_bits}

    def split(self, counts: Floats) -> Self:
        """The parts of the open cells take their place, and are open themselves."""
        parents, parts = np.nonzero(counts)
        asked, closed = self.asked, ~self.is_open
        lows = asked["lows"][parents] + (_PARTS[parts] << np.uint64(asked["free_bits"][0]))
        new = asked["series"][parents], lows, asked["free_bits"].repeat(len(lows)), counts[parents, parts]
        fields = (*new, np.ones(len(lows), bool))
        joined: list[NDArray[Any]] = [
            np.concatenate([old[closed], it]) for old, it in zip(vars(self).values(), fields, strict=True)
        ]
        order = np.lexsort((joined[1], joined[0]))
        return type(self)(*(it[order] for it in joined))

    def opening(self, wanted: NDArray[np.bool_]) -> Self:
        return type(self)(self.series, self.lows, self.free_bits, self.counts, self.is_open & wanted)

    def spans(self, count: int) -> list[slice]:
        """Each series' cells."""
        starts = np.searchsorted(self.series, np.arange(count + 1)).tolist()
        return list(map(slice, starts, starts[1:]))

    def ends(self) -> Floats:
        """The first value above each cell."""
        return values_of(self.lows + (np.uint64(1) << self.free_bits.astype(np.uint64)))
