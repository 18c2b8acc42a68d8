"""Measures the federated model, trains another on this client's data alone, and measures that. Neither is sent.

The lone model starts from the federation's first one, trains through every round, and is chosen among its rounds as
the federated model was: on the validation set if that one was, and else on the test set.
"""

import copy
import math
import time
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray

from apodotiko.actions.compare import Compare, CompareResult
from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.resources.learning import LocalTraining
from apodotiko.resources.training import Metric
from apodotiko.task import SelfTrainingTask
from apodotiko_client.evaluation.held_out import EVALUATION_BATCHES
from apodotiko_client.evaluation.intervals import GROUPS, Measured, compared
from apodotiko_client.evaluation.measuring import evaluate
from apodotiko_client.evaluation.named_values import own_loop_result
from apodotiko_client.training.local_defaults import own_loop_options, with_defaults_of
from apodotiko_client.training.trainer import Trainer
from apodotiko_client.warm.batches import Batches, Data
from apodotiko_client.warm.running_job import RunningJob
from apodotiko_client.warm.seeding import seed_everything

_MOST_CANDIDATES = 50


class Alone:
    def __init__(self, job: RunningJob) -> None:
        self._job, self._warm, self._task, self._request = job, job.warm, job.task, job.request
        self._batch_size, self._train_samples = EVALUATION_BATCHES * job.request.local.batch_size, 0
        self._train_data: Data | None = None
        self._test_data: Data | None = None
        self._choosing_data: Data | None = None
        if not isinstance(self._task, SelfTrainingTask):
            self._train_data, self._test_data = job.data("train"), job.data("test")
            self._choosing_data = job.data(cast(Compare, job.request.action).chooses_on)

    def compare(self, rounds: int, metric: Metric) -> CompareResult:
        began = time.perf_counter()
        self._job.load()
        self._job.enter_client()
        federated = self._measured()
        if not federated.whole.samples:
            return CompareResult()
        self._job.load("first")
        if (state := self._warm.first_state()) is not None:
            self._task.client_state = state
        self._train_best(rounds, metric)
        if not self._train_samples:
            return CompareResult()
        return CompareResult(
            samples=federated.whole.samples,
            counts_per_sample=federated.whole.counts_per_sample,
            trained_samples=self._train_samples,
            alone_rounds=rounds,
            compared=compared(federated, self._measured()),
            duration_seconds=time.perf_counter() - began,
        )

    def _train_best(self, rounds: int, metric: Metric) -> None:
        """Leaves the model as it was after its best round, or with nothing to choose by, after its last."""
        local = with_defaults_of(
            self._task, self._request.local, self._train_data.size if self._train_data else None, True
        )
        weights, sign = self._warm.weights, 1 if metric.goal == "maximize" else -1
        best, kept, kept_state = (-math.inf, 0.0), {}, None
        for done in range(rounds):
            samples = self._train_round(local.after_rounds(done), done)
            if not samples and (self._train_data is None or self._train_data.round is None):
                return
            self._train_samples = samples or self._train_samples
            if (rounds - 1 - done) % math.ceil(rounds / _MOST_CANDIDATES):
                continue
            metrics = self._evaluated(self._choosing_data).metrics
            merit = sign * metrics.get(metric.name, math.nan), -metrics.get("loss", 0.0)
            if merit > best:
                best, kept_state = merit, copy.deepcopy(getattr(self._task, "client_state", None))
                tensors = self._warm.stored.changeable()
                kept = {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()}
        if kept:  # A later round may have changed a tensor that was still frozen in the best one.
            self._job.load("first")
        tensors = weights.everything()
        with torch.no_grad():
            for name, tensor in kept.items():
                tensors[name].copy_(tensor)
        if kept_state is not None:
            self._task.client_state = kept_state

    def _train_round(self, local: LocalTraining, done: int) -> int:
        """Gives the number of training samples."""
        warm, task, data = self._warm, self._task, self._train_data
        seed = (self._request.shuffle_seed + done) % 2**32
        task.current_round = done + 1
        if data:
            data = self._train_data = self._job.train_data_of_round(data, done + 1)
        seed_everything(seed)
        self._job.turn.between_batches()
        if isinstance(task, SelfTrainingTask):
            return task.fit(warm.model, self._job.client, own_loop_options(local, done))[0]
        assert data
        trained = Trainer(self._job, local).train(data, seed, done)
        return (data.size or trained.epoch_samples or trained.samples) if trained else 0

    def _measured(self) -> Measured:
        whole = self._evaluated(self._test_data)
        if self._test_data is None or not whole.samples:
            return Measured(whole)
        persons = getattr(self._test_data.source, "persons", None)
        if self._test_data.is_plain and persons is not None:
            return self._measured_by_person(whole, self._test_data, np.asarray(persons))
        size = min(self._batch_size, math.ceil(whole.samples / GROUPS))
        groups = min(GROUPS, sum(1 for _ in self._batches(self._test_data, size)))
        return Measured(whole, [self._evaluated(self._test_data, size, without).metrics for without in range(groups)])

    def _measured_by_person(self, whole: EvaluateResult, data: Data, persons: NDArray[Any]) -> Measured:
        """One person's samples are alike, so they are left out together."""
        _, numbers, counts = np.unique(persons, return_inverse=True, return_counts=True)
        groups = np.random.default_rng(0).permutation(len(counts))[numbers] % GROUPS
        partial = []
        for without in range(min(GROUPS, len(counts))):
            self._job.turn.between_batches()
            seed_everything(self._task.seed)
            batches = data.batches_of(torch.from_numpy(np.flatnonzero(groups != without)), self._batch_size)
            result = evaluate(self._task, self._warm.model, batches).result
            partial.append(result.metrics if result else {})
        return Measured(whole, partial, float(counts.sum() ** 2 / (counts**2).sum()))

    def _evaluated(self, data: Data | None, size: int | None = None, without: int | None = None) -> EvaluateResult:
        warm, task, request = self._warm, self._task, self._request
        seed_everything(task.seed)
        if isinstance(task, SelfTrainingTask):
            options = own_loop_options(request.local, request.model_round)
            samples, metrics = task.evaluate(warm.model, self._job.client, options)
            return own_loop_result(samples, metrics)
        if data is None or data.size == 0:
            return EvaluateResult()
        batches = enumerate(self._batches(data, size or self._batch_size))
        result = evaluate(task, warm.model, (batch for place, batch in batches if place % GROUPS != without)).result
        assert result
        return result

    def _batches(self, data: Data, size: int) -> Batches:
        """Shuffled, and the same each time, since a test set may be sorted by its labels."""
        return self._job.one_pass(data, size, torch.Generator().manual_seed(self._task.seed))
