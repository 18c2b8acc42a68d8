"""No sample is lost on its way from a task to the model, and each round gets its own."""

import pytest
import torch
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

import apodotiko
from tests.support.bench import Bench


def rows(count):
    return TensorDataset(torch.ones(count, 1), torch.zeros(count).long())


def task_of(data, **methods):
    usual = {"model": lambda self: nn.Linear(1, 2), "train_data": lambda self, client: data(self)}
    return type("Giving", (apodotiko.Task,), usual | {"test_data": usual["train_data"]} | methods)()


class Passing(IterableDataset):
    def __init__(self, samples):
        self.samples = samples

    def __iter__(self):
        return iter(self.samples)


class Emptying(Passing):
    def __iter__(self):
        while self.samples:
            yield self.samples.pop()


def test_data_that_reads_the_round_is_made_for_each_round(tmp_path):
    bench, counts = Bench(tmp_path, task_of(lambda task: rows(task.current_round))), []
    for done in (0, 1, 1, 4):
        bench.fit(model_round=done)
        counts.append((bench.fitted.samples, bench.evaluate(0, model_round=done).samples))
    assert counts == [(1, 1), (2, 1), (2, 1), (5, 4)]


def test_data_is_made_once_if_only_the_fit_reads_the_round(tmp_path):
    made = []
    step = lambda self, model, batch: self.current_round * model(batch[0]).sum()  # noqa: E731
    bench = Bench(tmp_path, task_of(lambda task: made.append(1) or rows(2), train_step=step))
    made.clear()
    for done in range(3):
        bench.fit(model_round=done)
    assert len(made) == 1


@pytest.mark.parametrize(
    "data",
    [
        lambda _: DataLoader(rows(3), 4, drop_last=True),
        lambda _: DataLoader(rows(3), batch_sampler=BatchSampler(range(3), 4, drop_last=True)),
        lambda _: DataLoader(Passing(rows(3)), 4, drop_last=True),
        lambda _: DataLoader(Passing(iter(rows(3))), 4, drop_last=True),
        lambda _: DataLoader(rows(3), 2, sampler=iter(range(3))),
        lambda _: Passing(sample for sample in rows(3)),
        lambda _: Emptying(list(rows(3))),
    ],
)
def test_short_and_one_shot_data_is_whole_in_every_epoch_and_evaluation(tmp_path, data):
    bench = Bench(tmp_path, task_of(data), epochs=2)
    for _ in range(2):
        bench.fit(max_samples=1)
        bench.fit()
        assert (bench.fitted.samples, bench.fitted.trained_samples) == (3, 6)
        assert bench.evaluate(0).samples == 3


def test_a_last_batch_is_dropped_in_training_but_not_in_evaluation(tmp_path):
    bench = Bench(tmp_path, task_of(lambda _: DataLoader(rows(7), 4, drop_last=True)))
    bench.fit()
    assert (bench.fitted.trained_samples, bench.evaluate().samples) == (4, 7)


def test_an_iterator_that_cannot_be_made_again_is_refused(tmp_path):
    samples = iter(rows(3))
    bench = Bench(tmp_path, task_of(lambda _: Passing(samples), test_data=lambda *_: None), epochs=2)
    with pytest.raises(AssertionError, match="an earlier pass has used up"):
        bench.fit()


@pytest.mark.parametrize(
    ("batch_sampler", "said"),
    [
        (type("Picky", (), {"__iter__": lambda self: iter(())})(), "has samples and yields no batch"),
        (BatchSampler(SubsetRandomSampler([]), 2, drop_last=True), "it has no training samples"),
    ],
)
def test_a_loader_that_withholds_its_samples_is_told_from_one_that_has_none(tmp_path, batch_sampler, said):
    task = task_of(lambda _: DataLoader(rows(3), batch_sampler=batch_sampler), test_data=lambda *_: None)
    with pytest.raises(AssertionError, match=said):
        Bench(tmp_path, task).fit()


@pytest.mark.parametrize("sample", [lambda ids: {"input": ids, "label": 1}, lambda ids: (ids, 1)])
@pytest.mark.parametrize("wrapped", [list, lambda samples: DataLoader(samples, 4)])
def test_token_ids_in_lists_train_as_tensors_do(tmp_path, sample, wrapped):
    def update(name, kind):
        samples = [sample(kind([row, row + 1, 0])) for row in range(4)]
        return Bench(tmp_path / name, task_of(lambda _: wrapped(samples), model=lambda _: nn.EmbeddingBag(5, 2))).fit()

    torch.testing.assert_close(update("lists", list), update("tensors", torch.tensor))
