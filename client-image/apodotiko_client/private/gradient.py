"""A fit under a budget: the sum of a sample's clipped gradients, which is one step of DP-SGD but for its noise.

Each row's gradient is cut to the task's norm and divided by it, and a person gives the mean of their rows. Row by row,
that is right for any model. Opacus does whole batches far faster, and is used where it gives the same.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from apodotiko.actions.action import Product
from apodotiko.actions.fit import FitResult
from apodotiko.errors import InputError
from apodotiko.task import overrides
from apodotiko_client.model.changes import Changes
from apodotiko_client.model.weights import Tensors, wide
from apodotiko_client.private.batched import Batched
from apodotiko_client.private.rows import Rows
from apodotiko_client.private.suitability import require_suitable, set_to_train
from apodotiko_client.training import lightning
from apodotiko_client.training.descent import update_of
from apodotiko_client.warm.running_job import RunningJob

# Leaves room for the rounding of norms and sums.
_LENGTH = 1 - 1e-3
_TRIAL_ROWS, _TRIAL_TOLERANCE = 8, 1e-3


def private_update(job: RunningJob) -> Product[FitResult]:
    assert job.request.noise
    job.load()
    require_suitable(job)
    if job.is_rehearsal:
        return update_of(job, {name: torch.zeros_like(wide(it)) for name, it in job.warm.weights.parameters().items()})
    total = _GradientSum(job, rows := Rows(job, "train"))
    if not rows.person_count:
        return Product(None)
    job.task.current_round = job.request.model_round + 1
    job.enter_client(job.request.shuffle_seed)
    with Changes(job.warm.weights, job.warm.stored, job.request, []) as changes:
        total.add(*rows.sample(job.request.noise.sampling_rate))
    changes.thawing()  # Stops if one person's pass has left anything for the next.
    return replace(update_of(job, {name: -it for name, it in total.sums.items()}), warnings=total.warnings)


class _GradientSum:
    def __init__(self, job: RunningJob, rows: Rows) -> None:
        self._job, self._task, self._model, self._rows = job, job.task, job.warm.model, rows
        self._trained, self._clip_norm = job.warm.weights.parameters(), job.task.private_training().clip_norm
        self.sums = {name: torch.zeros_like(it, dtype=torch.float64) for name, it in self._trained.items()}
        self.warnings: list[str] = []

    def add(self, rows: Tensor, weights: Tensor) -> None:
        batched = self._batched(rows[:_TRIAL_ROWS]) if len(rows) > _TRIAL_ROWS else None
        size = min(batched.most_at_once, self._rows.most_at_once) if batched else 1
        set_to_train(self._model)
        for some, their_weights in zip(torch.split(rows, size), torch.split(weights, size), strict=True):
            self._job.turn.between_batches()
            if batched:
                with suppress(Exception):  # The rows are then taken one by one, so that a bad one harms no other.
                    self._take(_at_once(batched, self._rows.batch(some), their_weights, self._clip_norm))
                    continue
                batched = self._batched(rows[:_TRIAL_ROWS])  # Opacus may have kept half of a pass.
                set_to_train(self._model)
            for row, weight in zip(some, their_weights.tolist(), strict=True):
                with self._rows.failing_alone(self.warnings):
                    self._take(_clipped(*self._gradient(self._rows.batch(row[None])), weight, self._clip_norm))

    def _take(self, sums: Tensors) -> None:
        for name, it in sums.items():
            self.sums[name] += it

    def _gradient(self, batch: Any) -> tuple[Tensors, float]:
        """Of one row, with its norm."""
        found = torch.autograd.grad(self._loss(batch), list(self._trained.values()), allow_unused=True)
        named = {name: it.to_dense().double() for name, it in zip(self._trained, found, strict=True) if it is not None}
        norm = torch.stack([it.norm() for it in named.values()]).norm()
        if not norm.isfinite():
            raise InputError("spec.privacy.epsilon: a sample's gradient is not finite; look for NaN in the data")
        return named, float(norm)

    def _loss(self, batch: Any) -> Tensor:
        if overrides(self._task, "train_step") or not (step := lightning.own_step(self._model)):
            return self._task.train_step(self._model, batch)
        given = step(batch)
        loss: Tensor = given["loss"] if isinstance(given, Mapping) else given
        return loss

    def _batched(self, rows: Tensor) -> Batched | None:
        """If these rows give the same together as one by one. A model may mix its batch, or suit no hook."""
        is_half = any(it.element_size() < 4 for it in self._trained.values())
        if is_half or self._rows.have_own_batches:
            return None
        with suppress(Exception):
            self._model.eval()
            batch = self._rows.batch(rows)
            singles = (tree_map_only(Tensor, itemgetter(slice(at, at + 1)), batch) for at in range(len(rows)))
            alone = [self._gradient(it) for it in singles]
            # The longest is cut, so that a wrong norm shows. The shortest may be no more than rounding.
            clip_norm = max(norm for _, norm in alone) / 2
            expected = [_clipped(*it, 1.0, clip_norm) for it in alone]
            batched = Batched(self._task, self._model, self._trained, batch)
            batched.set_mode(draws=False)
            together = _at_once(batched, batch, torch.ones(len(rows), dtype=torch.float64), clip_norm)
            gaps = [(it - sum(one.get(name, 0) for one in expected)).norm() for name, it in together.items()]
            batched.set_mode(draws=True)
            return batched if torch.stack(gaps).norm() < _TRIAL_TOLERANCE else None
        return None


def _clipped(gradient: Tensors, norm: float, weight: float, clip_norm: float) -> Tensors:
    return {name: it * (weight * _LENGTH / max(norm, clip_norm)) for name, it in gradient.items()}


def _at_once(batched: Batched, batch: Any, weights: Tensor, clip_norm: float) -> Tensors:
    def factors(norms: Tensor) -> Tensor:
        if norms.shape != weights.shape or not norms.isfinite().all():
            raise ArithmeticError("a row has no finite norm")
        return weights.to(norms.device) * _LENGTH / norms.clamp(min=clip_norm)

    sums = batched.clipped_sum(batch, factors)
    if not all(it.isfinite().all() for it in sums.values()):
        raise ArithmeticError("the sum is not finite")
    return sums
