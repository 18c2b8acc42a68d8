"""The loss with which a fit opens, and when a site lets it leave."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from apodotiko import Task
from apodotiko.actions.action import Product
from apodotiko.actions.fit import FitResult
from apodotiko.actions.opening import Opening
from apodotiko.actions.site_rules import SiteRules
from tests.support.bench import Bench
from tests.support.requests import request_of


class Threes(Task):
    """One weight, which starts at 0 and should be 3."""

    def model(self):
        model = nn.Linear(1, 1, bias=False)
        nn.init.zeros_(model.weight)
        return model

    def train_data(self, client):
        return TensorDataset(torch.ones(400, 1), torch.full((400, 1), 3.0))

    def loss(self, output, target):
        return nn.functional.mse_loss(output, target)


def test_it_is_the_shared_models_loss_however_soon_the_client_fits_its_rows(tmp_path):
    bench = Bench(tmp_path, Threes(), batchSize=40, epochs=5)
    bench.fit()
    assert bench.fitted.opening == Opening(9.0, 40)
    assert bench.fitted.loss < 1


@pytest.mark.parametrize(
    ("least_count", "trained", "leaves"), [(10, 300, True), (10, 32, True), (10, 33, False), (50, 300, False)]
)
def test_it_leaves_a_site_only_with_enough_rows_on_both_sides(least_count, trained, leaves):
    request, site = request_of("fit"), SiteRules(least_count, 10, lambda _, it: it)
    told = FitResult(samples=trained, trained_samples=trained, loss=0.4, opening=Opening(1.0, 32))
    released = request.action.release(Product(told, {"update": None}), request, site)
    assert (released.result.opening is not None) == leaves
