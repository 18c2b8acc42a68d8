"""A fit under a budget is the sum of each person's own clipped gradient, whatever the model."""

import copy
import threading
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, Subset, SubsetRandomSampler, TensorDataset

from apodotiko import PrivateTraining, Task
from apodotiko.accountant import Noise
from apodotiko.errors import InputError
from apodotiko.resources.learning import Privacy
from apodotiko_client.job import Job
from apodotiko_client.model.weights import arrays_of
from apodotiko_client.private.batched import Batched
from apodotiko_client.runner import JobRunner
from tests.support.requests import request_of

ROWS, CLIP_NORM = 12, 0.7
DRAWS = torch.Generator().manual_seed(0)
INPUTS, LABELS = torch.randn(ROWS, 6, generator=DRAWS), torch.randint(3, (ROWS,), generator=DRAWS)


class Own(Task):
    def __init__(self, build, data=None):
        super().__init__()
        self.build, self.data = build, TensorDataset(INPUTS, LABELS) if data is None else data

    def model(self):
        return self.build()

    def train_data(self, client):
        return self.data

    def test_data(self, client):
        return self.data

    def private_training(self):
        return PrivateTraining(clip_norm=CLIP_NORM)


class Weighing(Own):
    def loss(self, output, target):
        return nn.functional.cross_entropy(output, target, torch.tensor([1.0, 5.0, 0.2]))


class Wrapped(nn.Module):
    def __init__(self, forward, **layers):
        super().__init__()
        self.run, self.layers = forward, nn.ModuleDict(layers)

    def forward(self, inputs):
        return self.run(self.layers, inputs)


def dense():
    return nn.Sequential(nn.Linear(6, 5), nn.ReLU(inplace=True), nn.Linear(5, 3))


def convolving():
    layers = nn.Unflatten(1, (2, 3)), nn.Conv1d(2, 4, 2), nn.GroupNorm(2, 4), nn.ReLU(inplace=True), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(8, 3))


def channels_last():
    layers = nn.Unflatten(1, (1, 2, 3)), nn.Conv2d(1, 4, 2, padding=1), nn.Tanh(), nn.Conv2d(4, 2, 2), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(12, 3)).to(memory_format=torch.channels_last)


def frozen_norm():
    return nn.Sequential(nn.Linear(6, 5), nn.BatchNorm1d(5).requires_grad_(False), nn.Linear(5, 3))


def mixing():
    return Wrapped(lambda it, x: it["a"](x + x.mean(0)), a=nn.Linear(6, 3))


def mixing_in_training():
    return Wrapped(lambda it, x: it["a"](x + it.training * (x - x.mean(0))), a=nn.Linear(6, 3))


def mixing_now_and_then():
    return Wrapped(lambda it, x: it["a"](x.flip(0) if torch.rand(()) < 1e-9 else x), a=nn.Linear(6, 3))


def dropping_out():
    return nn.Sequential(nn.Dropout(1e-9), nn.Linear(6, 3))


def used_twice():
    return Wrapped(lambda it, x: it["a"](it["a"](x))[:, :3], a=nn.Linear(6, 6))


def used_outside():
    return Wrapped(lambda it, x: it["a"](x) + x.square() @ it["a"].weight.T, a=nn.Linear(6, 3))


def recurrent():
    return Wrapped(lambda it, x: it["a"](x.T[:, :, None])[0][-1], a=nn.LSTM(1, 3))


def work(task, folder, action="fit", rate=1.0, at_site=False, is_rehearsal=False):
    """The trainer's exact product, and the model that it is for."""
    torch.manual_seed(0)
    model, paths = task.model(), {name: folder / name for name in ("model", "frozen")}
    trained = {name: it for name, it in model.named_parameters() if it.requires_grad}
    for name, tensors in zip(paths, (trained, dict(model.state_dict())), strict=True):
        with paths[name].open("wb") as file:
            arrays_of({key: it for key, it in tensors.items() if name == "model" or key not in trained}).write(file)
    request = request_of(action, privacy=Privacy(epsilon=8), noise=Noise(1, rate))
    job = Job(
        request=request, inputs=list(paths), data_dir=folder, name_picks_folder=not at_site, is_rehearsal=is_rehearsal
    )
    runner = JobRunner(lambda _: copy.deepcopy(task))
    return runner.run(job, lambda name, _: nullcontext(paths[name]), threading.Event()), model


def flat(product):
    update = product.arrays["update"]
    slots = sorted(update.header.slots, key=lambda it: it.name)
    return torch.cat([torch.from_numpy(update.values(it)) for it in slots])


def by_hand(task, model, weights):
    trained, total = [it for _, it in sorted(model.named_parameters()) if it.requires_grad], 0
    for row, weight in weights.items():
        loss = task.loss(model.eval()(INPUTS[row, None]), LABELS[row, None])
        gradient = torch.cat([it.flatten() for it in torch.autograd.grad(loss, trained)])
        total = total - weight * gradient / gradient.norm().clamp(min=CLIP_NORM)
    return total


