"""Local training."""

import time
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from apodotiko.actions.opening import Opening
from apodotiko.errors import InputError
from apodotiko.resources.learning import LocalTraining
from apodotiko.task import overrides
from apodotiko_client.model.weights import Tensors
from apodotiko_client.training import lightning
from apodotiko_client.training.batch_norm import lone_values_allowed
from apodotiko_client.training.epochs import Epochs
from apodotiko_client.training.figures import count_of
from apodotiko_client.training.gradients import Adjuster, Corrections
from apodotiko_client.training.own_optimizers import tasks_optimizer
from apodotiko_client.training.steps import Steps
from apodotiko_client.warm.batches import Data
from apodotiko_client.warm.running_job import RunningJob

_Weighed = tuple[Any, int, float]
"""A batch, its samples, and its weight in the step."""


@dataclass(frozen=True)
class Trained:
    samples: int
    duration_seconds: float
    loss: float
    mean_gradients: Tensors = field(default_factory=dict)
    epoch_samples: int | None = None
    """Those of the first epoch, unless it was cut short."""
    unrounded: Tensors = field(default_factory=dict)
    """The half-precision parameters as they were stepped, in float32."""
    opening: Opening | None = None


class Trainer:
    def __init__(self, job: RunningJob, local: LocalTraining) -> None:
        self._job, self._task, self._model, self._local = job, job.task, job.warm.model, local
        self._parameters = job.warm.weights.trained()
        self._device = next(iter(self._parameters.values())).device
        self._own: torch.optim.Optimizer | None = None
        self._precision = local.mixed_precision and getattr(torch, local.mixed_precision)

    def train(
        self, data: Data, seed: int, rounds_done: int, most: int | None = None, corrections: Corrections = Corrections()
    ) -> Trained | None:
        """Trains for the epochs, or until `most` samples. None if there are no samples."""
        self._own = tasks_optimizer(self._task, self._model, self._local, self._job.written, rounds_done)
        began, unrounded = time.perf_counter(), {}
        epochs = Epochs(self._job, self._local, data, seed, rounds_done, most, self._device)
        adjuster = Adjuster(self._local.max_gradient_norm, corrections)
        if module := lightning.module_in(self._model):
            lightning.LightningFit(self._job, module, self._local, epochs, adjuster).run(self._own)
        else:
            unrounded = self._loop(epochs, adjuster)
        if not epochs.samples:
            return None
        loss, opening = epochs.mean_loss(), epochs.opening()  # Waits for a GPU, so it comes before the clock is read.
        seconds = time.perf_counter() - began
        return Trained(
            epochs.samples, seconds, loss, adjuster.mean_gradients(), epochs.first_samples, unrounded, opening
        )

    def _loop(self, epochs: Epochs, adjuster: Adjuster) -> Tensors:
        """Gives the unrounded parameters."""
        steps = Steps(self._model, self._parameters, self._own, self._local, adjuster)
        self._model.train()
        with steps.fitting():
            while not epochs.are_over:
                self._epoch(epochs, steps)
                epochs.end()
        if epochs.counted and not steps.count:
            raise InputError("spec.localTraining.mixedPrecision: every gradient overflowed in float16; use bfloat16")
        return steps.unrounded()

    def _epoch(self, epochs: Epochs, steps: Steps) -> None:
        pending: list[_Weighed] = []
        first_count = 1.0

        def again() -> Tensor:
            losses = []
            for batch, size, weight in pending:
                steps.backward(loss := self._loss(batch, size, steps)[0], weight)
                losses.append(loss.detach() * weight)
            return torch.stack(losses).sum() / sum(it[2] for it in pending)

        for batch, size in epochs.next():
            if not pending:
                steps.clear()
            loss, count = self._loss(batch, size, steps)
            epochs.add(loss, count)
            if count or not steps.weighs_batches:
                first_count = first_count if pending else count
                weight = count / first_count if steps.weighs_batches else 1.0
                # Only the task's own optimiser can ask for a batch again.
                pending.append((batch if self._own else None, size, weight))
                steps.backward(loss, weight)
            if len(pending) == self._local.batches_per_step:
                steps.take(sum(it[2] for it in pending), again)
                pending.clear()
        if pending:
            steps.take(sum(it[2] for it in pending), again)

    def _loss(self, batch: Any, size: int, steps: Steps) -> tuple[Tensor, float]:
        """A batch's loss, and how many things it is a mean over."""
        task = self._task
        with (
            lone_values_allowed(self._model) if size == 1 else nullcontext(),
            torch.autocast(self._device.type, self._precision) if self._precision else nullcontext(),
        ):
            if overrides(task, "train_step"):
                return task.train_step(self._model, batch), size
            output, target = task.predict(self._model, batch)
            loss = task.loss(output, target)
        # Counting waits for a GPU, so it is left out where each sample has one target and no step depends on it.
        if steps.weighs_batches or overrides(task, "count") or getattr(target, "ndim", 0) > 1:
            return loss, count_of(task, ["loss"], output, target, size)["loss"]
        return loss, size
