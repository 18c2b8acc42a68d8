"""Calls `Task.metrics`, and finds out what kind of values it gives.

A task does not say whether a metric is a mean, or whether a vector is by class or by sample. Both show when it is
called again on other selections of the same rows: only a mean, times its count, adds up over them.
"""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from apodotiko.task import Task, hook
from apodotiko_client.evaluation.named_values import known_no_means, named_values
from apodotiko_client.evaluation.predictions import Predictions
from apodotiko_client.training.figures import count_of

Counted = dict[str, tuple[float, float]]
"""For each name, a value and how many things it is over."""

_MOST_TRIAL_ROWS = 1024
_TOLERANCE = 2e-4


class TaskMetrics:
    def __init__(self, task: Task, held_bytes: int) -> None:
        self._task, self._held_bytes = task, held_bytes
        self._is_by_sample: dict[str, bool] = {}

    def of(self, part: Predictions) -> Counted:
        given = self._task.metrics(*part.pair) or {}
        by_name = {name: named_values({name: self._over_samples(name, it, part)}) for name, it in given.items()}
        owners = {name: owner for owner, values in by_name.items() for name in values}
        if owners.keys() != given.keys() and isinstance(own := hook(self._task, "count")(*part.pair), Mapping):
            owners |= {name: name for name in owners if name in own}
        counts = count_of(self._task, set(owners.values()), part.pair[0], part.pair[1], part.samples)
        return {name: (it, counts[owners[name]]) for values in by_name.values() for name, it in values.items()}

    def no_means(self, part: Predictions | None, names: list[str]) -> list[str]:
        if part is None or part.form is None or part.rows < 2:
            return known_no_means(names)
        rows, extremes = self._trial_rows(part)
        precision = max((torch.finfo(it.dtype).eps for it in part.tensors if it.is_floating_point()), default=0)
        tolerance = max(_TOLERANCE, 2 * precision)
        odd: set[str] = set()
        with warnings.catch_warnings(action="ignore"):
            try:
                whole = self.of(part.select(rows))
                # Repeated rows shift the mix a long way, and leave every class in, as an AUC needs.
                for some in extremes.tensor_split(min(2, len(extremes))):
                    more = some.repeat(max(1, len(rows) // (2 * len(some))))
                    once, twice = (self.of(part.select(torch.cat([rows, *[more] * n]))) for n in (1, 2))
                    odd |= {name for name in names if not _adds_up(name, [whole, twice], [once, once], tolerance)}
            except Exception:
                return known_no_means(names)
            with suppress(Exception):  # Halves show a maximum, which repeats do not change.
                halves = [self.of(part.select(it)) for it in rows.tensor_split(2)]
                odd |= {name for name in names if not _adds_up(name, [whole], halves, tolerance)}
        return [name for name in names if name in odd]

    def _over_samples(self, name: str, value: Any, part: Predictions) -> Any:
        """The mean of a value for each sample. Any other stays as it is."""
        if not (shape := _shape(value)):
            return value
        if name not in self._is_by_sample:
            self._is_by_sample[name] = self._grows_with_rows(name, shape, part)
        if not self._is_by_sample[name]:
            return value
        values = torch.as_tensor(value, dtype=torch.float64)
        has_classes = values.ndim == 2 and all(it.shape != values.shape for it in part.tensors)
        return values.nanmean(0) if has_classes else values.mean()

    def _grows_with_rows(self, name: str, shape: tuple[int, ...], part: Predictions) -> bool:
        if part.form is None:
            return shape[0] == part.samples
        rows, _ = self._trial_rows(part)
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            once, twice = (self._task.metrics(*part.select(rows.repeat(n)).pair)[name] for n in (1, 2))
            return _shape(once) != _shape(twice)
        return shape[0] == part.rows

    def _trial_rows(self, part: Predictions) -> tuple[Tensor, Tensor]:
        """Some spread evenly, and those among them with the highest and the lowest outputs and targets."""
        sums = [it.reshape(part.rows, -1).sum(1) for it in part.tensors]
        extremes = {int(row) for it in sums for row in (it.argmin(), it.argmax())}
        room = min(_MOST_TRIAL_ROWS, part.rows * self._held_bytes // max(1, 2 * part.bytes)) - len(extremes)
        rows = extremes.union(range(0, part.rows, math.ceil(part.rows / max(2, room))))
        return torch.tensor(sorted(rows), device="cpu"), torch.tensor(sorted(extremes), device="cpu")


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value),) if isinstance(value, list | tuple) else tuple(getattr(value, "shape", ()))


def _adds_up(name: str, left: list[Counted], right: list[Counted], tolerance: float) -> bool:
    """Whether both sides, which hold the same rows, have the same total."""
    sides = [[it[name] for it in side if name in it and it[name][1]] for side in (left, right)]
    ours, theirs = (sum(value * count for value, count in side) for side in sides)
    size = sum(abs(value) * count for side in sides for value, count in side) / 2
    return abs(ours - theirs) <= tolerance * size + 1e-9
