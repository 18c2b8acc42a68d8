"""Flower's Message API: a whole project, and what a ClientApp is sent and may answer."""

import importlib
import os
import shutil

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.supercore import telemetry
from safetensors.torch import load_file

import apodotiko
from apodotiko import Client, FlowerAppTask
from apodotiko.errors import InputError
from apodotiko.flower.records import numbers
from tests.support import command
from tests.support.bench import Bench
from tests.support.manual import blocks
from tests.support.processes import ROOT
from tests.support.projects import install_plugin

pytestmark = pytest.mark.usefixtures("warm_starts")

FIRST = {"b.weight": np.zeros((2, 3), np.float16), "count": np.array(7), "a": np.zeros(1), "mask": np.array([True])}


def record(arrays):
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def reply(message, arrays=None, count=1, **metrics):
    records = {"figures": MetricRecord(metrics | ({} if count is None else {"num-examples": count}))}
    return Message(RecordDict(records | ({} if arrays is None else {"own": arrays})), reply_to=message)


class Given(FlowerAppTask):
    def __init__(self, train, config=None):
        super().__init__(config)
        self.client_state, self._app = {}, ClientApp()
        self._app.train()(train)

    def app(self):
        return self._app

    def initial_arrays(self):
        return record(FIRST)

    def train_config(self, server_round):
        return {"lr": 1 / server_round}


def fit(task, tmp_path):
    model = task.model()
    return model, task.fit(model, Client(2, 5, tmp_path), {"round": 4, "proximal_mu": 0.5})


def test_a_flower_project_trains_with_its_own_files_unchanged(tmp_path, monkeypatch):
    project = shutil.copytree(ROOT / "examples" / "flower" / "app", tmp_path / "app")
    before = {path: path.read_bytes() for path in project.rglob("*") if path.is_file()}
    assert "note:" not in command.apodotiko("init", "--from-flower", project).stdout
    install_plugin(project / "apodotiko-task", tmp_path / "plugin", monkeypatch)
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path / 'plugin'}:{project}")
    monkeypatch.syspath_prepend(project)
    summary = apodotiko.run(project / "apodotiko-task" / "training.yaml", tmp_path / "out", workers=1, quiet=True)
    assert (summary["rounds"], summary["failures"]) == (5, 0) and summary["metrics"]["accuracy"] > 0.85
    assert all(path.read_bytes() == content for path, content in before.items())

    from digits_app.learning import network, partition

    net = network(32).eval()
    net.load_state_dict(load_file(tmp_path / "out" / "model.safetensors"))
    parts = [partition(index, 10) for index in range(10)]
    right = torch.cat([net(images).argmax(dim=1) == labels for _, images, _, labels in parts])
    assert right.double().mean().item() == pytest.approx(summary["metrics"]["accuracy"])
    task, model = apodotiko.load(tmp_path / "out" / "model.safetensors")
    assert list(task.arrays(model)) == list(net.state_dict())
    exec(blocks("python", "flower.md")[0], names := {})
    assert list(names["Digits"](task.config).initial_arrays()) == list(net.state_dict())


def test_state_lasts_for_each_client_alone_mods_run_and_replies_weigh_by_their_examples(tmp_path):
    class Counting(FlowerAppTask):
        """Client i adds i + 1 to its own total in each fit, and answers with that, on i + 1 examples."""

        def initial_arrays(self):
            return ArrayRecord([np.zeros(1)])

        def app(self):
            def doubling(message, context, call_next):
                answer = call_next(message, context)
                answer.content["arrays"] = ArrayRecord([2 * answer.content["arrays"]["0"].numpy()])
                return answer

            app = ClientApp()

            @app.train(mods=[doubling])
            def train(message, context):
                step = context.node_config["partition-id"] + 1
                total = context.state["kept"]["0"].numpy() if "kept" in context.state else np.zeros(1)
                context.state["kept"] = ArrayRecord([total + step])
                records = {"arrays": ArrayRecord([total + step]), "metrics": MetricRecord({"num-examples": step})}
                return Message(RecordDict(records), reply_to=message)

            return app

    spec = {"clientPools": [{"name": "c", "count": 2}], "strategy": {"name": "fedavg"}, "stop": {"maxRounds": 3}}
    apodotiko.run(spec, tmp_path, task=Counting(), workers=1, quiet=True)
    assert load_file(tmp_path / "model.safetensors")["0"].item() == pytest.approx(2 * (1 * 3 + 2 * 6) / 3)


