"""Whatever a fit changes is federated, is local by declaration, or stops the training."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset

from apodotiko import Task
from apodotiko.actions.objects import Sizes
from apodotiko.algorithms.plan import Guard, Step
from apodotiko.reductions.marks import Marks
from apodotiko.resources.learning import Privacy
from apodotiko.secure.masked import Terms
from apodotiko.transport.tensors import CONTROL_PREFIX
from apodotiko_client.model.checksums import checksum
from apodotiko_client.model.weights import arrays_of, header_of
from tests.support.rounds_by_hand import RoundsByHand

ADAM = Step("adam", 0.05, 0.5)


class Layers(Task):
    """Client 0 trains `z` from round 2 on, and client 1 trains `a` from round 3 on. `base` never trains."""

    def model(self):
        model = nn.Sequential()
        model.base, model.z, model.a, model.head = (nn.Linear(3, 3) for _ in range(4))
        model.base.requires_grad_(False)
        for layer in (model.z, model.a):
            layer.requires_grad_(self.config.get("travels", False))
        return model.to(self.config.get("type", torch.float32))

    def train_data(self, client):
        self.index = client.index
        return TensorDataset(
            torch.eye(3).to(self.config.get("type", torch.float32)), torch.arange(3).roll(client.index)
        )

    def train_step(self, model, batch):
        model.z.requires_grad_(self.index == 0 and self.current_round >= 2)
        model.a.requires_grad_(self.index == 1 and self.current_round >= 3)
        return super().train_step(model, batch)


def with_stale_updates(run, **options):
    before_any = run.update(1)
    run.round(**options)
    brings_z = run.update(0)
    run.round(**options)
    has_z_and_brings_a = run.update(1)
    run.round(**options)
    run.warm = run.new_function()
    run.fold(before_any, brings_z, has_z_and_brings_a, run.update(0), **options)
    assert not run.outcome.rejected
    return run.published()


@pytest.mark.parametrize(
    ("encoding", "options", "tolerance"),
    [
        ("weights", {}, 1e-6),
        ("weights", {"step": ADAM}, 1e-5),
        ("deltas", {"step": ADAM, "scale": 0.5}, 1e-5),
        ("deltas", {"guard": Guard("clip", 0.01)}, 1e-6),
        ("deltas", {"guard": Guard("trimmedMean", trim_fraction=0.0)}, 1e-6),
        ("int8", {"rebuilds": True}, 5e-4),
        ("bfloat16", {}, 5e-4),
    ],
)
def test_layers_that_are_unfrozen_later_learn_as_if_they_had_always_travelled(tmp_path, encoding, options, tolerance):
    late, always = (RoundsByHand(tmp_path / f"{it}", Layers({"travels": it}), encoding) for it in (False, True))
    result = with_stale_updates(late, **options)
    assert_close(result, with_stale_updates(always, **options), atol=tolerance, rtol=0)
    first = late.tensors("frozen")
    assert {name for name in first if torch.equal(result[name], first[name])} == {"base.weight", "base.bias"}
    assert {name.partition(".")[0] for name in late.tensors(late.models[-1])} == {"z", "a", "head"}


def test_an_earlier_model_is_published_with_what_was_frozen_in_it(tmp_path):
    run = RoundsByHand(tmp_path, Layers())
    with_stale_updates(run)
    assert torch.equal(run.published(1)["z.weight"], run.tensors("frozen")["z.weight"])


def test_a_thawed_layer_gets_a_control_variate(tmp_path):
    run = RoundsByHand(tmp_path, Layers(), "deltas", scaffold=True)
    with_stale_updates(run)
    assert run.tensors(run.models[-1])[CONTROL_PREFIX + "z.weight"].any()


def test_a_thawed_layer_in_half_precision_gets_master_weights(tmp_path):
    run = RoundsByHand(tmp_path, Layers({"type": torch.bfloat16}))
    assert with_stale_updates(run)["z.weight"].dtype == torch.bfloat16
    master = run.tensors(run.models[-1])["z.weight"]
    assert not torch.equal(master, master.bfloat16().float())


def test_a_fit_tells_how_large_the_model_has_grown(tmp_path):
    run = RoundsByHand(tmp_path, Layers())
    run.round()
    run.update(0)
    assert run.first.sizes.grown_to(run.fitted.model_bytes).model == 2 * run.first.sizes.model
    assert Sizes(10, 90, 0, (100,)).grown_to(2**60).model == 400


class Changing(Task):
    """Each fit is one step, in which it calls `change` with the model and the client's index."""

    def __init__(self, tensor, change, **attributes):
        super().__init__()
        self.tensor, self.change = tensor, change
        vars(self).update(attributes)

    def model(self):
        model = nn.Linear(1, 1)
        if isinstance(self.tensor, nn.Parameter):
            model.extra = nn.Parameter(self.tensor.detach().clone(), self.tensor.requires_grad)
        else:
            model.register_buffer("extra", self.tensor.clone())
        return model

    def train_data(self, client):
        self.index = client.index
        return TensorDataset(torch.ones(1, 1), torch.ones(1))

    def train_step(self, model, batch):
        with torch.no_grad():
            self.change(model, self.index)
        return model.weight.sum()


