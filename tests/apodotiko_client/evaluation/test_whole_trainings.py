"""What is reported of a model is true of it, on all clients' test sets together."""

import pytest
import torch
from safetensors.torch import load_file, save_file
from sklearn.metrics import f1_score
from torch import nn
from torch.utils.data import TensorDataset

import apodotiko
from apodotiko import limits
from apodotiko.store.folder import FolderStore
from tests.support.bench import Bench
from tests.support.promise import assert_promise_kept

pytestmark = pytest.mark.usefixtures("warm_starts")


def screening_task():
    """Made here, so that it reaches a worker by value."""

    class F1(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("counts", torch.zeros(4))

        def update(self, output, target):
            self.counts += torch.bincount(2 * target + output.argmax(1), minlength=4)

        def compute(self):
            return 2 * self.counts[3] / (self.counts[1:].sum() + self.counts[3])

    class Screening(apodotiko.Task):
        def model(self):
            return nn.Sequential(nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 2))

        def rows(self, site):
            dice = torch.Generator().manual_seed(site)
            sick = (torch.rand(100, generator=dice) < 0.2 * site).long()
            return torch.randn(100, 4, generator=dice) + sick[:, None], sick

        def train_data(self, client):
            return TensorDataset(*self.rows(client.index))

        def test_data(self, client):
            return self.train_data(client) if client else None

        def metric_objects(self):
            return {"f1": F1()}

    return Screening()


def test_the_reported_f1_is_that_of_all_sites_rows_together(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MERGED_TALLIES", 2)
    task, spec = screening_task(), {"clientPools": [{"name": "site", "count": 5}], "stop": {"maxRounds": 3}}
    spec["localTraining"] = {"learningRate": 0.05}
    summary = apodotiko.run(spec, tmp_path, task=task, workers=1, quiet=True)
    model = task.model()
    model.load_state_dict(load_file(tmp_path / "model.safetensors"))
    features, sick = map(torch.cat, zip(*map(task.rows, range(5)), strict=True))
    assert summary["metrics"]["f1"] == pytest.approx(f1_score(sick, model(features).argmax(1)))
    assert_promise_kept(FolderStore(tmp_path / "store"))


def test_a_start_from_a_stored_model_has_the_frozen_part_that_was_stored_beside_it(tmp_path):
    models = tmp_path / "earlier" / "store" / "models"
    models.mkdir(parents=True)
    for id, value in (1, 5.0), (2, 7.0):  # The first try at a first model had failed.
        save_file(
            {"0.weight": torch.full((4, 4), value), "0.bias": torch.zeros(4)}, models / f"{id}-frozen.safetensors"
        )
    save_file({"1.weight": torch.zeros(2, 4), "1.bias": torch.zeros(2)}, models / "9.safetensors")
    spec = {"clientPools": [{"name": "site", "count": 1}], "stop": {"maxRounds": 1}}
    spec["initialModel"] = str(models / "9.safetensors")
    apodotiko.run(spec, tmp_path / "out", task=screening_task(), workers=1, quiet=True)
    assert (load_file(tmp_path / "out" / "model.safetensors")["0.weight"] == 7).all()


def test_a_start_without_its_frozen_part_gets_the_pretrained_one_and_a_warning(tmp_path):
    class Pretrained(type(screening_task())):
        def initial_model(self):
            model = self.model()
            model[0].weight.fill_(7)
            model[0].bias.fill_(1)
            return model

        def test_data(self, client):
            return None

    save_file({"1.weight": torch.zeros(2, 4), "1.bias": torch.zeros(2)}, tmp_path / "head")
    bench = Bench(tmp_path / "store", Pretrained(), start=tmp_path / "head")
    assert (bench.tensors("frozen")["0.weight"] == 7).all() and not bench.tensors("model")["1.weight"].any()
    assert bench.traits.parameters == 10 and "lacks 2 tensors" in bench.warnings[0]
