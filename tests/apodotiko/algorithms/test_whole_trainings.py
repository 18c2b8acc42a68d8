"""A new algorithm is one module and one registration. The engine, the workers and the masks need no change for it."""

import numpy as np
import pytest
import torch
from least_squares import LeastSquares  # noqa: F401
from safetensors.numpy import load_file
from torch import nn
from torch.utils.data import TensorDataset

import apodotiko
from tests.support.resources import training

pytestmark = pytest.mark.usefixtures("warm_starts")

INPUTS, TARGETS = np.split(np.random.default_rng(0).normal(size=(100, 4)), [3], axis=1)
EDGES = [0, 2, 10, 40, 100]


def regression(inputs=INPUTS, targets=TARGETS, edges=EDGES):
    class Regression(apodotiko.Task):
        registered_algorithm = "least-squares"

        def model(self):
            import least_squares  # noqa: F401  # Which registers it in a worker.

            return nn.Linear(3, 1, dtype=torch.float64)

        def train_data(self, client):
            rows = slice(*edges[client.index : client.index + 2])
            return TensorDataset(torch.tensor(inputs[rows]), torch.tensor(targets[rows]))

        def test_data(self, client):
            return TensorDataset(torch.tensor(inputs), torch.tensor(targets))

        def loss(self, output, target):
            return nn.functional.mse_loss(output, target)

    return Regression()


@pytest.mark.parametrize(
    ("verb", "spec"), [(apodotiko.run, {"secureAggregation": {}}), (apodotiko.simulate, {"updateEncoding": "int8"})]
)
def test_an_exact_sum_gives_the_answer_of_the_pooled_rows(tmp_path, verb, spec):
    resource = training(clients=4, clientsPerRound=3, concurrencyRatio=0.3, stop={"maxRounds": 1}, **spec)
    verb(resource, tmp_path, task=regression(), workers=1, quiet=True)
    model = load_file(tmp_path / "model.safetensors")
    pooled = np.linalg.lstsq(np.column_stack([INPUTS, np.ones(100)]), TARGETS)[0].ravel()
    assert [*model["weight"][0], *model["bias"]] == pytest.approx(pooled, abs=1e-8)
