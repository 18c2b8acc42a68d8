"""Loads the model that a job's inputs hold between them."""

import torch

from apodotiko import limits
from apodotiko.transport.tensors import BASE_KEY
from apodotiko_client.job import Fetch
from apodotiko_client.model.checksums import checksum
from apodotiko_client.model.model_files import read_metadata
from apodotiko_client.model.weights import Tensors, Weights, load_into


class StoredModel:
    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._frozen_prints: list[object] | None = None
        self._base_prints: list[object] | None = None
        self._first_local: Tensors = {}

    def load(self, inputs: list[str], fetch: Fetch, model: str, controls: Tensors | None) -> Tensors:
        """The input `model`, with the local layers as they began. Frozen tensors are loaded once, if they stay so.

        Gives the float32 master weights of the parameters that are in half precision.
        """
        weights = self._weights
        if "frozen" in inputs and self._frozen_prints != _prints(weights.frozen()):
            with fetch("frozen", limits.OBJECT_BYTES) as path:
                load_into(weights.frozen() | weights.local(), path, "the frozen part of the model")
            self._frozen_prints = _prints(weights.frozen())
            self._first_local = {name: tensor.detach().clone() for name, tensor in weights.local().items()}
        self.reset_local_layers()
        with fetch(model, limits.OBJECT_BYTES) as path:
            if (prints := _prints(weights.base())) != self._base_prints:
                weights.require_base(read_metadata(path, "the round's model").get(BASE_KEY), "the training's model")
                self._base_prints = prints
            return load_into(weights.shared() | (controls or {}), path, "the round's model")

    def reset_local_layers(self) -> None:
        if local := self._first_local and self._weights.local():
            with torch.no_grad():
                for name, tensor in local.items():
                    tensor.copy_(self._first_local[name])


def _prints(tensors: Tensors) -> list[object]:
    return list(map(checksum, tensors.values()))
