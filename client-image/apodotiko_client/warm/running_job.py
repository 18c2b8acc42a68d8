"""One job at its warm task: what every kind of work begins with."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

from apodotiko import limits
from apodotiko.algorithms.interface import Algorithm
from apodotiko.algorithms.registry import algorithm_named
from apodotiko.resources.learning import LocalTraining
from apodotiko.task import Client, hook
from apodotiko_client.hardware import devices
from apodotiko_client.job import Fetch, Job
from apodotiko_client.model.client_state import read_state
from apodotiko_client.model.weights import Tensors
from apodotiko_client.warm.batches import Batches, Data
from apodotiko_client.warm.generators import move_on
from apodotiko_client.warm.kept_data import Split
from apodotiko_client.warm.seeding import Turn, seed_everything
from apodotiko_client.warm.warm_task import WarmTask


class RunningJob:
    def __init__(self, warm: WarmTask, job: Job, fetch: Fetch, turn: Turn) -> None:
        self.warm, self.task, self.request, self.inputs = warm, warm.task, job.request, job.inputs
        self._fetch, self.turn, self.is_rehearsal = fetch, turn, job.is_rehearsal
        self.is_at_site = not job.name_picks_folder
        self.read: dict[Split, Data] = {}
        self.keeps_state = False
        """Whether the task has a `client_state`. Known after `enter_client`."""

    @property
    def client(self) -> Client:
        return self.warm.client(self.request.client)

    @property
    def written(self) -> LocalTraining:
        """What the file asks of the task's own optimiser or loader. 0.1.0 wrote every default into a resource."""
        return self.request.local.unfilled()

    @property
    def algorithm_name(self) -> str:
        return str(hook(self.task, "registered_algorithm"))

    @property
    def algorithm(self) -> Algorithm:
        return algorithm_named(self.algorithm_name)

    @contextmanager
    def fetch(self, name: str, most_bytes: int = limits.OBJECT_BYTES) -> Iterator[Path]:
        """Another job has its turn while this one downloads."""
        with ExitStack() as stack:
            with self.turn.aside():
                path = stack.enter_context(self._fetch(name, most_bytes))
            yield path

    def data(self, split: Split) -> Data:
        """For the round that starts from the request's model, or if it is held out, for the one that made that."""
        done = self.request.model_round
        self.read[split] = self.warm.data(self.request.client, split, done + 1 if split == "train" else max(1, done))
        return self.read[split]

    def train_data_of_round(self, data: Data, round: int) -> Data:
        """For a job that trains through many rounds. That is `data` itself, unless it depends on the round."""
        return data if data.round in (None, round) else self.warm.new_data(self.client, "train", round)

    def load(self, model: str = "model", controls: Tensors | None = None) -> Tensors:
        """`model` names the input. Gives the master weights, as `StoredModel.load` does."""
        return self.warm.stored.load(self.inputs, self.fetch, model, controls)

    def enter_client(self, seed: int | None = None) -> None:
        """Gives the task and the model what this client has kept. The seed is the task's by default."""
        if self.request.client and "state" in self.inputs:
            with self.fetch("state") as path:
                state = read_state(path, self.warm.weights.local(), devices.device())
        else:
            state = self.warm.first_state()
        if state is not None:
            self.task.client_state = state
        self.keeps_state = state is not None
        seed_everything(self.task.seed if seed is None else seed)
        if seed is None:
            move_on(self.warm.generators, (self.request.client and self.request.client.index, self.request.model_round))
        else:
            move_on([*self.warm.generators, *self.warm.outer_generators], seed)

    def one_pass(self, data: Data, size: int, shuffler: torch.Generator | None = None) -> Batches:
        """All samples, in order unless there is a `shuffler`, and the same each time."""
        data.rewind()
        data.set_epoch(0)
        seed_everything(self.task.seed)
        for batch in data.batches(size, shuffler, is_whole=True):
            self.turn.between_batches()
            yield batch
