"""Measures the federated model, trains another on this client's data alone, and measures that. Neither is sent.

The comparison leans towards going alone, so that a gain can be believed. The lone model starts from the federation's
first one, trains through every round, and is chosen among its rounds by the very samples that measure it.
"""

import copy
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

from apodotiko.actions.messages import Reply, Request
from apodotiko.resources.learning import LocalTraining
from apodotiko.resources.training import Metric
from apodotiko.task import SelfTrainingTask
from apodotiko_client.evaluation.intervals import GROUPS, Measured, compared
from apodotiko_client.evaluation.measuring import evaluate, finite
from apodotiko_client.training.batches import Data
from apodotiko_client.training.local_defaults import with_defaults_of
from apodotiko_client.training.seeding import Turn, seed_everything
from apodotiko_client.training.trainer import Corrections, Trainer
from apodotiko_client.warm.session import Session

_MOST_CANDIDATES = 50


class Alone:
    def __init__(self, session: Session, request: Request, turn: Turn, evaluation_batch_size: int) -> None:
        self._session, self._task, self._request, self._turn = session, session.task, request, turn
        self._batch_size, self._train_samples = evaluation_batch_size, 0
        self._train_data: Data | None = None
        self._test_data: Data | None = None
        if not isinstance(self._task, SelfTrainingTask):
            self._train_data, self._test_data = (session.data(request.client, part) for part in ("train", "test"))

    def compare(self, load_federated: Callable[[], None], load_first: Callable[[], None]) -> Reply:
        began, plan = time.perf_counter(), self._request.alone
        assert plan
        load_federated()
        federated = self._measured()
        if not federated.whole.samples:
            return Reply()
        load_first()
        self._train_best(plan.rounds, plan.metric)
        if not self._train_samples:
            return Reply()
        return Reply(
            samples=federated.whole.samples,
            counts_per_sample=federated.whole.counts_per_sample,
            trained_samples=self._train_samples,
            alone_rounds=plan.rounds,
            compared=compared(federated, self._measured()),
            duration_seconds=time.perf_counter() - began,
        )

    def _train_best(self, rounds: int, metric: Metric) -> None:
        """Leaves the model as it was after its best round."""
        local = with_defaults_of(
            self._task, self._request.local, self._train_data.size if self._train_data else None, True
        )
        weights, sign = self._session.weights, 1 if metric.goal == "maximize" else -1
        tensors, best, kept, kept_state = weights.shared() | weights.local(), -math.inf, {}, None
        for done in range(rounds):
            self._train_samples = self._train_round(local.after_rounds(done), done)
            if not self._train_samples:
                return
            if (rounds - 1 - done) % math.ceil(rounds / _MOST_CANDIDATES):
                continue
            merit = sign * self._evaluated().metrics.get(metric.name, math.nan)
            if merit > best:
                best, kept_state = merit, copy.deepcopy(getattr(self._task, "client_state", None))
                kept = {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()}
        with torch.no_grad():
            for name, tensor in kept.items():
                tensors[name].copy_(tensor)
        if kept_state is not None:
            self._task.client_state = kept_state

    def _train_round(self, local: LocalTraining, done: int) -> int:
        """Gives the number of training samples."""
        session, task, data = self._session, self._task, self._train_data
        seed = (self._request.shuffle_seed + done) % 2**32
        task.current_round = done + 1
        seed_everything(seed)
        self._turn.between_batches()
        if isinstance(task, SelfTrainingTask):
            return task.fit(session.model, session.client(self._request.client), own_loop_options(local, done))[0]
        assert data
        data.rewind(seed)
        trained = Trainer(task, session.model, session.weights.trained(), local).train(
            data, seed, None, Corrections(), self._turn.between_batches, done * local.epochs
        )
        return (data.size or trained.epoch_samples or trained.samples) if trained else 0

    def _measured(self) -> Measured:
        whole = self._evaluated()
        if self._test_data is None or not whole.samples:
            return Measured(whole)
        size = min(self._batch_size, math.ceil(whole.samples / GROUPS))
        groups = min(GROUPS, sum(1 for _ in self._batches(size)))
        return Measured(whole, [self._evaluated(size, without).metrics for without in range(groups)])

    def _evaluated(self, size: int | None = None, without: int | None = None) -> Reply:
        session, task, request = self._session, self._task, self._request
        seed_everything(task.seed)
        if isinstance(task, SelfTrainingTask):
            options = own_loop_options(request.local, request.model_round)
            samples, metrics = task.evaluate(session.model, session.client(request.client), options)
            return Reply(samples=samples, metrics=finite(dict(metrics)))
        batches = enumerate(self._batches(size or self._batch_size))
        return evaluate(task, session.model, (batch for place, batch in batches if place % GROUPS != without)).reply

    def _batches(self, size: int) -> Iterator[tuple[Any, int]]:
        """Shuffled, and the same each time, since a test set may be sorted by its labels."""
        assert self._test_data
        self._test_data.rewind()
        self._test_data.set_epoch(0)
        for batch in self._test_data.batches(size, torch.Generator().manual_seed(self._task.seed)):
            self._turn.between_batches()
            yield batch


def own_loop_options(local: LocalTraining, rounds_done: int, proximal_mu: float = 0.0) -> dict[str, Any]:
    return local.model_dump(by_alias=False, exclude_none=True) | {"round": rounds_done + 1, "proximal_mu": proximal_mu}
