import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from apodotiko import Client, Task
from apodotiko.tasks.benchmarks.digits import Digits
from tests.support.bench import Bench


def targets(*values):
    return TensorDataset(torch.zeros(len(values), 1), torch.tensor(values, dtype=torch.float32)[:, None])


class Validated(Task):
    """The model always gives 0, so a loss is the mean of the targets."""

    made = []

    def model(self):
        return nn.Linear(1, 1, bias=False)

    def train_data(self, client):
        return targets(0)

    def test_data(self, client):
        return targets(1, 3)

    def validation_data(self, client):
        self.made.append(client and client.index)
        return targets(6, 7, 8) if client is None else targets(*[5] * client.index)

    def loss(self, output, target):
        return nn.functional.l1_loss(output, target)


def test_an_evaluation_reports_the_validation_loss_with_its_own_count_and_reads_the_set_once(tmp_path):
    bench = Bench(tmp_path, Validated())
    for index, loss, count in ((None, 7, 1.5), (None, 7, 1.5), (1, 5, 0.5)):
        reply = bench.evaluate(index)
        assert (reply.samples, reply.metrics) == (2, pytest.approx({"loss": 2, "validation_loss": loss}))
        assert reply.counts_per_sample == {"validation_loss": count}
    assert bench.evaluate(0).metrics == {"loss": 2}
    assert Validated.made == [None, 1, 0]


def test_a_dealt_task_holds_its_validation_set_out_of_each_clients_training_samples(tmp_path):
    def rows(*datasets):
        return sorted(row for it in datasets for row in it.tensors[0].tolist())

    whole, split = Digits(), Digits({"validationFraction": 0.1})
    clients = [Client(index, 3, tmp_path) for index in range(3)]
    for client in clients:
        assert rows(split.train_data(client), split.validation_data(client)) == rows(whole.train_data(client))
    assert rows(*map(split.validation_data, clients)) == rows(split.validation_data(None))
    assert (len(split.validation_data(None)), whole.validation_data(None)) == (144, None)
    assert rows(split.test_data(None)) == rows(whole.test_data(None))


class Choosing(Validated):
    chooses_on_validation = True
    made = []


def test_a_task_that_chooses_on_validation_is_measured_on_one_set_at_a_time(tmp_path):
    bench = Bench(tmp_path, Choosing())
    assert [bench.evaluate(1, split=it).metrics for it in ("validation", "test")] == [{"loss": 5}, {"loss": 2}]


class Overshooting(Task):
    """Each round moves the weight up by 1. The validation set wants 1, and the test set 2."""

    def model(self):
        model = nn.Linear(1, 1, bias=False)
        nn.init.zeros_(model.weight)
        return model

    def wanting(self, weight):
        return TensorDataset(torch.ones(4, 1), torch.full((4, 1), weight))

    def train_data(self, client):
        return self.wanting(9.0)

    def test_data(self, client):
        return self.wanting(2.0)

    def validation_data(self, client):
        return self.wanting(1.0) if client and client.index == 0 else None

    def loss(self, output, target):
        return nn.functional.l1_loss(output, target)


@pytest.mark.parametrize(("index", "split", "loss"), [(0, "test", 0), (0, "validation", 1), (1, "validation", 3)])
def test_the_model_trained_alone_is_chosen_as_the_federated_one_was(tmp_path, index, split, loss):
    bench = Bench(tmp_path, Overshooting(), learningRate=1, epochs=1, momentum=0)
    fields = {"rounds": 5, "metric": {"name": "loss", "goal": "minimize"}, "chooses_on": split}
    reply = bench.ask("compare", index, bench.inputs(index) | {"first": bench.uri("model")}, **fields)
    assert reply.compared["loss"].alone.value == pytest.approx(loss)
