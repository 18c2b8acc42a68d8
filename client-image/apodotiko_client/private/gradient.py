"""A fit under a budget: the sum of a sample's clipped gradients, which is one step of DP-SGD but for its noise.

Each row's gradient is cut to the task's norm and divided by it, and a person gives the mean of their rows. Row by row,
that is right for any model. Opacus does whole batches far faster, and is used where it gives the same.
"""

import pickle
import random
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from apodotiko.actions.action import Product
from apodotiko.actions.fit import FitResult
from apodotiko.errors import InputError
from apodotiko.task import overrides
from apodotiko_client.hardware import devices
from apodotiko_client.model.changes import Changes
from apodotiko_client.model.weights import Tensors, wide
from apodotiko_client.private.batched import Batched
from apodotiko_client.private.made_up import made_up_batch, made_up_weights
from apodotiko_client.private.rows import Rows, secret_seed
from apodotiko_client.private.suitability import require_suitable, set_to_train
from apodotiko_client.training import lightning
from apodotiko_client.training.descent import update_of
from apodotiko_client.warm.running_job import RunningJob

# Leaves room for the rounding of norms and sums.
_LENGTH = 1 - 1e-3
_TRIAL_PERSONS, _TRIAL_ROWS, _TRIAL_TOLERANCE = 3, 4, 1e-3
_NOT_FINITE = "spec.privacy.epsilon: a sample's gradient is not finite; look for NaN in the data"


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
    job.enter_client(secret_seed())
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
        if (example := self._passed_trial()) is not None:
            self._add_in_batches(rows, weights, example)
            return
        set_to_train(self._model)
        for row, weight in zip(rows, weights.tolist(), strict=True):
            with self._rows.failing_alone(self.warnings):
                self._take(_clipped(*self._gradient(self._rows.batch(row[None])), weight, self._clip_norm))

    def _add_in_batches(self, rows: Tensor, weights: Tensor, example: Any) -> None:
        """A batch that fails is halved until the bad row is alone. Taken singly, the others would round otherwise."""
        batched = self._batched(example)
        waiting = list(torch.split(torch.arange(len(rows)), batched.size)) if len(rows) else []
        while waiting:
            self._job.turn.between_batches()
            some = waiting.pop()
            try:
                sums, are_finite = batched.clipped_sum(self._rows.batch(rows[some]), weights[some], self._clip_norm)
            except Exception:
                batched = self._batched(example)  # Opacus may have kept half of a pass.
                if len(some) > 1:
                    waiting += some.chunk(2)
                    continue
                with self._rows.failing_alone(self.warnings):
                    raise
            else:
                self._take(sums)
                if not are_finite:
                    with self._rows.failing_alone(self.warnings):
                        raise InputError(_NOT_FINITE)

    def _take(self, sums: Tensors) -> None:
        for name, it in sums.items():
            self.sums[name].add_(it, alpha=_LENGTH / self._clip_norm)

    def _gradient(self, batch: Any) -> tuple[Tensors, float]:
        """Of one row, with its norm."""
        found = torch.autograd.grad(self._loss(batch), list(self._trained.values()), allow_unused=True)
        named = {name: it.to_dense().double() for name, it in zip(self._trained, found, strict=True) if it is not None}
        norm = torch.stack([it.norm() for it in named.values()]).norm()
        if not norm.isfinite():
            raise InputError(_NOT_FINITE)
        return named, float(norm)

    def _loss(self, batch: Any) -> Tensor:
        if overrides(self._task, "train_step") or not (step := lightning.own_step(self._model)):
            return self._task.train_step(self._model, batch)
        given = step(batch)
        loss: Tensor = given["loss"] if isinstance(given, Mapping) else given
        return loss

    def _batched(self, example: Any) -> Batched:
        return Batched(self._task, self._model, self._trained, example, self._rows.most_at_once)

    def _passed_trial(self) -> Any:
        """A batch whose rows give the same together as one by one. None if the model mixes its batch, or suits no hook.

        Its values and the weights are made up, so that neither a person nor a coordinator has a say.
        """
        has_own_step = not type(self._task).train_step.__module__.startswith("apodotiko.")
        if has_own_step or lightning.own_step(self._model) or self._rows.have_own_batches:
            return None
        if any(it.element_size() < 4 for it in self._trained.values()):
            return None
        set_to_train(self._model, drops_out=False)
        with made_up_weights(self._trained):
            for like in islice(self._rows.one_of_each_person(), _TRIAL_PERSONS):
                with suppress(Exception):  # This person's row may have an odd shape.
                    batch = made_up_batch(like, _TRIAL_ROWS)
                    before = _draws()  # A model that draws may mix its batch only now and then.
                    return batch if self._is_the_same_together(batch) and _draws() == before else None
        return None

    def _is_the_same_together(self, batch: Any) -> bool:
        singles = (tree_map_only(Tensor, itemgetter(slice(at, at + 1)), batch) for at in range(_TRIAL_ROWS))
        gradients = [self._gradient(it) for it in singles]
        # The longest is cut, so that a wrong norm shows. The shortest may be no more than rounding.
        length = max(norm for _, norm in gradients) / 2
        alone = [_clipped(*it, 1.0, length) for it in gradients]
        with suppress(Exception):
            if (batched := self._batched(batch)).size < _TRIAL_ROWS:
                return False
            batched.switch_dropout_off()
            together, _ = batched.clipped_sum(batch, torch.ones(_TRIAL_ROWS, dtype=torch.float64), length)
            gaps = [(it - sum(one.get(name, 0) for one in alone)).norm() for name, it in together.items()]
            return bool(torch.stack(gaps).norm() < _TRIAL_TOLERANCE * length)
        return False


def _draws() -> bytes:
    """Where the global generators stand."""
    of_card = [torch.cuda.get_rng_state()] if devices.device().type == "cuda" else []
    of_torch = [it.numpy() for it in (torch.get_rng_state(), *of_card)]
    return pickle.dumps([of_torch, np.random.get_state(), random.getstate()])


def _clipped(gradient: Tensors, norm: float, weight: float, length: float) -> Tensors:
    return {name: it * (weight * length / max(norm, length)) for name, it in gradient.items()}
