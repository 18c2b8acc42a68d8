"""Merges tallies: tensors named `RULE/...`, whose first dimension is the one along which the rule combines clients."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import InputError
from apodotiko.reductions.exact import LARGEST_TERM, FixedPoint
from apodotiko.reductions.interface import Contributions, Reduction, Stream
from apodotiko.transport.tensors import MEANS_PREFIX, read_tensors


class MergedTallies(Reduction[dict[str, NDArray[Any]]]):
    """A client need not have every key. One whose file is bad is left out whole. The result is tallies again."""

    def reduce(self, contributions: Contributions) -> dict[str, NDArray[Any]]:
        merged: dict[str, _Tally] = {}
        for part in contributions.parts:
            try:
                with contributions.open(part.url) as stream:
                    tallies = _checked(stream, merged)
            except InputError as error:
                contributions.rejected[part.id] = str(error)
                continue
            for key, value in tallies.items():
                if key not in merged:
                    merged[key] = _Tally(key.partition("/")[0], value.shape[1:])
                merged[key].add(value)
        return {key: tally.value() for key, tally in merged.items()}


class _Tally:
    def __init__(self, rule: str, shape: tuple[int, ...]) -> None:
        self._rule, self.shape, self._rows = rule, shape, np.empty((0, *shape), np.int64)
        self._sums = None if rule in ("stack", "max", "min") else FixedPoint(int(np.prod(shape)))

    def add(self, value: NDArray[Any]) -> None:
        if self._sums:  # Only what has no digits stays in the rows, so that an infinite term spoils just its metric.
            fits = np.abs(value, dtype=np.float64) < LARGEST_TERM
            self._sums.add(np.where(fits, value, 0).ravel())
            value = np.where(fits, 0, value)
        self._rows = np.concatenate([self._rows, value])
        if self._rule != "stack":
            combine = {"max": np.maximum, "min": np.minimum}.get(self._rule, np.add)
            with np.errstate(all="ignore"):
                self._rows = combine.reduce(self._rows, keepdims=True)

    def value(self) -> NDArray[Any]:
        if not self._sums:
            return self._rows
        return np.add(self._rows, self._sums.totals().reshape(self.shape)).astype(self._rows.dtype)


def _checked(stream: Stream, merged: dict[str, _Tally]) -> dict[str, NDArray[Any]]:
    tallies = read_tensors(stream, stream.header())
    for key, value in tallies.items():
        known = (2,) if key.startswith(MEANS_PREFIX) else merged[key].shape if key in merged else value.shape[1:]
        has_rows = value.ndim and (len(value) == 1 or key.startswith("stack/"))
        if not has_rows or value.shape[1:] != known or np.isnan(value).any():
            raise InputError(f"{key[:100]} holds NaN, or has another shape than the others'")
    return tallies