def assert_sums(task, folder, weights, **how):
    product, model = work(task, folder, **how)
    assert torch.allclose(flat(product), by_hand(task, model, weights), rtol=2e-3, atol=1e-5)
    return product


@pytest.mark.parametrize(
    ("task", "is_batched"),
    [
        *((Own(it), True) for it in (dense, dropping_out, convolving, channels_last, frozen_norm, used_twice)),
        (Weighing(dense), True),
        *((Own(it), False) for it in (mixing, mixing_in_training, mixing_now_and_then, used_outside, recurrent)),
    ],
)
def test_any_model_gives_the_sum_of_its_rows_own_gradients(task, is_batched, tmp_path, monkeypatch):
    sizes, clipped_sum = [], Batched.clipped_sum

    def noted(self, batch, *more):
        sizes.append(len(batch[0]))
        return clipped_sum(self, batch, *more)

    monkeypatch.setattr(Batched, "clipped_sum", noted)
    assert_sums(task, tmp_path, dict.fromkeys(range(ROWS), 1))
    assert (ROWS in sizes) == is_batched


def test_a_lightning_modules_own_step_gives_the_loss(tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(6, 3)

        def forward(self, inputs):
            return self.layer(inputs)

        def training_step(self, batch, batch_idx):
            self.log("loss", loss := -nn.functional.cross_entropy(self(batch[0]), batch[1]))
            return {"loss": loss}

    assert_sums(Own(Module), tmp_path, dict.fromkeys(range(ROWS), -1))


def test_a_person_with_many_rows_adds_as_much_as_one_with_one(tmp_path):
    data = TensorDataset(INPUTS, LABELS)
    data.persons = ["a"] * 8 + list("bcde")
    assert_sums(Own(dense, data), tmp_path, {row: 1 / 8 if row < 8 else 1 for row in range(ROWS)})
    parts = ConcatDataset([Subset(data, [0, 1, 8]), Subset(data, [2, 3]), Subset(TensorDataset(INPUTS, LABELS), [9])])
    assert_sums(Own(dense, parts), tmp_path, dict.fromkeys(range(4), 1 / 4) | {8: 1, 9: 1})


def test_a_loaders_sampler_picks_the_rows_and_each_counts_once(tmp_path):
    loader = DataLoader(TensorDataset(INPUTS, LABELS), 4, sampler=SubsetRandomSampler([1, 1, 3, 5, 7, 9]))
    assert_sums(Own(dense, loader), tmp_path, dict.fromkeys([1, 3, 5, 7, 9], 1))


def test_persons_are_drawn_whole_and_not_by_any_seed(tmp_path):
    data = TensorDataset(INPUTS[:1].repeat(4000, 1) * 100, torch.arange(3).repeat_interleave(4000)[:4000])
    data.persons = torch.arange(4000) // 4
    task = Own(lambda: nn.Linear(6, 3), data)
    whole = flat(work(task, tmp_path)[0]).norm() / 1000
    drawn = [float(flat(work(task, tmp_path, rate=0.25)[0]).norm() / whole) for _ in range(6)]
    assert all(160 < it < 340 and abs(it - round(it)) < 0.05 for it in drawn) and len(set(map(round, drawn))) > 1


@pytest.mark.parametrize("build", [dense, convolving])
@pytest.mark.parametrize("row", [0, 10])
def test_a_bad_row_stops_its_owner_and_at_a_site_harms_no_other(build, row, tmp_path):
    spoilt, unknown = INPUTS.clone(), LABELS.clone()
    spoilt[row, 0], unknown[row] = torch.nan, 9
    for data, error in ((TensorDataset(spoilt, LABELS), InputError), (TensorDataset(INPUTS, unknown), RuntimeError)):
        others = dict.fromkeys(set(range(ROWS)) - {row}, 1)
        assert assert_sums(Own(build, data), tmp_path, others, at_site=True).warnings
        with pytest.raises(error):
            work(Own(build, data), tmp_path)


def changed_by(rows, build, folder):
    """How far one person's rows move the sum of 40 others'."""
    others = TensorDataset(INPUTS[:1].repeat(40, 1), torch.zeros(40, dtype=torch.int64))
    joined = TensorDataset(*map(torch.cat, zip(others.tensors, rows, strict=True)))
    before, after = (flat(work(Own(build, it), folder, at_site=True)[0]) for it in (others, joined))
    return float((after - before).norm())


@pytest.mark.parametrize("first", [nn.Identity, lambda: nn.LayerNorm(6)], ids=["dense", "other"])
@pytest.mark.parametrize(("value", "label"), [(1.0, 0), (torch.nan, 0), (1.0, 9)], ids=["usual", "nan", "raises"])
def test_no_row_changes_how_the_others_are_rounded(first, value, label, tmp_path):
    """A kernel's rounding depends on the size of its batch, and a model can blow that up, as this one stands for."""

    def forward(layers, inputs):
        is_real = (inputs < 0).any(1, keepdim=True)
        return layers["a"](layers["first"](inputs)) * torch.where(is_real, (-1.0) ** len(inputs), 1)

    row = INPUTS[:1] * value, torch.tensor([label])
    assert changed_by(row, lambda: Wrapped(forward, first=first(), a=nn.Linear(6, 3)), tmp_path) <= 1


def test_terms_that_cancel_while_a_gradient_is_measured_do_so_when_it_is_added(tmp_path):
    def build():
        model = nn.Sequential(nn.Linear(6, 64), nn.ReLU(), nn.Linear(64, 2)).requires_grad_(False)
        for it in model.parameters():
            it.zero_()
        model[0].weight[:, 0], model[0].bias[:] = 1e-20, -5e-20  # Only a first input above 5 gets through.
        model[2].weight[:] = 1e15 * (1 + torch.rand(64))
        return model.requires_grad_()

    for first in range(6, 12):
        row = torch.tensor([[first, 1.0, 0, 0, 0, 0]]), torch.tensor([1])
        data = TensorDataset(torch.cat([INPUTS, row[0].repeat(3, 1)]), torch.ones(ROWS + 3, dtype=torch.int64))
        data.persons = [*range(ROWS), *[ROWS] * 3]
        assert flat(work(Own(build, data), tmp_path)[0]).norm() <= ROWS + 1


def test_weights_that_hide_how_a_model_mixes_its_batch_do_not_get_it_batched(tmp_path):
    def build():
        def forward(layers, inputs):
            return layers["a"](inputs + 100 * layers["gate"](inputs).relu().mean(0))

        model = Wrapped(forward, a=nn.Linear(6, 3), gate=nn.Linear(6, 6))
        nn.init.constant_(model.layers["gate"].weight, 1)
        nn.init.constant_(model.layers["gate"].bias, -100)
        return model

    assert changed_by((torch.full((1, 6), 100.0), torch.tensor([1])), build, tmp_path) <= 1


@pytest.mark.parametrize("action", ["fit", "evaluate"])
def test_a_tasks_own_draws_follow_no_seed_that_a_coordinator_knows(action, tmp_path):
    task = Own(lambda: Wrapped(lambda it, x: it["a"](x) + torch.rand(len(x), 3), a=nn.Linear(6, 3)))
    products = (work(task, tmp_path, action)[0] for _ in range(2))
    one, other = (it.counts or flat(it).tolist() for it in products)
    assert one != other


def test_a_person_without_a_name_stops_nothing(tmp_path):
    data = TensorDataset(INPUTS, LABELS)
    data.persons = [None, *"abcdefghijk"]
    assert_sums(Own(dense, data), tmp_path, dict.fromkeys(range(ROWS), 1))


class Stream(IterableDataset):
    def __iter__(self):
        return zip(INPUTS, LABELS, strict=True)


@pytest.mark.parametrize(
    ("task", "words"),
    [
        (Own(lambda: nn.Sequential(nn.Linear(6, 3), nn.BatchNorm1d(3))), r"the layer 1 \(BatchNorm1d\) mixes"),
        (Own(lambda: nn.Sequential(nn.Linear(6, 3), nn.BatchNorm1d(3, affine=False))), "the layer 1"),
        (Own(lambda: nn.Sequential(nn.Embedding(6, 3, max_norm=1))), r"the layer 0 \(Embedding\)"),
        (Own(dense, Stream()), "cannot be drawn from a stream"),
    ],
)
def test_what_cannot_be_bounded_is_refused_by_name(task, words, tmp_path):
    with pytest.raises(InputError, match=words):
        work(task, tmp_path)


def test_a_rehearsal_reads_no_data(tmp_path):
    task = Own(dense, "no data set")
    assert not flat(work(task, tmp_path, is_rehearsal=True)[0]).any()
    assert work(task, tmp_path, "evaluate", is_rehearsal=True)[0].counts.totals == {"accuracy": [0, 0], "loss": [0, 0]}
    assert work(task, tmp_path, "survey", is_rehearsal=True)[0].counts.totals == {"persons": [0]}


def test_an_evaluation_bounds_each_persons_loss(tmp_path):
    data = TensorDataset(torch.cat([INPUTS, INPUTS[:1].repeat(3, 1) * 1e6]), torch.cat([LABELS, torch.arange(3)]))
    data.persons = [*range(ROWS), *[ROWS] * 3]
    product, model = work(Own(dense, data), tmp_path, "evaluate")
    right = (model(INPUTS).argmax(1) == LABELS).sum().item() + 1 / 3
    loss = nn.functional.cross_entropy(model(INPUTS), LABELS, reduction="sum").item() / 4 + 2 / 3
    assert product.counts.totals["accuracy"] == pytest.approx([right, ROWS + 1 - right])
    assert product.counts.totals["loss"] == pytest.approx([loss, ROWS + 1 - loss])
