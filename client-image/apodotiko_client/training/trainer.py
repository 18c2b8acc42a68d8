"""Local training."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from apodotiko.actions.opening import OPENING_SAMPLES, Opening
from apodotiko.errors import InputError
from apodotiko.resources.learning import LocalTraining
from apodotiko.task import hook, overrides
from apodotiko_client.model.weights import Tensors, wide
from apodotiko_client.training.figures import count_of
from apodotiko_client.training.optimizers import stepper
from apodotiko_client.warm.batches import Data
from apodotiko_client.warm.running_job import RunningJob

# float16 would lose small gradients. torch's GradScaler starts 64 times higher, and would skip much of a short fit.
_FIRST_LOSS_SCALE = 2.0**10


@dataclass(frozen=True)
class Corrections:
    """What a strategy adds to each gradient: FedProx's pull towards `start`, and SCAFFOLD's c - c_i."""

    proximal_mu: float = 0.0
    start: Tensors | None = None
    drift: Tensors | None = None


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
        self._task, self._model, self._turn, self._local = job.task, job.warm.model, job.turn, local
        parameters = job.warm.weights.trained()
        self._device = next(iter(parameters.values())).device
        own = hook(self._task, "optimizer")(self._model, local.learning_rate)
        if own is not None and not isinstance(own, torch.optim.Optimizer):
            raise InputError(f"the task's optimizer() gave a {type(own).__name__}, not a torch.optim.Optimizer")
        # Half precision loses small steps and Adam's epsilon, so such parameters are stepped as float32 copies.
        self._halves = {} if own else {name: it for name, it in parameters.items() if it.element_size() < 4}
        self._stepped = parameters | {name: wide(tensor) for name, tensor in self._halves.items()}
        self._descend: Callable[[], object] = own.step if own else stepper(list(self._stepped.values()), local)
        # The task's optimiser may also hold tensors that are no part of the model, such as those of a loss.
        others = [tensor for group in own.param_groups for tensor in group["params"]] if own else []
        self._with_gradients = list(dict.fromkeys([*self._stepped.values(), *others]))
        self._cleared = [*self._with_gradients, *self._halves.values()]
        self._precision = local.mixed_precision and getattr(torch, local.mixed_precision)
        self._loss_scale = _FIRST_LOSS_SCALE if local.mixed_precision == "float16" else 1.0
        self._accumulates = local.batches_per_step > 1

    def train(
        self, data: Data, seed: int, rounds_done: int, most: int | None = None, corrections: Corrections = Corrections()
    ) -> Trained | None:
        """Trains for the epochs, or until `most` samples. None if there are no samples."""
        began, samples, steps, loss_sum = time.perf_counter(), 0, 0, torch.zeros((), device=self._device)
        gradient_sums = {name: torch.zeros_like(drift) for name, drift in (corrections.drift or {}).items()}
        shuffler, epoch_samples, counted = torch.Generator().manual_seed(seed), None, 0.0
        opened: tuple[Tensor, int] | None = None
        self._model.train()
        for epoch in range(self._local.epochs):
            data.set_epoch(rounds_done * self._local.epochs + epoch)
            sizes: list[float] = []  # What the batches since the last step weigh.
            for batch, size in data.batches(self._local.batch_size, shuffler, most and most - samples):
                self._turn.between_batches()
                if not sizes:
                    for tensor in self._cleared:
                        tensor.grad = None
                loss, count = self._loss(batch, size)
                samples, counted = samples + size, counted + count
                if count:  # A mean over nothing is NaN.
                    loss_sum.add_(loss.detach().reshape(()), alpha=count)
                if opened is None and counted and samples >= OPENING_SAMPLES:
                    opened = loss_sum / counted, samples
                if weight := count if self._accumulates else 1:
                    sizes.append(weight)
                    scale = weight / sizes[0] * self._loss_scale  # A batch as large as the step's first weighs 1.
                    (loss if scale == 1 else loss.float() * scale).backward()  # type: ignore[no-untyped-call]
                if len(sizes) == self._local.batches_per_step:
                    steps, sizes = steps + self._step(sizes, corrections, gradient_sums), []
            if sizes:
                steps += self._step(sizes, corrections, gradient_sums)
            if not samples or (most and samples >= most):
                break
            epoch_samples = epoch_samples or samples
        if not samples:
            return None
        if counted and not steps:
            raise InputError("spec.localTraining.mixedPrecision: every gradient overflowed in float16; use bfloat16")
        loss_mean = (loss_sum / counted).item()  # Waits for a GPU, so it comes before the clock is read.
        means = {name: total / max(1, steps) for name, total in gradient_sums.items()}
        unrounded = {name: self._stepped[name] for name in self._halves}
        opening_loss, opening_samples = (opened[0].item(), opened[1]) if opened else (loss_mean, samples)
        opening = Opening(opening_loss, opening_samples) if math.isfinite(opening_loss) else None
        return Trained(samples, time.perf_counter() - began, loss_mean, means, epoch_samples, unrounded, opening)

    def _loss(self, batch: Any, size: int) -> tuple[Tensor, float]:
        """A batch's loss, and how many things it is a mean over."""
        task = self._task
        with (
            _running_statistics(self._model) if size == 1 else nullcontext(),
            torch.autocast(self._device.type, self._precision) if self._precision else nullcontext(),
        ):
            if overrides(task, "train_step"):
                return task.train_step(self._model, batch), size
            output, target = task.predict(self._model, batch)
            loss = task.loss(output, target)
        # Counting waits for a GPU, so it is left out where each sample has one target and no step depends on it.
        if self._accumulates or overrides(task, "count") or getattr(target, "ndim", 0) > 1:
            return loss, count_of(task, ["loss"], output, target, size)["loss"]
        return loss, size

    def _step(self, sizes: list[float], corrections: Corrections, gradient_sums: Tensors) -> bool:
        """False if the step was left out, because the scaled loss overflowed."""
        for name, half in self._halves.items():
            self._stepped[name].grad = None if half.grad is None else half.grad.float()
        if len(sizes) > 1 or self._loss_scale != 1:
            self._scale_gradients(sizes[0] / sum(sizes) / self._loss_scale)
        if self._loss_scale > 1 and not self._gradient_norm().isfinite():
            self._loss_scale /= 2
            return False
        if self._local.max_gradient_norm:
            self._scale_gradients((self._local.max_gradient_norm / (self._gradient_norm() + 1e-6)).clamp(max=1))
        if corrections.proximal_mu or corrections.drift:
            self._correct(corrections, gradient_sums)
        self._descend()
        for name, half in self._halves.items():
            half.data.copy_(self._stepped[name])
        return True

    def _correct(self, corrections: Corrections, gradient_sums: Tensors) -> None:
        for name in corrections.drift or corrections.start or {}:  # A local layer is in neither.
            tensor = self._stepped[name]
            gradient = torch.zeros_like(tensor) if tensor.grad is None else tensor.grad.to_dense()
            if corrections.drift:
                gradient_sums[name] += gradient
                gradient += corrections.drift[name]
            if corrections.proximal_mu and corrections.start:
                gradient.add_(tensor.detach() - corrections.start[name], alpha=corrections.proximal_mu)
            tensor.grad = gradient

    def _gradients(self) -> list[Tensor]:
        return [tensor.grad for tensor in self._with_gradients if tensor.grad is not None]

    def _scale_gradients(self, factor: float | Tensor) -> None:
        for gradient in self._gradients():
            gradient.mul_(factor)

    def _gradient_norm(self) -> Tensor:
        return nn.utils.get_total_norm(wide(it.coalesce().values() if it.is_sparse else it) for it in self._gradients())


@contextmanager
def _running_statistics(model: nn.Module) -> Iterator[None]:
    """One sample has no variance, so batch normalisation uses what it has learnt."""
    norms = [module for module in model.modules() if isinstance(module, _BatchNorm) and module.training]
    for norm in norms:
        norm.eval()
    try:
        yield
    finally:
        for norm in norms:
            norm.train()
