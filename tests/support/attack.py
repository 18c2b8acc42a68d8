"""Clients that train as usual, but send their change flipped and ten times as large."""

import torch
from torch.utils.data import TensorDataset

import apodotiko
from apodotiko.tasks.benchmarks.digits import Digits
from tests.support.resources import training


def _attacked(share):
    # Defined in a function, so that it reaches the worker by value.
    class Attacked(Digits):
        def train_data(self, client):
            images, labels = super().train_data(client).tensors
            return TensorDataset(images, labels, torch.full_like(labels, client.index < share * client.count))

        def train_step(self, model, batch):
            from apodotiko_client.training import descent

            honest = vars(descent).get("honest", descent._parameters_to_send)

            def flipped(*arguments):
                return {name: -10 * change for name, change in honest(*arguments).items()}

            descent.honest, descent._parameters_to_send = honest, flipped if batch[2][0] else honest
            return super().train_step(model, batch[:2])

    return Attacked()


def best_accuracy(out, hostile_share, **fields):
    """Hostile clients need updates to travel as changes."""
    spec = training(clients=10, strategy={"name": "fedavg"}, stop={"maxRounds": 25}, **fields)
    return apodotiko.simulate(spec, out, task=_attacked(hostile_share), workers=1, quiet=True)["metrics"]["accuracy"]
