"""What a warm function keeps of one training: the task, its model and recent data."""

import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import nn

from apodotiko.errors import InputError
from apodotiko.task import Client, Task
from apodotiko.wire.invocation import Links, Placement, Request
from apodotiko.wire.transfer import Transfer
from apodotiko_client import hardware
from apodotiko_client.weights import Tensors, Weights, load_into

_SEEDING = threading.Lock()


class Session:
    def __init__(self, task: Task, request: Request, data_dir: Path, cached_clients: int) -> None:
        task.data_dir, task.seed = data_dir, request.seed
        self.task, self.run_id = task, request.run_id
        self.train_data = lru_cache(cached_clients)(self._train_data)
        self.test_data = lru_cache(cached_clients)(self._test_data)
        self._built: tuple[nn.Module, Weights] | None = None
        self._has_frozen = False

    def model(self) -> tuple[nn.Module, Weights]:
        if self._built is None:
            with _SEEDING:
                torch.manual_seed(self.task.seed)
                model = self.task.model()
            if not isinstance(model, nn.Module):
                raise InputError(f"the task's model() gave a {type(model).__name__}, not a torch.nn.Module")
            self._built = model.to(hardware.device()), Weights(model)
        return self._built

    def load(self, links: Links, transfer: Transfer, controls: Tensors | None = None) -> tuple[nn.Module, Weights]:
        """The round's model. Frozen tensors are fetched once."""
        model, weights = self.model()
        if links.frozen and not self._has_frozen:
            with transfer.fetched(links.frozen) as path:
                load_into(weights.frozen(), path, "the frozen part of the model")
            self._has_frozen = True
        with transfer.fetched(links.model or "") as path:
            load_into(weights.shared() | (controls or {}), path, "the round's model")
        return model, weights

    def client(self, placement: Placement) -> Client:
        own = self.task.data_dir / placement.name
        return Client(placement.index, placement.count, own if own.is_dir() else self.task.data_dir, placement.name)

    def _train_data(self, placement: Placement) -> Any:
        return self.task.train_data(self.client(placement))

    def _test_data(self, placement: Placement | None) -> Any:
        return self.task.test_data(self.client(placement) if placement else None)
