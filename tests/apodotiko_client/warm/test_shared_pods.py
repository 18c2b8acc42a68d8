"""One pod serves the clients of a pool in turn, and the evaluator too. Each gets what a pod of its own would give."""

import copy
import io
import itertools
import random
import resource
import weakref
from array import array
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

import apodotiko
from apodotiko.secure.masked import Terms
from apodotiko.secure.seeds import public_text
from apodotiko.secure.signing import derived_key
from apodotiko.transport.transfer import Transfer
from apodotiko_client.agent import function
from apodotiko_client.agent.function import ClientFunction
from apodotiko_client.hardware import container
from tests.support.bench import Bench

MIB = 2**20
TURNS = (0, 1, 2, 1, 0, 0, 2)


@pytest.fixture(autouse=True)
def pods_with_a_folder_for_their_store(monkeypatch):
    monkeypatch.setenv("APODOTIKO_CPU", "1")
    monkeypatch.setattr(function, "Transfer", lambda ca, files: Transfer(ca, True))


class Pods(Bench):
    def new_function(self):
        return ClientFunction(self.folder, make_task=lambda _: copy.deepcopy(self.task))


def rows_of(client):
    index = client.index if client else 3
    dice = torch.Generator().manual_seed(index)
    return torch.randn(8, 4, generator=dice) + index, torch.randint(2, (8,), generator=dice)


class Plain(apodotiko.Task):
    def model(self):
        return nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(0.2), nn.Linear(3, 2))

    def train_data(self, client):
        return TensorDataset(*rows_of(client))

    def test_data(self, client):
        return TensorDataset(*rows_of(client))


class Remembering(Plain):
    """`remember` stores a number and tells of all that it has stored, which moves every output."""

    def train_data(self, client):
        self.offset = self.remember(client.index + 1)
        return super().train_data(client)

    def predict(self, model, batch):
        kept = getattr(self, "offset", 0) + self.remember(1 + int(batch[1].sum()))
        return model(batch[0]) * (1 + kept / 100), batch[1]


class InAttributes(Remembering):
    def __init__(self):
        self.seen, self.sums = [], {"all": np.zeros(1)}

    def remember(self, number):
        self.seen.append(number)
        self.sums["all"] += number
        return len(self.seen) + self.sums["all"][0]


@dataclass(slots=True)
class Tally:
    total: int = 0

    def add(self, number):
        self.total += number
        return self.total


class InSlots(Remembering):
    def __init__(self):
        self.tally = Tally()

    def remember(self, number):
        return self.tally.add(number)


class InAClosure(Remembering):
    def model(self):
        total, seen = 0, []

        def remember(number):
            nonlocal total
            total += number
            seen.append(number)
            return total + len(seen)

        self.remember = remember
        return super().model()


class BehindAMethod(Remembering):
    def model(self):
        self.remember = partial(Tally().add)
        return super().model()


class InBuffers(Remembering):
    def __init__(self):
        self.bytes, self.numbers = bytearray(), array("d", [0])

    def remember(self, number):
        self.bytes.append(number)
        self.numbers[0] += number
        return sum(self.bytes) + self.numbers[0]


class InAFrame(Remembering):
    def __init__(self):
        self.frame = pd.DataFrame({"total": [0.0, 0.0]})

    def remember(self, number):
        self.frame.loc[1, "total"] += number
        return self.frame["total"].sum()


class InGenerators(Remembering):
    def __init__(self):
        self.dice = np.random.default_rng(0), random.Random(0)

    def remember(self, number):
        return sum(it.random() for it in (*self.dice, np.random, random)) + torch.rand(()).item()


class Drifting(Dataset):
    """Counts its reads, and spoils its rows."""

    def __init__(self, client):
        (self.inputs, self.labels), self.reads = rows_of(client), 0

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, row):
        self.reads += 1
        return self.inputs[row].mul_(1.1) + self.reads / 50, self.labels[row]


class InTheDataSet(Plain):
    def train_data(self, client):
        return Drifting(client)

    def test_data(self, client):
        return DataLoader(Drifting(client), 4)

    validation_data = train_data


class InFrozenTensors(Plain):
    def model(self):
        model = super().model()
        model[0].requires_grad_(False)
        return model

    def predict(self, model, batch):
        model[0].bias.data += batch[0].mean()
        return super().predict(model, batch)


class Personal(Plain):
    def local_layers(self, model):
        return [model[1]]

    def initial_client_state(self):
        return {"seen": torch.zeros(())}

    def predict(self, model, batch):
        self.client_state["seen"] += batch[1].sum()
        return model(batch[0]) * (1 + self.client_state["seen"] / 100), batch[1]


class ByItsFolder(Plain):
    def train_data(self, client):
        assert client.has_own_data
        inputs, labels = rows_of(None)
        return TensorDataset(inputs * float((client.data_dir / "scale").read_text()), labels)


class OwnPods(Pods):
    """Every invocation finds a new pod."""

    def ask(self, action, index, reads, writes=None, **fields):
        return super().ask(action, index, reads, writes, self.new_function(), **fields)