class Keeping(Changing):
    def local_layers(self, model):
        return ["extra"]


def frozen(*values):
    return nn.Parameter(torch.tensor(values), requires_grad=False)


def halfway(model, index):
    model.extra.lerp_(torch.tensor(6.0 * index), 0.5)


def through_data(model, index):
    model.extra.data.lerp_(torch.tensor(6.0 * index), 0.5)


def reassigned(model, index):
    model.extra = nn.Parameter(model.extra.lerp(torch.tensor(6.0 * index), 0.5))


@pytest.mark.parametrize("encoding", ["weights", "deltas"])
@pytest.mark.parametrize(
    ("tensor", "change"),
    [*((frozen(0.0), it) for it in (halfway, through_data, reassigned)), (nn.Parameter(torch.zeros(1)), halfway)],
)
def test_a_moving_average_is_averaged_and_never_stepped(tmp_path, tensor, change, encoding):
    run = RoundsByHand(tmp_path, Changing(tensor, change), encoding)
    assert [run.round(step=ADAM)["extra"].item() for _ in range(3)] == pytest.approx([2, 3, 3.5])


@pytest.mark.parametrize(("scaffold", "fields"), [(False, {"proximal_mu": 1.0}), (True, {})])
def test_no_correction_of_a_strategy_moves_an_average_that_requires_a_gradient(tmp_path, scaffold, fields):
    run = RoundsByHand(tmp_path, Changing(nn.Parameter(torch.zeros(1)), halfway), "deltas", scaffold, weightDecay=1)
    assert run.fold(run.update(1, **fields))["extra"].item() == 3


class Outside(Changing):
    def model(self):
        self.teacher = nn.Linear(1, 1)
        return super().model()

    def train_step(self, model, batch):
        self.teacher.weight.data.lerp_(model.weight.data, self.share)
        return model.weight.sum()


def test_a_parameter_outside_the_model_may_be_a_copy_and_may_learn_nothing_that_would_be_lost(tmp_path):
    RoundsByHand(tmp_path / "copy", Outside(frozen(0.0), None, share=1.0)).round()
    with pytest.raises(AssertionError, match="no part of the model, and would be thrown away"):
        RoundsByHand(tmp_path / "average", Outside(frozen(0.0), None, share=0.1)).round()


@pytest.mark.parametrize("encoding", ["weights", "deltas"])
def test_the_servers_momentum_does_not_move_a_layer_that_is_frozen_later(tmp_path, encoding):
    class Freezing(Layers):
        def train_step(self, model, batch):
            model.z.requires_grad_(self.current_round == 1)
            return Task.train_step(self, model, batch)

    run = RoundsByHand(tmp_path, Freezing({"travels": True}), encoding)
    first, second = run.round(step=ADAM), run.round(step=ADAM)
    assert {name for name in first if torch.equal(first[name], second[name])} == {"z.weight", "z.bias"}


def least_seen(model, index):
    seen = torch.tensor([[3.0, 5.0, torch.inf], [6.0, torch.inf, torch.inf]])[index]
    model.extra = torch.minimum(model.extra, seen)