def test_a_message_and_its_context_are_as_flower_makes_them(tmp_path):
    seen = []

    def look(message, context):
        seen.append((message, context))
        context.state["notes"] = ConfigRecord({"raw": b"\x00", "words": ["a"]})
        context.state["scores"] = MetricRecord({"best": [0.5]})
        return reply(message, ArrayRecord([np.ones((2, 3)), np.array(9), np.ones(1), np.array([False])]), 12.0)

    task = Given(look, {"epochs": 2, "net": {"width": 8}})
    task.app().evaluate()(look)
    model, (samples, _) = fit(task, tmp_path)
    task.evaluate(model, Client(2, 5, tmp_path), {"round": 5})
    (message, context), (later, later_context) = seen
    assert dict(message.content["config"]) == {"server-round": 4, "lr": 0.25, "proximal-mu": 0.5}
    assert dict(later.content["config"]) == {"server-round": 4} and samples == 12
    assert context.node_config == {"partition-id": 2, "num-partitions": 5, "data-path": str(tmp_path)}
    assert context.run_config == {"epochs": 2, "net.width": 8}
    assert later_context.state is not context.state and later_context.state == context.state
    for sent in (message, later):
        forms = [(name, array.dtype, tuple(array.shape)) for name, array in sent.content["arrays"].items()]
        assert forms == [(name, str(array.dtype), array.shape) for name, array in FIRST.items()]
    assert later.content["arrays"]["count"].numpy() == 9


def test_an_evaluation_may_rely_on_an_earlier_fit_and_is_told_that_its_own_state_is_dropped(tmp_path):
    def train(message, context):
        context.state["seen"] = MetricRecord({"means": [0.5]})
        return reply(message, record(FIRST))

    def evaluate(message, context):
        context.state["seen"]["means"].append(0.7)
        return reply(message, accuracy=context.state["seen"]["means"][0])

    task = Given(train)
    task.app().evaluate()(evaluate)
    bench = Bench(tmp_path, task)
    start = bench.evaluate(0)
    assert (start.samples, bench.reply.warnings) == (
        0,
        ["a client could not evaluate the starting model: KeyError: 'seen'"],
    )
    with pytest.raises(AssertionError, match="KeyError: 'seen'"):
        bench.evaluate(0, model_round=1)
    bench.fit()
    with pytest.warns(UserWarning, match="context.state is dropped"):
        assert bench.evaluate(0, model_round=1).metrics == {"accuracy": 0.5}


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (lambda message: None, "gave a NoneType, not a Message"),
        (lambda message: reply(message), "must hold one ArrayRecord, and holds 0"),
        (lambda message: reply(message, record(FIRST), None), "needs the metric num-examples"),
        (lambda message: reply(message, record(FIRST), 0.5), "as a whole number, and has 0.5"),
        (lambda message: reply(message, record({"a": [1.0]})), "lacks 'b.weight'"),
        (lambda message: reply(message, record(FIRST | {"z": [1]})), "has the unknown array 'z'"),
        (lambda message: reply(message, record(FIRST | {"a": 1.0})), r"'a' in the shape \[\], and was sent \[1\]"),
        (lambda message: reply(message, record(FIRST | {"a": ["text"]})), "cannot be averaged"),
        (lambda message: Message(Error(3, "no scanner"), reply_to=message), "the error 3: no scanner"),
    ],
)
def test_a_reply_that_cannot_be_folded_is_named(tmp_path, answer, said):
    with pytest.raises((InputError, RuntimeError), match=said):
        fit(Given(lambda message, context: answer(message)), tmp_path)


def test_an_app_with_a_client_fn_is_sent_to_the_other_task(tmp_path):
    task = Given(print)
    task.app = lambda: ClientApp(client_fn=lambda context: None)
    with pytest.raises(InputError, match=r"apodotiko\.FlowerTask"):
        fit(task, tmp_path)


def test_running_statistics_are_buffers_and_count_as_batch_normalisation():
    task = Given(print)
    task.initial_arrays = lambda: ArrayRecord(torch.nn.BatchNorm1d(2).state_dict())
    assert [name for name, _ in task.model().named_parameters()] == ["weight", "bias"]
    assert task.model().track_running_stats and not Given(print).model().track_running_stats


def test_metrics_keep_their_names_and_a_lone_loss_or_accuracy_gets_the_usual_one_too():
    given = {"eval_loss": 2.0, "val_acc": 0.5, "top5_acc": 0.9, "gloss": 1}
    assert numbers(given | {"recall": [0.1, 0.2]}) == given | {"loss": 2.0, "recall.0": 0.1, "recall.1": 0.2}
    assert numbers({"loss": 1.0, "val_loss": 2.0})["loss"] == 1.0
    assert len(numbers({"long": [0.0] * 100, "accuracy": 1.0})) == 101


def test_telemetry_is_off_although_flower_was_imported_first(monkeypatch):
    monkeypatch.setenv("FLWR_TELEMETRY_ENABLED", "1")
    monkeypatch.setattr(telemetry, "FLWR_TELEMETRY_ENABLED", "1")
    importlib.reload(importlib.import_module("apodotiko.flower"))
    assert telemetry.FLWR_TELEMETRY_ENABLED == os.environ["FLWR_TELEMETRY_ENABLED"] == "0"
