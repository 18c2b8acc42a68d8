"""One seed gives one result, whatever a function did before, and a client keeps only what it is meant to keep."""

import random
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset, random_split

import apodotiko
from apodotiko_client.causes import FailureError
from apodotiko_client.warm import kept_data
from apodotiko_client.warm.seeding import Turn
from tests.support.bench import Bench


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    monkeypatch.setenv("APODOTIKO_CPU", "1")


def rows_of(index):
    dice = torch.Generator().manual_seed(index)
    return torch.randn(12, 4, generator=dice) + 5 * index, (torch.arange(12) < 2 + 3 * index).long()


def same(first, second):
    assert_close(first, second, rtol=0, atol=0)


class Plain(apodotiko.Task):
    def model(self):
        return nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Linear(3, 2))

    def train_data(self, client):
        return TensorDataset(*rows_of(client.index))

    def test_data(self, client):
        return TensorDataset(*rows_of(client.index if client else 0))


def draw():
    return torch.rand(()).item() + np.random.rand() + random.random()


def test_a_random_split_falls_alike_for_every_part_and_client_and_follows_the_seed(tmp_path):
    cuts = []

    class Split(Plain):
        def train_data(self, client):
            cuts.append((self.seed, tuple(random_split(range(50), [40, 10])[1].indices), draw()))
            return TensorDataset(*rows_of(0))

        test_data = train_data

    bench = Bench(tmp_path, Split())
    bench.fit(0, shuffle_seed=1), bench.fit(1, shuffle_seed=2), bench.evaluate(2), bench.evaluate()
    assert len(cuts) >= 5 and len(set(cuts)) == 1
    bench.fit(0, seed=1)
    assert cuts[-1][1] != cuts[0][1] and cuts[-1][2] != cuts[0][2]


def test_a_fit_and_an_evaluation_side_by_side_draw_what_each_would_alone(tmp_path):
    calls = []

    class Noisy(Plain):
        def predict(self, model, batch):
            calls.append(model.training)
            time.sleep(0.02)
            return model(batch[0] + draw()), batch[1]

        def test_data(self, client):
            return TensorDataset(*(it.repeat_interleave(8, 0) for it in rows_of(0)))

    bench = Bench(tmp_path, Noisy(), batchSize=2, epochs=2)
    update, metrics = bench.fit(), bench.evaluate().metrics
    calls.clear()
    with ThreadPoolExecutor(2) as threads:
        fit, evaluation = threads.submit(bench.fit), threads.submit(bench.evaluate, function=bench.new_function())
    same(fit.result(), update)
    assert evaluation.result().metrics == metrics
    assert calls not in (sorted(calls), sorted(calls, reverse=True)), "one waited for the other's end"
    assert not torch.equal(bench.fit(shuffle_seed=1)["0.weight"], update["0.weight"])


def test_work_that_waits_for_its_turn_can_be_cancelled():
    (cancelled := threading.Event()).set()
    with Turn(threading.Event()), pytest.raises(FailureError, match="cancelled"), Turn(cancelled):
        pass
    with Turn(cancelled):
        assert len(Turn._line) == 1


class Hoarder(Plain):
    """Keeps something in every place that it can, and each of them moves the loss."""

    def __init__(self, large=False):
        super().__init__()
        self.scaler, self.seen, self.counts, self.dice = StandardScaler(), [], np.zeros(2), np.random.default_rng(0)
        self.table = torch.zeros(2**21 + 1 if large else 3)

    def model(self):
        model = super().model()
        model.register_buffer("drift", torch.zeros(()), persistent=False)
        model[0].teacher, model.steps = nn.Linear(1, 1).requires_grad_(False), 0
        model[0].register_forward_hook(lambda layer, inputs, output: self.seen.append(output.mean().item()))
        return model

    def train_data(self, client):
        inputs, labels = rows_of(client.index)
        self.counts += labels.bincount().numpy()
        self.weights = torch.tensor(6 / self.counts).float()
        return TensorDataset(torch.tensor(self.scaler.partial_fit(inputs.numpy()).transform(inputs.numpy())), labels)

    def test_data(self, client):
        inputs, labels = rows_of(client.index if client else 0)
        return client and TensorDataset(torch.tensor(self.scaler.transform(inputs.numpy())), labels)

    def loss(self, output, target):
        return nn.functional.cross_entropy(output, target, self.weights)

    def train_step(self, model, batch):
        model.steps += 1
        model.drift += 0.1
        model[0].teacher.bias.data += 0.1
        self.table[1] += 0.1
        kept = len(self.seen) + model.steps + model.drift + model[0].teacher.bias[0]
        kept = kept + self.table[1] + self.dice.random()
        loss = kept * super().train_step(model, batch)
        model[2].requires_grad_(model.steps < 3)
        return loss


