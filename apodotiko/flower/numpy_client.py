"""Runs a Flower `NumPyClient` unchanged."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from flwr.client import NumPyClient
from numpy.typing import NDArray
from torch import nn

from apodotiko.errors import InputError
from apodotiko.flower.records import HeldArrays, copy_reply
from apodotiko.task import Client, SelfTrainingTask


class FlowerTask(SelfTrainingTask):
    """Runs a Flower `NumPyClient` unchanged.

    Write `client`. The model's tensors are the client's arrays, which are named 00000, 00001 and so on.
    """

    def client(self, client: Client) -> NumPyClient:
        """Returns the Flower client. It is called for every invocation, as Flower calls `client_fn`."""
        raise InputError(f"{type(self).__name__} must define client(client)")

    def initial_arrays(self) -> list[NDArray[Any]]:
        """Returns the first model, which by default comes from the first client's `get_parameters`.

        Override it if making a client needs that client's data.
        """
        return list(self._client(Client(0, 1, self.data_dir)).get_parameters({}))

    def model(self) -> nn.Module:
        return HeldArrays({f"{place:05}": torch.tensor(np.array(it)) for place, it in enumerate(self.initial_arrays())})

    def arrays(self, model: nn.Module) -> list[NDArray[Any]]:
        """Returns the model's arrays in Flower's order."""
        return [tensor.cpu().numpy().copy() for _, tensor in sorted(model.state_dict().items())]

    def fit(self, model: nn.Module, client: Client, options: dict[str, Any]) -> tuple[int, Mapping[str, Any]]:
        arrays, samples, metrics = self._client(client).fit(self.arrays(model), self._config(options))
        tensors = dict(sorted(model.state_dict().items()))
        if [np.shape(array) for array in arrays] != [tuple(tensor.shape) for tensor in tensors.values()]:
            raise InputError("the Flower client's fit gave arrays of other shapes than its get_parameters")
        for (name, tensor), array in zip(tensors.items(), arrays, strict=True):
            copy_reply(name, tensor, torch.tensor(np.array(array)))
        return int(samples), _numbers(metrics)

    def evaluate(self, model: nn.Module, client: Client, options: dict[str, Any]) -> tuple[int, Mapping[str, Any]]:
        config = self._config(options | {"round": options["round"] - 1})  # The round that made this model.
        loss, samples, metrics = self._client(client).evaluate(self.arrays(model), config)
        return int(samples), _numbers(metrics) | {"loss": loss}

    def _client(self, client: Client) -> NumPyClient:
        made = self.client(client)
        return getattr(made, "numpy_client", made)  # The result of `to_client()` keeps the original there.

    def _config(self, options: dict[str, Any]) -> dict[str, Any]:
        return options | {"server_round": options["round"], "local_epochs": options["epochs"]} | self.config


def _numbers(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Flower's metrics may also be text."""
    return {name: value for name, value in metrics.items() if isinstance(value, Real | torch.Tensor)}
