"""A wrapper's prefix never matters, and a tensor is never rounded in silence."""

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import apodotiko
from apodotiko import Task
from apodotiko.algorithms.plan import Step
from apodotiko.errors import InputError
from apodotiko.transport.tensors import BASE_KEY, BUFFERS_KEY
from apodotiko_client.agent.function import ClientFunction
from apodotiko_client.model.weights import Weights, _digest, arrays_of, header_of
from tests.support.rounds_by_hand import RoundsByHand


class Wrapper(nn.Module):
    """Names its tensors as `torch.compile` or DataParallel does, and needs no compiler."""

    def __init__(self, inner, name="_orig_mod"):
        super().__init__()
        self.add_module(name, inner)

    def forward(self, inputs):
        return next(self.children())(inputs)


class Plain(Task):
    def model(self):
        return nn.Sequential(nn.Linear(2, 2).requires_grad_(False), nn.Linear(2, 2)).to(self.config.get("type"))

    def train_data(self, client):
        return TensorDataset(torch.eye(2).to(self.config.get("type")), torch.arange(2))

    def train_step(self, model, batch):
        if self.current_round > 1:
            model.requires_grad_(True)
        return super().train_step(model, batch)


class Compiled(Plain):
    def model(self):
        first, second = super().model()
        return Wrapper(nn.Sequential(first, Wrapper(second)))


class Parallel(Plain):
    def model(self):
        return Wrapper(super().model(), "module")


@pytest.mark.parametrize("task", [Plain, Compiled, Parallel])
@pytest.mark.parametrize("saved", [Plain, Compiled, Parallel])
def test_a_starting_file_fits_whatever_either_model_was_wrapped_in(tmp_path, saved, task):
    save_file(state := saved().model().state_dict(), tmp_path / "start")
    published = RoundsByHand(tmp_path, task(), start=tmp_path / "start").published()
    assert_close([it for _, it in sorted(published.items())], [it for _, it in sorted(state.items())])


def test_a_compiled_model_is_published_under_plain_names_and_loads_into_either(tmp_path):
    path = RoundsByHand(tmp_path, Compiled()).publish()
    Plain().model().load_state_dict(published := load_file(path))
    assert_close(Weights(apodotiko.load(path, task=Compiled())[1]).everything(), published)


@pytest.mark.parametrize("name", ["1.bias", "_orig_mod.1._orig_mod.bias"])
def test_a_local_layer_is_named_with_or_without_the_prefix(name):
    assert list(Weights(Compiled().model(), local=[name]).local()) == ["1.bias"]


def rewritten(path, rename, metadata):
    tensors = {rename(name): it for name, it in load_file(path).items()}
    with (new := path.with_suffix(".new")).open("wb") as file:
        arrays_of(tensors, header_of(tensors, metadata)).write(file)
    new.replace(path)


def as_compiled(name):
    return "_orig_mod." + name.replace("1.", "1._orig_mod.")


def test_a_run_that_was_stored_with_the_prefix_goes_on(tmp_path):
    old, new = (RoundsByHand(tmp_path / it, Compiled()) for it in ("old", "new"))
    rewritten(old.folder / "model", as_compiled, {BUFFERS_KEY: "[]"})
    rewritten(old.folder / "frozen", as_compiled, {})
    for run in (old, new) * 3:
        run.round()
    assert_close(old.published(), new.published())


def test_a_digest_of_a_base_with_the_prefix_still_holds(tmp_path):
    task = Compiled()
    task.loads_own_base = True
    run = RoundsByHand(tmp_path, task)
    torch.manual_seed(0)
    base = {name: it for name, it in task.model().named_parameters() if not it.requires_grad}
    rewritten(tmp_path / "model", as_compiled, {BUFFERS_KEY: "[]", BASE_KEY: _digest(base)})
    assert run.round().keys() == {as_compiled("1.weight"), as_compiled("1.bias")}


def test_a_tensor_that_a_stored_run_has_as_a_parameter_travels_as_one_and_is_not_stepped(tmp_path):
    class Normed(Plain):
        def model(self):
            return nn.BatchNorm1d(2)

    run = RoundsByHand(tmp_path, Normed(), "deltas")
    rewritten(tmp_path / "model", str, {BUFFERS_KEY: '["num_batches_tracked"]'})
    assert run.round(step=Step("adam"))["running_var"].tolist() == pytest.approx([0.95] * 2)


@pytest.mark.parametrize(
    ("first", "here"),
    [("float32", "bfloat16"), ("float32", "float64"), ("float64", "float32"), ("bfloat16", "float16")],
)
def test_a_client_whose_model_has_another_type_stops(tmp_path, first, here):
    class Trained(Plain):
        def model(self):
            return super().model().requires_grad_(True)

    run = RoundsByHand(tmp_path, Trained({"type": getattr(torch, first)}))
    other = ClientFunction(tmp_path, True, lambda _: Trained({"type": getattr(torch, here)}))
    with pytest.raises(AssertionError, match=f"0.bias is {here} here, and {first} in the training's first model"):
        run.update(0, function=other)


def test_a_starting_file_keeps_its_precision_in_the_master_weights(tmp_path):
    state = Plain().model().state_dict()
    save_file(state | {name: state[name].bfloat16() for name in ("0.weight", "0.bias")}, tmp_path / "start")
    run = RoundsByHand(tmp_path, Plain({"type": torch.bfloat16}), start=tmp_path / "start")
    assert torch.equal(run.tensors("model")["1.weight"], state["1.weight"])


@pytest.mark.parametrize(("saved", "own"), [("float64", "float32"), ("float32", "bfloat16")])
def test_a_file_that_would_be_rounded_is_refused(tmp_path, saved, own):
    state = Plain({"type": getattr(torch, saved)}).model().state_dict()
    save_file({name: it / 3 for name, it in state.items()}, tmp_path / "start")
    task, problem = Plain({"type": getattr(torch, own)}), f"is {saved}, and would be rounded to the {own}"
    with pytest.raises(AssertionError, match=f"spec.initialModel: 0.bias {problem}"):
        RoundsByHand(tmp_path, task, start=tmp_path / "start")
    with pytest.raises(InputError, match=problem):
        apodotiko.load(tmp_path / "start", task=task)


def test_a_starting_file_of_a_narrower_type_is_widened(tmp_path):
    save_file(state := Plain({"type": torch.float16}).model().state_dict(), tmp_path / "start")
    published = RoundsByHand(tmp_path, Plain(), start=tmp_path / "start").published()
    assert_close(published, {name: it.float() for name, it in state.items()}, atol=0, rtol=0)


def test_a_starting_file_that_lacks_a_random_frozen_layer_is_refused(tmp_path):
    save_file({name: it for name, it in Plain().model().state_dict().items() if name[0] == "1"}, tmp_path / "start")
    with pytest.raises(AssertionError, match=r"lacks the frozen 0\.bias, which the task would draw at random"):
        RoundsByHand(tmp_path, Plain(), start=tmp_path / "start")