def test_a_buffer_that_starts_at_infinity_is_the_mean_of_those_that_have_a_value(tmp_path):
    run = RoundsByHand(tmp_path / "a", Changing(torch.full((3,), torch.inf), least_seen))
    run.round()
    assert run.published()["extra"].tolist() == pytest.approx([5, 5, torch.inf])
    run.round()
    assert run.published()["extra"].tolist() == pytest.approx([13 / 3, 5, torch.inf])


@pytest.mark.parametrize("tensor", [torch.tensor([0]), frozen(0)])
def test_an_integer_comes_from_a_client_that_has_changed_it(tmp_path, tensor):
    run = RoundsByHand(tmp_path, Changing(tensor, lambda model, index: model.extra.add_(7 * (index == 0))))
    assert [run.round()["extra"].item() for _ in range(2)] == [7, 14]


def test_a_frozen_tensor_that_is_rewritten_with_its_own_values_does_not_travel(tmp_path):
    run = RoundsByHand(tmp_path, Changing(frozen(1.0), lambda model, _: model.load_state_dict(model.state_dict())))
    assert "extra" not in run.round()


def test_one_value_of_a_large_tensor_shows_wherever_it_is():
    tensor = torch.zeros(100_000)
    sums = [checksum(tensor)]
    for place in (0, 1, 50_001, 99_999):
        tensor.data[place] = 1e-30
        sums.append(checksum(tensor))
    assert len(set(sums)) == 5


def test_a_frozen_tensor_that_is_declared_local_stays_with_its_client(tmp_path):
    run = RoundsByHand(tmp_path, Keeping(frozen(0.0), halfway))
    assert "extra" not in run.round() | run.round()
    assert "extra" not in run.tensors(run.states[0])
    assert run.tensors(run.states[1])["extra"].item() == 4.5


@pytest.mark.parametrize("name", ["extra", "weight", "unknown"])
def test_an_update_may_bring_only_what_was_frozen(tmp_path, name):
    run = RoundsByHand(tmp_path, Keeping(frozen(0.0), halfway))
    honest = run.update(0)
    tensors = run.tensors(honest[0]) | {name: torch.ones(1)}
    with (tmp_path / "bad").open("wb") as file:
        arrays_of(tensors, header_of(tensors, Marks(new=frozenset([name])).metadata())).write(file)
    assert run.fold(honest, ("bad", 0)).keys() == {"weight", "bias"}
    assert run.outcome.rejected == {1: f"it has the unknown tensor {name}"}


def test_what_only_a_rejected_update_brought_stays_frozen(tmp_path):
    run = RoundsByHand(tmp_path, Changing(frozen(0.0), lambda model, index: index and model.extra.fill_(torch.nan)))
    assert "extra" not in run.fold(run.update(0), run.update(1))
    assert run.outcome.rejected == {1: "extra holds NaN or infinity"}


PRIVACY = Privacy(clipNorm=1, noiseMultiplier=1)


@pytest.mark.parametrize(
    ("task", "privacy", "masking", "problem"),
    [
        (Changing(frozen(1.0), halfway), PRIVACY, None, "spec.privacy: a fit changed extra.*local_layers"),
        (Changing(torch.ones(1), halfway), PRIVACY, None, "spec.privacy: a fit changed extra.*local_layers"),
        (
            Changing(frozen(1.0), halfway),
            None,
            Terms("key", 3, 1, 8),
            "spec.secureAggregation: a fit changed the frozen extra",
        ),
        (
            Changing(frozen(1.0), through_data, loads_own_base=True),
            None,
            None,
            "loads_own_base: a fit changed the frozen extra",
        ),
        (Changing(frozen(1.0), lambda it, _: it.register_buffer("late", it.extra + 1)), None, None, "a fit added late"),
        (Changing(torch.ones(1), lambda it, _: it.half()), None, None, r"weight from float32 \[1, 1\] into float16"),
    ],
)
def test_a_change_that_cannot_be_federated_stops_the_fit(tmp_path, task, privacy, masking, problem):
    run = RoundsByHand(tmp_path, task, "deltas", privacy=privacy)
    with pytest.raises(AssertionError, match=problem):
        run.update(0, masking=masking)
    assert run.reply.refusal == "fatal"
