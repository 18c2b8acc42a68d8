"""A frozen base moves once or never, and half precision loses no small change."""

import copy
import os
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file
from torch import nn
from torch.utils.data import TensorDataset

import apodotiko
from apodotiko import Task
from apodotiko.algorithms.plan import FoldPlan
from apodotiko.errors import InputError
from apodotiko.reductions.interface import Part
from apodotiko.resources.client import ClientSpec
from apodotiko.resources.loader import Plan
from apodotiko.resources.training import FederatedTraining
from apodotiko.transport.function import Execution
from apodotiko_aggregator.fold import run_fold
from apodotiko_client.agent.frozen_files import FrozenFiles
from apodotiko_client.agent.function import ClientFunction
from apodotiko_client.model.weights import arrays_of
from apodotiko_tools.authoring import preflight
from tests.support.bench import Bench
from tests.support.requests import request_of
from tests.support.resources import training
from tests.support.servers import http_server


class Drifting(Task):
    """Every step lowers the one weight by the learning rate."""

    def model(self):
        model = nn.Linear(1, 1, bias=False).to(self.config["type"])
        nn.init.ones_(model.weight)
        return model

    def train_data(self, client):
        return TensorDataset(torch.ones(4, 1), torch.ones(4))

    def train_step(self, model, batch):
        return model.weight.sum()


def fold(folder, update, encoding):
    uri = [(folder / name).as_uri() for name in (update, "model", "next", f"outcome-of-{update}")]
    outcome = run_fold(FoldPlan([Part(1, uri[0], 1)], *uri[1:], encoding=encoding), files=True)
    assert not outcome.error and not outcome.rejected
    (folder / "next").replace(folder / "model")


@pytest.mark.parametrize("encoding", ["weights", "deltas", "bfloat16"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_changes_below_half_precisions_step_add_up_over_the_rounds(tmp_path, dtype, encoding):
    assert torch.tensor(1 - 2**-13, dtype=dtype) == 1
    bench = Bench(tmp_path, Drifting({"type": dtype}), learningRate=2**-13)
    for round in range(1, 33):
        bench.fit(encoding=encoding)
        fold(tmp_path, f"update-{round}", encoding)
    assert bench.tensors("model")["weight"].item() == 1 - 2**-8
    published = load_file(bench.publish())["weight"]
    assert (published.dtype, published.item()) == (dtype, 1 - 2**-8)


def test_a_run_that_was_stored_with_half_precision_models_goes_on(tmp_path):
    def save(name, value):
        with (tmp_path / name).open("wb") as file:
            arrays_of({"weight": torch.full((1, 1), value, dtype=torch.bfloat16)}).write(file)

    bench = Bench(tmp_path, Drifting({"type": torch.bfloat16}), learningRate=0.25)
    save("model", 2.0)
    update = bench.fit()["weight"]
    assert (update.dtype, update.item()) == (torch.bfloat16, 1.75)
    fold(tmp_path, "update-1", "weights")
    assert bench.tensors("model")["weight"].item() == 1.75


@pytest.mark.parametrize(
    ("inputs", "travels", "published"), [(1024, "2.00 MiB", "1.00 MiB"), (2, "4.0 KiB", "2.0 KiB")]
)
def test_check_says_that_more_travels_than_is_published_in_half_precision(tmp_path, inputs, travels, published):
    class Wide(Drifting):
        def model(self):
            return nn.Linear(inputs, 512, bias=False).bfloat16()

    state = SimpleNamespace(preparing=Bench(tmp_path, Wide()).first)
    plan = Plan(FederatedTraining.model_validate(training()), {"c": ClientSpec()})
    finding = next(preflight._of_the_sizes(plan, SimpleNamespace(checkpoint=SimpleNamespace(state=state))))
    assert finding.message == f"{travels} travel each round; the published model has {published}"


class Adapted(Task):
    def model(self):
        base = nn.Linear(4, 4).requires_grad_(False)
        nn.init.constant_(base.weight, self.config.get("base", 0.25))
        nn.init.zeros_(base.bias)
        return nn.Sequential(base, nn.Linear(4, 2))

    def train_data(self, client):
        return TensorDataset(torch.randn(8, 4), torch.arange(8) % 2)

    test_data = train_data


class WithOwnBase(Adapted):
    loads_own_base = True


def test_a_frozen_base_is_downloaded_once_for_fits_evaluations_and_new_warm_tasks(tmp_path):
    Bench(tmp_path, Adapted())

    def answer(request, body):
        return (
            200,
            {},
            (tmp_path / request.path[1:].partition("?")[0]).read_bytes() if request.command == "GET" else b"",
        )

    function = ClientFunction(tmp_path, make_task=lambda _: Adapted())
    with http_server(answer) as server:
        for number, (action, seed) in enumerate([("fit", 0), ("evaluate", 0), ("fit", 1), ("fit", 2), ("fit", 0)]):
            links = {it: f"{server.url}/{it}?signed={number}" for it in ("model", "frozen", "update")}
            writes = {"update": links.pop("update")}
            reply = function.run(Execution(request_of(action, seed=seed, reads=links, writes=writes)))
            assert reply.result.samples == 8, reply.message
    assert [path for _, path in server.seen if "frozen" in path] == ["/frozen?signed=0"]


def test_a_base_that_the_task_loads_is_never_stored_and_must_be_the_same_everywhere(tmp_path):
    bench = Bench(tmp_path, WithOwnBase())
    assert not bench.first.has_frozen and not (tmp_path / "frozen").exists()
    published = bench.publish()
    assert bench.fit().keys() == load_file(published).keys() == {"1.weight", "1.bias"}
    _, model = apodotiko.load(published, task=WithOwnBase())
    assert torch.equal(model[1].weight, bench.tensors("model")["1.weight"]) and model[0].weight.unique() == 0.25
    with pytest.raises(InputError, match="the frozen parameters here are not those of"):
        apodotiko.load(published, task=WithOwnBase({"base": 0.5}))
    with pytest.raises(InputError, match="use the task that sets loads_own_base"):
        apodotiko.load(published, task=Adapted())
    other = ClientFunction(tmp_path, True, lambda _: copy.deepcopy(WithOwnBase({"base": 0.5})))
    with pytest.raises(AssertionError, match="the frozen parameters here are not those of the training's model"):
        bench.fit(function=other)


def test_a_client_whose_task_does_not_load_the_base_refuses_a_training_that_stored_none(tmp_path):
    bench = Bench(tmp_path, WithOwnBase())
    outdated = ClientFunction(tmp_path, True, lambda _: Adapted({"base": 0.5}))
    with pytest.raises(AssertionError, match="lacks its frozen parameters; use the task that sets loads_own_base"):
        bench.fit(function=outdated)


def test_a_frozen_file_that_is_evicted_as_it_is_asked_for_is_downloaded_again(tmp_path, monkeypatch):
    files = FrozenFiles(tmp_path / "frozen")
    request = request_of("fit", reads={"frozen": "https://store/frozen"})
    with files.fetched(request, lambda file: file.write(b"base")) as path:
        utime = os.utime

    def evicted_first(*args, **options):
        monkeypatch.setattr(os, "utime", utime)
        path.unlink()
        utime(*args, **options)

    monkeypatch.setattr(os, "utime", evicted_first)
    with files.fetched(request, lambda file: file.write(b"base")) as path:
        assert path.read_bytes() == b"base"