@pytest.mark.parametrize("large", [False, True])
def test_a_warm_worker_gives_every_client_what_a_new_pod_would(tmp_path, large):
    bench = Bench(tmp_path, Hoarder(large), learningRate=0.01)
    for index in (0, 1, 0, 0):
        same(bench.fit(index), bench.fit(index, function=bench.new_function()))
        assert bench.evaluate(index).metrics == bench.evaluate(index, function=bench.new_function()).metrics


def test_a_worker_keeps_the_data_of_only_a_few_of_its_clients(tmp_path, monkeypatch):
    alive = weakref.WeakSet()

    class Loads(Plain):
        def train_data(self, client):
            self.everything = torch.zeros(2**18)
            alive.add(self.everything)
            return super().train_data(client)

    bench = Bench(tmp_path, Loads())
    for index in range(40):
        bench.ask("count", index, bench.inputs(index))
    assert len(alive) == 16
    monkeypatch.setattr(kept_data, "_MOST_BYTES", 5 * 2**20)  # Each takes 1 MiB, and as much for its snapshot.
    bench.ask("count", 40, bench.inputs(40))
    assert len(alive) == 3


class Personal(Plain):
    def local_layers(self, model):
        return [model[1], "2.bias"]


@pytest.mark.parametrize("options", [{}, {"proximal_mu": 0.1}])
def test_local_layers_are_trained_kept_and_evaluated_but_never_sent(tmp_path, options):
    bench = Bench(tmp_path, task := Personal())
    assert bench.traits.keeps_client_state and not bench.traits.has_central_test
    first, untrained = bench.tensors("frozen"), bench.evaluate(2).metrics
    for index in (0, 1, 0):
        assert bench.fit(index, **options).keys() == {"0.weight", "0.bias", "2.weight"}
    kept = [bench.tensors(bench.states[index]) for index in (0, 1)]
    assert [it["1.num_batches_tracked"] for it in kept] == [6, 3]
    assert not any(torch.equal(kept[0][name], first[name]) for name in first)
    assert bench.evaluate(2).metrics == untrained

    loss = bench.evaluate(1).metrics["loss"]
    shared = apodotiko.load(published := bench.publish(), task=task)[1].state_dict()
    same({name: shared[name] for name in first}, first)
    model = apodotiko.load(published, task=task, client_state=tmp_path / bench.states[1])[1]
    inputs, labels = rows_of(1)
    assert loss == pytest.approx(nn.functional.cross_entropy(model(inputs), labels).item())


def test_local_batch_norm_goes_with_privacy_and_lazy_layers(tmp_path):
    class FedBn(Plain):
        def model(self):
            return nn.Sequential(nn.LazyLinear(2), nn.LazyBatchNorm1d())

        def local_layers(self, model):
            return [layer for layer in model.modules() if isinstance(layer, nn.BatchNorm1d)]

    bench = Bench(tmp_path, FedBn(), privacy={"clipNorm": 1, "noiseMultiplier": 1})
    assert bench.fit(encoding="deltas").keys() == {"0.weight", "0.bias"}
    assert bench.tensors(bench.states[0])["1.num_batches_tracked"] == 3


@pytest.mark.parametrize(
    ("layers", "message"), [(["3"], "names '3', which has no tensor"), ([nn.Linear(1, 1)], "no part of the model")]
)
def test_a_local_layer_must_exist(tmp_path, layers, message):
    with pytest.raises(AssertionError, match=message):
        Bench(tmp_path, type("Wrong", (Plain,), {"local_layers": lambda self, model: layers})())


class Remembers(Plain):
    def initial_client_state(self):
        return {"steps": 0} | self.config

    def optimizer(self, model, learning_rate):
        adam = torch.optim.Adam(model.parameters(), learning_rate)
        if "adam" in self.client_state:
            adam.load_state_dict(self.client_state["adam"])
        self.client_state["adam"] = adam
        return adam

    def predict(self, model, batch):
        self.client_state["steps"] += 1
        return model(batch[0] * (torch.nan if self.current_round == 9 else 1)), batch[1]


def test_client_state_lasts_through_new_processes_but_not_through_an_evaluation_or_a_rejected_fit(tmp_path):
    odd = {
        (1, "a"): [None, True, float("inf"), 2**70, "é", b"", b"\0\1"],
        "n": np.float32(2),
        "a": np.eye(2, dtype="u2"),
    }
    bench = Bench(tmp_path, task := Remembers(odd), optimizer="adam")
    for index in (0, 1, 0):
        bench.fit(index, function=bench.new_function())
        bench.evaluate(index)
    bench.fit(0, model_round=8)
    for index, steps in ((0, 6), (1, 3)):
        state = apodotiko.load(bench.publish(), task=task, client_state=tmp_path / bench.states[index])[0].client_state
        assert state["steps"] == state["adam"]["state"][0]["step"] == steps
        assert repr({key: state[key] for key in odd}) == repr(odd)
    with pytest.raises(AssertionError, match=r"client_state\['tools'\]\[0\] is a set"):
        Bench(tmp_path / "bad", Remembers({"tools": [{1}]}), optimizer="adam").fit()
