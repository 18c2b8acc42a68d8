"""What a site's trainer is given: a seed that the coordinator does not know, and the policy's columns."""

import random

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from apodotiko.task import SelfTrainingTask
from apodotiko_client import runner
from apodotiko_client.warm.seeding import seed_everything
from tests.support.hostile import CONFIG, MARKER, site

pytestmark = pytest.mark.usefixtures("near_trainers")


class Noisy(SelfTrainingTask):
    """Adds noise of its own, as Flower's LocalDpMod does."""

    def model(self):
        self.generators = np.random.default_rng(self.seed), torch.Generator().manual_seed(self.seed)
        return nn.Linear(5, 1, bias=False)

    def fit(self, model, client, options):
        own = self.generators[0].normal(), torch.randn((), generator=self.generators[1])
        model.weight.data += torch.tensor([np.random.normal(), random.gauss(), torch.randn(()), *own])
        return 50, {}


def test_noise_that_a_task_draws_does_not_follow_from_the_coordinators_seeds(tmp_path, store, monkeypatch):
    monkeypatch.setattr(runner, "new_task", lambda name, config: Noisy(config))
    store.objects["/models/model"] = safetensors.torch.save({"weight": torch.zeros(1, 5)})
    with site(tmp_path, store) as agent:
        for _ in range(2):
            assert store.ask_approved(agent, task="troubled", seed=1, shuffle_seed=1234).refusal is None
    one, other = (safetensors.torch.load(body)["weight"] for _, body in store.uploads)
    assert (one != other).all()


def test_all_of_a_long_seed_counts_since_32_bits_could_be_tried():
    def draws(seed):
        seed_everything(seed)
        return np.array([np.random.random(), random.random(), torch.rand(()).item()])

    assert (draws(2**62 + 7) == draws(2**62 + 7)).all()
    assert (draws(2**62 + 7) != draws(2**62 + 2**32 + 7)).all()


def test_a_column_that_was_renamed_is_not_read(tmp_path, store):
    with site(tmp_path, store) as agent:
        (table,) = (tmp_path / "data").glob("*.csv")
        rows = [f"{MARKER}-{row % 3},{30 + row},ulm,{'no' if row % 2 else 'yes'},none" for row in range(60)]
        table.write_text("\n".join(["Full name,age,city,outcome,note", *rows]))
        assert store.ask_approved(agent, "survey", config=CONFIG | {"categorical": ["age"]}).refusal is None
    assert not any(it in store.all_that_left() for it in (MARKER.encode(), b"full name"))


def test_a_task_that_derives_from_a_table_reads_nothing_without_a_list_of_columns(tmp_path, store):
    with site(tmp_path, store, tasks=[{"name": "telltale-table"}]) as agent:
        assert store.ask_approved(agent, "survey", task="telltale-table").refusal == "fatal"
    assert "is not among the columns" in (tmp_path / "site" / "errors.log").read_text()


def test_a_fit_runs_only_under_the_algorithm_that_the_request_names(tmp_path, store):
    with site(tmp_path, store) as agent:
        assert store.ask_approved(agent, algorithm="regression").refusal == "fatal"
        assert not store.uploads and store.ask_approved(agent).refusal is None
    assert "algorithm is not regression" in (tmp_path / "site" / "errors.log").read_text()
