"""What a NumPyClient is told, and what becomes of its arrays."""

import numpy as np
import pytest
import torch
from flwr.client import NumPyClient
from torch import nn

from apodotiko import FlowerTask
from apodotiko.flower.statistics import running_statistics
from apodotiko.resources.learning import Privacy
from tests.support.bench import Bench


def task_of(arrays, change=lambda array: array + 1):
    class Changing(NumPyClient):
        def get_parameters(self, config):
            return arrays

        def fit(self, parameters, config):
            return list(map(change, parameters)), 5, {}

        def evaluate(self, parameters, config):
            return float(config["server_round"]), 5, {}

    return type("Wrapped", (FlowerTask,), {"client": lambda self, client: Changing()})()


def arrays_in(*layers):
    return [it.numpy() for it in nn.Sequential(*layers).state_dict().values()]


def test_an_evaluation_is_told_the_round_that_made_the_model(tmp_path):
    assert Bench(tmp_path, task_of([np.zeros(1)])).evaluate(0, model_round=7).metrics["loss"] == 7


def test_fractions_are_not_cut_to_fit_a_first_model_of_whole_numbers(tmp_path):
    bench = Bench(tmp_path, task_of([np.zeros(1), np.array([0, 0])], lambda array: array + 0.5))
    with pytest.raises(AssertionError, match="'00001' as float64, which the first model's int64 cannot hold"):
        bench.fit()


def test_statistics_travel_whole_where_parameters_travel_as_changes(tmp_path):
    update = Bench(tmp_path, task_of(arrays_in(nn.BatchNorm1d(1)))).fit(encoding="deltas")
    assert [it.item() for _, it in sorted(update.items())] == [1, 1, 1, 2, 1]


def test_a_run_that_began_with_statistics_as_parameters_still_gets_their_changes(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("apodotiko.flower.records.running_statistics", lambda tensors: set())
        bench = Bench(tmp_path, task_of(arrays_in(nn.BatchNorm1d(1))))
    assert bench.fit(encoding="deltas", function=bench.new_function())["00003"].item() == 1


def test_privacy_refuses_statistics_in_a_list(tmp_path):
    with pytest.raises(AssertionError, match="running statistics would leave unprotected"):
        Bench(tmp_path, task_of(arrays_in(nn.BatchNorm1d(2))), privacy=Privacy(clipNorm=1, noiseMultiplier=1))


def without_counts(arrays):
    return [it for it in arrays if it.ndim]


@pytest.mark.parametrize(
    ("arrays", "places"),
    [
        (arrays_in(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 4)), {4, 5}),
        (arrays_in(nn.Linear(3, 4), nn.BatchNorm1d(4, affine=False)), {2, 3}),
        (without_counts(arrays_in(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.LayerNorm(4))), {4, 5}),
        ([np.ones((3, 2)), *np.array([[0.9, 1.2], [0.1, -0.3], [-2, 4], [0.5, 7]]), np.ones((2, 2))], {3, 4}),
        (arrays_in(nn.Linear(3, 4), nn.LayerNorm(4), nn.Linear(4, 4)), set()),
        (arrays_in(nn.TransformerEncoderLayer(4, 1, 4), nn.LSTM(4, 1), nn.GroupNorm(1, 4)), set()),
    ],
    ids=["torch", "not affine", "no counts", "trained in Keras", "LayerNorm", "transformer"],
)
def test_statistics_are_found_in_a_list_by_their_places(arrays, places):
    tensors = {str(place): torch.tensor(array) for place, array in enumerate(arrays)}
    assert set(map(int, running_statistics(tensors))) == places


def test_other_frameworks_statistics_are_found_by_their_names():
    statistics = {"norm/moving_mean", "norm/moving_variance:0", "batch_stats.norm.var"}
    assert running_statistics(dict.fromkeys([*statistics, "norm/gamma", "fc_mean"], torch.ones(2))) == statistics