def everything_from(bench):
    """All that a run's invocations write and say."""
    for name, scale in {"c0": "2", "c1": "3", "": "4"}.items():
        (bench.folder / name).mkdir(exist_ok=True)
        (bench.folder / name / "scale").write_text(scale)
    said = []
    for turn, index in enumerate(TURNS):
        bench.fit(index, shuffle_seed=turn, model_round=turn // 3)
        said += [bench.fitted, bench.evaluate(index), bench.ask("count", 2 - index, bench.inputs(2 - index))]
        said += [bench.evaluate()] if bench.traits.has_central_test else []
    bench.publish()
    written = {it.name: it.read_bytes() for it in bench.folder.iterdir() if it.is_file()}
    return written, [it.model_dump(exclude={"duration_seconds"}) for it in said]


@pytest.mark.parametrize("task", [*Remembering.__subclasses__(), InTheDataSet, InFrozenTensors, Personal, ByItsFolder])
def test_a_shared_pod_writes_and_says_what_a_new_pod_for_each_invocation_would(tmp_path, task):
    assert everything_from(Pods(tmp_path / "shared", task())) == everything_from(OwnPods(tmp_path / "own", task()))


def test_a_shared_pod_uses_each_clients_own_control_variate(tmp_path):
    def controls_from(bench):
        bench.ask("initialize", None, {}, {"model": bench.uri("first")}, control_variates=True)
        newest = {}
        for turn, index in enumerate(TURNS):
            reads = {"model": bench.uri("first"), "control": newest.get(index)}
            newest[index] = bench.uri(f"c{turn}.control")
            bench.ask(
                "fit",
                index,
                reads,
                {"update": bench.uri(f"u{turn}"), "control": newest[index]},
                control_variates=True,
                encoding="deltas",
            )
        return {it.name: it.read_bytes() for it in bench.folder.iterdir()}

    assert controls_from(Pods(tmp_path / "shared", Plain())) == controls_from(OwnPods(tmp_path / "own", Plain()))


def test_a_shared_pod_signs_each_clients_mask_with_that_clients_key(tmp_path, monkeypatch):
    keys, bench = [], Pods(tmp_path, Plain())
    monkeypatch.setenv("APODOTIKO_SIGNING_SECRET", "s" * 32)
    monkeypatch.setattr(function, "masked_product", lambda product, _, member: keys.append(member.key) or product)
    monkeypatch.setattr(function, "objects_of", lambda product, request: {})
    for index in TURNS:
        bench.ask("fit", index, bench.inputs(index), masking=Terms("key", 3, 10, 8.0), encoding="deltas")
    assert list(map(public_text, keys)) == [public_text(derived_key(b"s" * 32, f"c{index}")) for index in TURNS]


class Holding(Dataset):
    def __init__(self, load):
        self.load = load

    def __len__(self):
        return 4

    def __getitem__(self, row):
        return torch.ones(4) * row, row % 2


def held_by_a_pod(folder, load, turns, kind=Holding):
    """How many data sets were made, and those that are still in memory."""
    alive, made = weakref.WeakSet(), itertools.count()

    class Loading(Plain):
        def train_data(self, client):
            next(made)
            alive.add(data := kind(load()))
            return data

    bench = Pods(folder, Loading())
    for index in turns:
        bench.fit(index)
    return next(made), list(alive)


def test_a_pod_makes_small_data_sets_only_once(tmp_path):
    assert held_by_a_pod(tmp_path, partial(torch.zeros, 1000), TURNS)[0] == 3


@pytest.mark.parametrize(
    "load",
    [
        lambda: torch.zeros(10 * MIB),
        lambda: torch.zeros(10 * MIB)[:1],
        lambda: np.zeros(5 * MIB)[:1],
        lambda: [bytes(4200) for _ in range(10_000)],
        lambda: [(torch.zeros(5200), 1) for _ in range(2_000)],
        lambda: "x" * 40 * MIB,
    ],
)
def test_a_pod_keeps_other_clients_data_only_in_a_small_share_of_its_memory(tmp_path, monkeypatch, load):
    monkeypatch.setattr(container, "memory_limit", lambda: 32 * 64 * MIB)
    monkeypatch.setattr(resource, "getrusage", lambda _: SimpleNamespace(ru_maxrss=2**19))
    assert len(held_by_a_pod(tmp_path, load, range(5))[1]) == 2


def test_a_pod_that_has_come_near_its_limit_keeps_one_data_set(tmp_path, monkeypatch):
    monkeypatch.setattr(container, "memory_limit", lambda: 2048 * MIB)
    monkeypatch.setattr(resource, "getrusage", lambda _: SimpleNamespace(ru_maxrss=2040 * 1024))
    assert len(held_by_a_pod(tmp_path, partial(torch.zeros, MIB // 4), range(5))[1]) == 1


@pytest.mark.parametrize("load", [io.BytesIO, lambda: pd.DataFrame({"a": [1]}), lambda: np.array(["a"], object)])
def test_a_pod_keeps_no_other_clients_data_that_it_cannot_measure(tmp_path, load):
    assert len(held_by_a_pod(tmp_path, load, range(5))[1]) == 1


def test_a_kept_data_set_loses_the_cache_that_it_filled(tmp_path):
    class Caching(Holding):
        def __getitem__(self, row):
            return self.load.setdefault(row, super().__getitem__(row))

    _, alive = held_by_a_pod(tmp_path, dict, range(3), Caching)
    assert sorted(len(it.load) for it in alive) == [0, 0, 4]


@pytest.mark.parametrize("name", ["memory.max", "memory/memory.limit_in_bytes"])
def test_the_memory_limit_is_the_containers_or_else_the_machines(tmp_path, name):
    (tmp_path / "memory").mkdir()
    (tmp_path / name).write_text("max\n")
    assert container.memory_limit(tmp_path) == psutil.virtual_memory().total
    (tmp_path / name).write_text(f"{64 * MIB}\n")
    assert container.memory_limit(tmp_path) == 64 * MIB
