"""Local training, through the client function and real files."""

import copy
import sys

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torch.utils.data import TensorDataset

from apodotiko import Task
from apodotiko.resources.learning import LocalTraining
from apodotiko.transport.function import Execution
from apodotiko.transport.tensors import CONTROL_PREFIX
from apodotiko_client.agent.function import ClientFunction
from apodotiko_client.hardware.container import thread_count
from apodotiko_client.training.optimizers import stepper
from tests.support.requests import request_of

CONTROL = CONTROL_PREFIX + "weight"


class Line(Task):
    """One weight w and one sample, with the loss (w - 3)^2 / 2, so the gradient is w - 3."""

    reads = 0

    def model(self):
        return nn.Linear(1, 1, bias=False)

    def train_data(self, client):
        self.reads += 1
        return TensorDataset(torch.ones(1, 1), torch.full((1, 1), 3.0))

    def loss(self, output, target):
        return ((output - target) ** 2).mean() / 2


def fit(folder, model, control=None, function=None, **options):
    """Two steps at the rate 0.5."""
    out = folder / f"update-{len(list(folder.iterdir()))}"
    for name, tensors in (("model", model), ("control", control or {})):
        save_file({key: torch.tensor([[float(value)]]) for key, value in tensors.items()}, folder / name)
    uri = lambda name: (folder / name).as_uri()  # noqa: E731
    reads, writes = (
        {"model": uri("model"), "control": control and uri("control")},
        {"update": out.as_uri(), "control": uri("new")},
    )
    local = LocalTraining(epochs=2, optimizer="sgd", learningRate=0.5)
    request = request_of("fit", local=local, reads=reads, writes=writes, **options)
    reply = (function or ClientFunction(folder, True, lambda _: Line())).run(Execution(request))
    assert not reply.refusal, reply.message
    return reply, {name: it.item() for name, it in load_file(out).items()}


def test_plain_descent_and_its_report(tmp_path):
    reply, update = fit(tmp_path, {"weight": 1})
    assert update == {"weight": 2.5}
    assert (reply.result.samples, reply.result.trained_samples, reply.result.loss) == (1, 2, (2 + 0.5) / 2)
    assert reply.result.duration_seconds > 0
    assert fit(tmp_path, {"weight": 1}, encoding="deltas")[1] == {"weight": 1.5}
    assert fit(tmp_path, {"weight": 1}, max_samples=1)[1] == {"weight": 2}


def test_fedprox_pulls_towards_the_rounds_model(tmp_path):
    # 1 - 0.5 * (-2 + 0) = 2, then 2 - 0.5 * (-1 + 0.5 * (2 - 1)).
    assert fit(tmp_path, {"weight": 1}, proximal_mu=0.5)[1] == {"weight": 2.25}


def test_scaffold_corrects_the_drift_and_updates_its_variate_by_the_second_option(tmp_path):
    # c - c_i = 1, so 1 - 0.5 * (-2 + 1) = 1.5, then 1.5 - 0.5 * (-1.5 + 1) = 1.75.
    _, update = fit(tmp_path, {"weight": 1, CONTROL: 3}, {CONTROL: 2}, control_variates=True)
    new_control = 2 - 3 + (1 - 1.75) / (2 * 0.5)
    assert update == {"weight": 1.75, CONTROL: new_control - 2}
    assert load_file(tmp_path / "new")[CONTROL].item() == new_control


def test_a_fit_leaves_its_callers_arithmetic_as_it_was(tmp_path):
    fit(tmp_path, {"weight": 1})
    assert sys.float_info.min / 2 > 0


def test_a_warm_function_keeps_its_data(tmp_path):
    task = Line()
    function = ClientFunction(tmp_path, True, lambda _: task)
    assert [fit(tmp_path, {"weight": 1}, function=function)[0].cold for _ in range(2)] == [True, False]
    assert task.reads == 1


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({"optimizer": "adam", "weightDecay": 0.1}, lambda it: torch.optim.Adam(it, 0.01, weight_decay=0.1)),
        ({"optimizer": "adamw", "weightDecay": 0.1}, lambda it: torch.optim.AdamW(it, 0.01, weight_decay=0.1)),
        (
            {"optimizer": "sgd", "momentum": 0.9, "weightDecay": 0.1},
            lambda it: torch.optim.SGD(it, 0.01, 0.9, weight_decay=0.1),
        ),
    ],
)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_the_optimisers_are_torchs(options, theirs, layout):
    torch.manual_seed(1)
    ours = nn.Conv2d(3, 4, 2).to(memory_format=layout)
    reference, images = copy.deepcopy(ours), torch.randn(5, 3, 4, 4)
    steps = (
        stepper(list(ours.parameters()), LocalTraining(learningRate=0.01, **options)),
        theirs(reference.parameters()).step,
    )
    for model, step in zip((ours, reference), steps, strict=True):
        for number in range(5):
            model.zero_grad()
            model(images).square().mean().backward()
            if number == 2:
                model.bias.grad = None  # From here on, the two tensors have taken different numbers of steps.
            step()
    torch.testing.assert_close(ours.state_dict(), reference.state_dict())


@pytest.mark.parametrize(
    ("files", "variable", "threads"),
    [
        ({"cpu.max": "max 100000"}, None, 16),
        ({"cpu.max": "250000 100000"}, None, 2),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, None, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, "0.5", 1),
    ],
)
def test_threads_stay_within_the_cpu_limit(tmp_path, monkeypatch, files, variable, threads):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setenv("APODOTIKO_CPU", variable or "64")
    (tmp_path / "cpu").mkdir()
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    assert thread_count(tmp_path) == threads


@pytest.mark.parametrize(
    "forward", [lambda _, b, a: a + b, lambda _, **it: it["a"] + it["b"], lambda _, batch: batch["a"] + batch["b"]]
)
def test_a_dictionary_batch_reaches_any_style_of_forward(forward):
    model = type("Model", (nn.Module,), {"forward": forward})()
    assert Task().predict(model, {"a": 1, "b": 2, "labels": 7}) == (3, 7)


def test_a_caller_that_asks_for_noise_gets_no_exact_value_even_by_asking_for_whole_weights(tmp_path):
    privacy = {"noise": "client", "noiseMultiplier": 2, "clipNorm": 9}
    with pytest.raises(AssertionError, match="noise needs changes"):
        fit(tmp_path, {"weight": 1}, privacy=privacy)
    assert fit(tmp_path, {"weight": 1}, encoding="deltas", privacy=privacy)[1] != {"weight": 1.5}


@pytest.mark.parametrize(("encoding", "sent"), [("bfloat16", 1.5), ("int8", 127)])
def test_a_change_is_rounded_as_the_request_says(tmp_path, encoding, sent):
    assert fit(tmp_path, {"weight": 1}, encoding=encoding)[1] == {"weight": sent}
