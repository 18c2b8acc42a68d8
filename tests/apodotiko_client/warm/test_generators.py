"""A task's own generators never repeat themselves, and keep their secret or their seed."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

import apodotiko
from tests.support.bench import Bench

FITS = [(0, 0, 11), (1, 0, 12), (0, 0, 13), (0, 1, 14)]
"""Client, round and seed."""
KINDS = {
    "torch": lambda seed: (lambda it: lambda: torch.rand((), generator=it).item())(torch.Generator().manual_seed(seed)),
    "numpy": lambda seed: np.random.default_rng(seed).random,
    "legacy numpy": lambda seed: np.random.RandomState(seed).rand,
    "random": lambda seed: random.Random(seed).random,
}
IN_A_MODULE = np.random.default_rng()


class Noisy(Dataset):
    def __init__(self, draw):
        self.draw = draw

    def __len__(self):
        return 1

    def __getitem__(self, row):
        return torch.tensor([self.draw()]), 0


class InTheData(apodotiko.Task):
    """The update is minus the draw."""

    def __init__(self, make):
        self.make = make

    def model(self):
        model = nn.Linear(1, 1, bias=False)
        nn.init.zeros_(model.weight)
        return model

    def train_data(self, client):
        return DataLoader(Noisy(self.make()))

    def train_step(self, model, batch):
        return model(batch[0]).sum()


class InTheTask(InTheData):
    def model(self):
        self.draw = self.make()
        return super().model()

    def train_step(self, model, batch):
        return model(torch.tensor([self.draw()])).sum()


def draws(folder, task, is_warm=True):
    bench = Bench(folder, task)
    function = lambda: None if is_warm else bench.new_function()  # noqa: E731
    fits = (bench.fit(index, model_round=done, shuffle_seed=seed, function=function()) for index, done, seed in FITS)
    return [it["weight"].item() for it in fits]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("holder", [InTheTask, InTheData])
def test_each_fit_draws_anew_by_the_generators_own_seed(tmp_path, kind, holder):
    def made_with(seed):
        return holder(lambda: KINDS[kind](seed))

    first = draws(tmp_path / "warm", made_with(1))
    assert len(set(first)) == len(FITS)
    assert draws(tmp_path / "cold", made_with(1), is_warm=False) == first
    assert set(draws(tmp_path / "other", made_with(2))).isdisjoint(first)


def test_workers_that_start_from_one_state_of_a_modules_generator_draw_different_numbers(tmp_path):
    bench, state = Bench(tmp_path, InTheData(lambda: lambda: IN_A_MODULE.random())), IN_A_MODULE.bit_generator.state
    first = bench.fit(0, shuffle_seed=1)["weight"]
    IN_A_MODULE.bit_generator.state = state
    assert bench.fit(1, shuffle_seed=2, function=bench.new_function())["weight"] != first


def test_a_generator_without_a_state_is_left_alone(tmp_path):
    assert len(set(draws(tmp_path, InTheData(lambda: random.SystemRandom().random)))) == len(FITS)
