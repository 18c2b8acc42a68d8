"""Only a model that is pure chance gets `adaptive`'s large first steps."""

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import apodotiko
from apodotiko.tasks.benchmarks.digits import Digits
from apodotiko_client.first_model.building import random_layers
from apodotiko_client.model.weights import Weights
from apodotiko_tools.report.run import load_run
from tests.support.resources import training

pytestmark = pytest.mark.usefixtures("warm_starts")


def network():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 16), nn.LayerNorm(16), nn.Linear(16, 16), nn.Linear(16, 10))


def with_pretrained_body():
    model = network()
    model[1].weight.data = torch.arange(16.0 * 64).view(16, 64)
    return model


def with_frozen_body():
    model = network()
    model[1].requires_grad_(False)
    return model


def with_zero_head():
    model = network()
    nn.init.zeros_(model[-1].weight)
    return model


def with_own_seed():
    torch.manual_seed(7)
    return network()


def lazy():
    return nn.Sequential(nn.Flatten(), nn.LazyLinear(16), nn.Linear(16, 10))


def layers_of(task):
    task.seed = 1
    torch.manual_seed(1)
    model = task.initial_model()
    model(torch.zeros(2, 64))
    return random_layers(task, model, Weights(model))


@pytest.mark.parametrize(
    ("build", "layers"),
    [
        (network, 3),
        (lazy, 2),
        (with_pretrained_body, 0),
        (with_frozen_body, 0),
        (with_zero_head, 0),
        (with_own_seed, 0),
    ],
)
def test_a_model_is_from_scratch_only_if_another_seed_changes_every_matrix(build, layers):
    assert layers_of(type("Own", (Digits,), {"model": lambda self: build()})()) == layers


def test_a_task_with_a_first_model_of_its_own_is_not_from_scratch():
    assert layers_of(type("Own", (Digits,), {"initial_model": lambda self: network()})()) == 0


def simulated(out, **spec):
    usual = {"strategy": {"name": "adaptive"}, "stop": {"targetAccuracy": 0.9, "maxRounds": 15}}
    apodotiko.simulate(training(**usual | spec), out, workers=1, quiet=True)
    return load_run(out).checkpoint.state


def test_from_scratch_the_local_rate_hardly_matters(tmp_path):
    state = simulated(tmp_path, localTraining={"learningRate": 1e-6})
    assert (state.preparing.traits.random_layers, state.reason) == (2, "TargetReached")


def test_a_warm_start_keeps_the_small_steps(tmp_path):
    save_file(Digits().model().state_dict(), start := tmp_path / "start.safetensors")
    state = simulated(tmp_path / "out", initialModel=str(start), stop={"maxRounds": 1})
    assert (state.preparing.traits.random_layers, state.rounds) == (0, 1)
