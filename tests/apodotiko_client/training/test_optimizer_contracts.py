"""A task's own optimiser, and BatchNorm, each against the plain loop that its library documents."""

import pytest
import torch
from opacus import GradSampleModule
from opacus.optimizers import DPOptimizer
from torch import nn
from torch.nn.functional import cross_entropy
from torch.testing import assert_close
from torch.utils.data import BatchSampler, DataLoader, TensorDataset

import apodotiko
from apodotiko.resources.learning import LocalTraining
from tests.support.bench import Bench

DICE = torch.Generator().manual_seed(3)
INPUTS, LABELS = torch.randn(12, 3, generator=DICE), torch.randint(2, (12,), generator=DICE)
BATCHES = DataLoader(TensorDataset(INPUTS, LABELS), 4)
FIVES = BatchSampler(range(12), 5, drop_last=False)


def task_of(optimizer=lambda tensors: None, model=lambda: nn.Linear(3, 2), batches=BATCHES, **methods):
    methods |= {"model": lambda self: model(), "train_data": lambda self, client: batches}
    methods["optimizer"] = lambda self, model, learning_rate: optimizer(model.parameters())
    return type("Own", (apodotiko.Task,), methods)()


def by_hand(bench, mu=0.0, batches=BATCHES):
    model = bench.task.model()
    model.load_state_dict(bench.tensors("model"))
    start = [it.detach().clone() for it in model.parameters()]
    optimizer = bench.task.optimizer(model, 0.1) or torch.optim.SGD(model.parameters(), 0.1)
    for inputs, labels in batches:

        def closure(inputs=inputs, labels=labels):
            optimizer.zero_grad()
            pull = sum((it - first).square().sum() for it, first in zip(model.parameters(), start, strict=True))
            (loss := cross_entropy(model(inputs), labels) + mu / 2 * pull).backward()
            return loss

        optimizer.step(closure)
    return model.state_dict()


def private(clip):
    def optimizer(tensors):
        return DPOptimizer(torch.optim.SGD(tensors, 0.1), noise_multiplier=0, max_grad_norm=clip, expected_batch_size=4)

    return task_of(optimizer, lambda: GradSampleModule(nn.Linear(3, 2)))


@pytest.mark.filterwarnings("ignore:Full backward hook")
def test_opacus_clips_each_samples_gradient(tmp_path):
    bench = Bench(tmp_path, private(0.2))
    assert_close(bench.fit(), by_hand(bench))


@pytest.mark.filterwarnings("ignore:Full backward hook")
@pytest.mark.parametrize(("local", "mu"), [({}, 2.0), ({"maxGradientNorm": 0.05}, 0), ({"batchesPerStep": 3}, 0)])
def test_opacus_loses_no_correction_clipping_or_accumulation(tmp_path, local, mu):
    unclipped = Bench(tmp_path / "opacus", private(1e6), **local).fit(proximal_mu=mu)
    plain = Bench(tmp_path / "plain", task_of(), **local).fit(proximal_mu=mu)
    assert_close({name.removeprefix("_module."): it for name, it in unclipped.items()}, plain)


@pytest.mark.parametrize("mu", [0.0, 0.5])
def test_lbfgs_gets_a_closure_that_includes_the_pull_of_fedprox(tmp_path, mu):
    task = task_of(lambda it: torch.optim.LBFGS(it, max_iter=3, line_search_fn="strong_wolfe"))
    bench = Bench(tmp_path, task, optimizer=None, learningRate=None)
    assert_close(bench.fit(proximal_mu=mu), by_hand(bench, mu), rtol=1e-3, atol=1e-4)


def test_an_optimiser_that_only_asserts_its_closure_gets_one(tmp_path):
    class Insisting(torch.optim.SGD):
        def step(self, closure=None):
            assert closure, "this optimiser requires a closure"
            return super().step(closure)

    bench = Bench(tmp_path, task_of(lambda it: Insisting(it, 0.1)))
    assert_close(bench.fit(), by_hand(bench))


