"""A fit is what the task's algorithm computes."""

import pytest
from torch import nn

from apodotiko import Task
from apodotiko.actions.action import Product
from apodotiko.actions.fit import FitResult
from apodotiko.algorithms.gradient_descent.algorithm import GradientDescent
from apodotiko.algorithms.registry import ALGORITHMS
from apodotiko_client.model.weights import arrays_of
from tests.support.bench import Bench


class Doubling(GradientDescent):
    waits_for_all = True

    def compute(self, workplace):
        return Product(FitResult(samples=1), {"update": arrays_of({"weight": 2 * workplace.loaded_model().weight})})


class Doubled(Task):
    registered_algorithm = "doubling"

    def model(self):
        return nn.Linear(1, 1, bias=False)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setitem(ALGORITHMS, "doubling", Doubling())
    return Bench(tmp_path, Doubled())


def test_the_first_model_names_the_algorithm_and_a_fit_computes_by_it(bench):
    assert (bench.traits.algorithm, bench.traits.waits_for_all) == ("doubling", True)
    assert bench.fit()["weight"] == 2 * bench.tensors("model")["weight"]


def test_an_algorithm_that_waits_for_all_is_refused_with_control_variates(bench):
    with pytest.raises(AssertionError, match="an algorithm that waits for all"):
        bench.ask("initialize", None, {}, control_variates=True)
