"""The passes of one fit over its data, and the tally of their samples and losses."""

import math

import torch
from torch import Tensor

from apodotiko.actions.opening import OPENING_SAMPLES, Opening
from apodotiko.errors import InputError
from apodotiko.resources.learning import LocalTraining
from apodotiko_client.warm.batches import Batches, Data
from apodotiko_client.warm.running_job import RunningJob


class Epochs:
    def __init__(
        self,
        job: RunningJob,
        local: LocalTraining,
        data: Data,
        seed: int,
        rounds_done: int,
        most: int | None,
        device: torch.device,
    ) -> None:
        """They end early after `most` samples."""
        self._turn, self._local, self._data, self._most = job.turn, local, data, most
        self.seed, self.rounds_done, self._begun = seed, rounds_done, 0
        self._shuffler, self._loss_sum = torch.Generator().manual_seed(seed), torch.zeros((), device=device)
        self._opened: tuple[Tensor, int] | None = None
        self.samples, self.counted = 0, 0.0
        self.first_samples: int | None = None
        """Those of the first epoch, unless it was cut short."""
        self._named_size = local.batch_size if job.written.names("batch_size") else None
        data.rewind(seed, is_first_round=not rounds_done, batch_size=self._named_size)

    @property
    def batch_count(self) -> int | None:
        """Of a whole epoch. None if only a pass can tell."""
        return self._data.batch_count(self._local.batch_size)

    @property
    def are_over(self) -> bool:
        return self._begun >= self._local.epochs or (self._begun > 0 and not self.samples) or self.are_cut_short

    @property
    def are_cut_short(self) -> bool:
        return bool(self._most and self.samples >= self._most)

    def next(self) -> Batches:
        self._data.set_epoch(self.rounds_done * self._local.epochs + self._begun)
        self._begun += 1
        left = self._most and self._most - self.samples
        named, first = self._named_size, None
        for batch, size in self._data.batches(self._local.batch_size, self._shuffler, left):
            if named and (size > named if first is None else first != named):  # A lone batch may be short.
                problem = f"is {named}, and the task's DataLoader makes its own batches, such as one of {first or size}"
                raise InputError(f"spec.localTraining.batchSize: {problem}; leave out the field")
            first = first or size
            self._turn.between_batches()
            self.samples += size
            yield batch, size

    def end(self) -> None:
        """After each epoch."""
        if self._begun == 1 and not self.are_cut_short:
            self.first_samples = self.samples

    def add(self, loss: Tensor, count: float) -> None:
        """The newest batch's loss, which is a mean over `count` things."""
        if count:  # A mean over nothing is NaN.
            self.counted += count
            self._loss_sum.add_(loss.detach().reshape(()), alpha=count)
        if self._opened is None and self.counted and self.samples >= OPENING_SAMPLES:
            self._opened = self._loss_sum / self.counted, self.samples

    def mean_loss(self) -> float:
        return (self._loss_sum / self.counted).item()

    def opening(self) -> Opening | None:
        loss, samples = (self._opened[0].item(), self._opened[1]) if self._opened else (self.mean_loss(), self.samples)
        return Opening(loss, samples) if math.isfinite(loss) else None