def test_an_optimiser_with_modes_trains_in_one_and_gives_its_weights_in_the_other(tmp_path):
    class Shifting(torch.optim.SGD):
        def train(self):
            self.param_groups[0]["params"][1].data += 1

        def eval(self):
            self.param_groups[0]["params"][1].data *= 10

    bench = Bench(tmp_path, task_of(lambda it: Shifting(it, 0)), learningRate=None)
    assert_close(bench.fit()["bias"], 10 * (bench.tensors("model")["bias"] + 1))


def test_the_rate_momentum_and_decay_that_the_file_names_reach_a_tasks_own_optimiser(tmp_path):
    local = {"learningRate": 0.3, "learningRateDecay": 0.5, "momentum": 0.5, "weightDecay": 0.2}
    own = Bench(tmp_path / "own", task_of(lambda it: torch.optim.SGD(it, 7, momentum=0.9)), **local)
    assert_close(own.fit(model_round=1), Bench(tmp_path / "ours", task_of(), **local).fit(model_round=1))


def test_a_task_that_works_out_its_rate_from_the_files_keeps_it(tmp_path):
    class Scheduling(type(task_of())):
        def optimizer(self, model, learning_rate):
            return torch.optim.SGD([{"params": [it], "lr": learning_rate / 4} for it in model.parameters()])

    bench = Bench(tmp_path, Scheduling())
    assert_close(bench.fit(), by_hand(bench))


@pytest.mark.parametrize("batches", [DataLoader(BATCHES.dataset, 5), DataLoader(BATCHES.dataset, batch_sampler=FIVES)])
def test_a_loader_takes_the_files_batch_size_and_else_keeps_its_own(tmp_path, batches):
    bench = Bench(tmp_path, task_of(batches=batches))
    assert_close(bench.fit(), by_hand(bench))
    del bench.local["batchSize"]
    assert_close(bench.fit(), by_hand(bench, batches=batches))


@pytest.mark.parametrize(
    ("task", "local", "problem"),
    [
        (task_of(torch.optim.Adam), {}, "optimizer: is sgd, .* gives Adam; leave out"),
        (task_of(torch.optim.AdamW), {"optimizer": "adam"}, "optimizer: is adam, .* gives AdamW; leave out"),
        (task_of(torch.optim.LBFGS), {"optimizer": None, "weightDecay": 1}, "weightDecay: .* no such setting"),
        (task_of(batches=DataLoader(BATCHES.dataset, batch_sampler=list(FIVES))), {}, "batchSize: is 4, .* one of 5"),
        (task_of(batches=DataLoader(list(BATCHES), None)), {"batchSize": 6}, "batchSize: is 6, .* one of 4"),
    ],
)
def test_a_field_that_cannot_be_followed_stops_the_fit(tmp_path, task, local, problem):
    bench = Bench(tmp_path, task, **local)
    with pytest.raises(AssertionError, match=problem):
        bench.fit()
    assert bench.reply.refusal == "fatal"


def test_the_defaults_that_an_earlier_release_wrote_into_a_resource_ask_nothing_of_a_task(tmp_path):
    bench = Bench(tmp_path, task_of(lambda it: torch.optim.SGD(it, 0.3, momentum=0.9)))
    assert_close(bench.fit(local=LocalTraining().filled()), by_hand(bench))


def test_batch_norm_normalises_one_image_as_plain_torch_does(tmp_path):
    images = DataLoader(TensorDataset(9 + torch.randn(3, 2, 4, 4, generator=DICE), torch.ones(3, 4, 4).long()))
    bench = Bench(tmp_path, task_of(model=lambda: nn.BatchNorm2d(2), batches=images), batchSize=None)
    assert_close(bench.fit(), by_hand(bench, batches=images))


def test_only_a_batch_norm_that_gets_a_single_value_uses_its_running_statistics(tmp_path):
    def model():
        return nn.Sequential(nn.BatchNorm2d(2), nn.AdaptiveAvgPool2d(1), nn.BatchNorm2d(2), nn.Flatten())

    images = DataLoader(TensorDataset(torch.randn(3, 2, 4, 4, generator=DICE), LABELS[:3]), 2)
    update = Bench(tmp_path, task_of(model=model, batches=images), batchSize=None).fit()
    assert (update["0.num_batches_tracked"], update["2.num_batches_tracked"]) == (2, 1)
