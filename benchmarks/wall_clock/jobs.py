"""One FedAvg training on MNIST, as Apodotiko and as its peers are given it."""

import json
import os
import time
from dataclasses import asdict, dataclass
from statistics import median

import torch

from apodotiko import Client
from apodotiko.tasks.benchmarks.mnist import Mnist
from benchmarks.wall_clock.bare_loop import FOLDER_VARIABLE
from tests.support.resources import training


@dataclass(frozen=True)
class Job:
    model: str
    clients: int
    a_round: int
    rounds: int
    epochs: int
    batch: int

    def resource(self, name="t", template=None, **spec):
        local = {"epochs": self.epochs, "batchSize": self.batch, "optimizer": "adam", "learningRate": 0.001}
        spec |= {"localTraining": local, "clientsPerRound": self.a_round, "stop": {"maxRounds": self.rounds}}
        return training(
            name, self.clients, template, task="mnist", config=self._config, strategy={"name": "fedavg"}, **spec
        )

    def prepare_for_peers(self, folder, data_dir):
        folder.mkdir()
        os.environ[FOLDER_VARIABLE] = str(folder)
        (folder / "job.json").write_text(json.dumps(asdict(self)))
        task = Mnist(self._config)
        task.data_dir = data_dir
        torch.save(task.test_data(None).tensors, folder / "test.pt")
        for index in range(self.clients):
            tensors = task.train_data(Client(index, self.clients, data_dir)).tensors
            torch.save([it.clone() for it in tensors], folder / f"{index}.pt")

    @property
    def _config(self):
        return {"partition": "iid", "model": self.model}


def timed(run):
    """`run` gives the accuracy."""
    began = time.monotonic()
    accuracy = run()
    return time.monotonic() - began, accuracy


def peers_accuracy(folder):
    accuracy = float((folder / "accuracy").read_text())
    (folder / "accuracy").unlink()
    return accuracy


def compared(what, ours, theirs, most):
    """A row, from each side's (seconds, accuracy) in each turn."""
    ratio = median(mine[0] / other[0] for mine, other in zip(ours, theirs, strict=True))
    sides = (f"{median(it[0] for it in side):.1f} s to {median(it[1] for it in side):.3f}" for side in (ours, theirs))
    return what, ratio, most, " against ".join(sides)
