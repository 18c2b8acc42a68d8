"""What a warm function keeps of one training: the task, its model and recent data.

Being warm saves time and changes no result. Each invocation finds the task and the model as a new process would have
them, after `model()` and this client's data were made.
"""

import copy
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from apodotiko import limits
from apodotiko.actions.action import Placement, Request
from apodotiko.errors import InputError
from apodotiko.task import AgreeingTask, Client, Task, hook, overrides
from apodotiko.transport.tensors import AGREEMENT_KEY, BASE_KEY
from apodotiko_client.hardware import devices
from apodotiko_client.job import Fetch, Job
from apodotiko_client.model import lazy
from apodotiko_client.model.model_files import read_metadata
from apodotiko_client.model.stored import StoredModel
from apodotiko_client.model.weights import Weights
from apodotiko_client.warm.batches import Data
from apodotiko_client.warm.footprint import Footprints
from apodotiko_client.warm.generators import generators_beside
from apodotiko_client.warm.kept_data import KeptData, Prepared, Split
from apodotiko_client.warm.kept_summers import KeptSummers
from apodotiko_client.warm.seeding import draws_undone, seed_everything
from apodotiko_client.warm.snapshot import Snapshot


class WarmTask:
    model: nn.Module
    weights: Weights
    stored: StoredModel
    first_modes: dict[nn.Module, bool]
    """Whether each layer was in training mode when it was made."""
    other_parameters: list[Tensor]
    """Those that the task or the model holds outside of the model's state."""
    _footprints: Footprints

    def __init__(self, make_task: Callable[[Request], Task], job: Job, pooled: bool) -> None:
        request = job.request
        seed_everything(request.seed)
        self.task = task = make_task(request)
        task.data_dir, task.seed, task.is_private = job.data_dir, request.seed, request.is_private
        self._first_job, self.is_pooled = job, pooled
        self._pristine: Snapshot | None = None
        self._kept, self.summers = KeptData(pooled), KeptSummers(pooled)
        self.generators: list[Any] = []
        """Those that the task, the model and the data in use hold."""
        self.outer_generators = generators_beside(task)
        self._first_draws = Snapshot(())

    def serves(self, job: Job) -> bool:
        mine, theirs = ((it.identity, it.request.is_private, it.columns, it.person) for it in (self._first_job, job))
        return mine == theirs and job.fixed_parts in ("", self._first_job.fixed_parts)

    def rewind(self) -> bool:
        """Back to just after `model()`. False if that cannot be done, and it is of no more use."""
        self._kept.put_away()
        return self._pristine is not None and self._pristine.restore()

    def retire(self) -> None:
        """The next job gets a new task."""
        self._pristine = None

    def new_model(self, initial: bool = False) -> nn.Module:
        seed_everything(self.task.seed)
        model = self.task.initial_model() if initial else self.task.model()
        if not isinstance(model, nn.Module):
            raise InputError(f"the task's model() gave a {type(model).__name__}, not a torch.nn.Module")
        return model.to(devices.device())

    def adopt_model(self, model: nn.Module) -> None:
        if names := lazy.shapeless(model):
            raise InputError(f"the model's lazy {names[0]} has no shape; call the model once in the task's model()")
        with lazy.as_after_first_call(model):
            local = list(hook(self.task, "local_layers")(model) or ())
        self.first_modes = {layer: layer.training for layer in model.modules()}
        is_private = self._first_job.request.privacy is not None
        self.model, self.weights = model, Weights(model, is_private, local, self.task.loads_own_base is True)
        self.stored = StoredModel(self.weights)

    def prepare(self, inputs: list[str], fetch: Fetch) -> None:
        """Builds the model, once. A task that agrees, or has lazy layers, needs a stored model for that."""
        if self._pristine:
            return
        if self.lacks_agreement:
            with fetch("model", limits.OBJECT_BYTES) as path:
                self.adopt_agreement(path, "the round's model")
        model = self.new_model()
        for name in ("model", "frozen"):
            if name in inputs and lazy.shapeless(model):
                with fetch(name, limits.OBJECT_BYTES) as path:
                    lazy.shape_from(path, model, "the round's model")
        self.adopt_model(model)
        self._pristine, self._footprints = self._snapshot(is_shared=True), Footprints(shared=[self.task, model])
        self.generators, self._first_draws = self._pristine.generators, Snapshot(self._pristine.generators)
        self.other_parameters = self._pristine.other_parameters

    @property
    def lacks_agreement(self) -> bool:
        return isinstance(self.task, AgreeingTask) and not hasattr(self.task, "agreement")

    def model_metadata(self) -> dict[str, str]:
        """What a stored model must carry for another process to build it. Warnings quote cells, so they stay behind."""
        metadata = {}
        if isinstance(self.task, AgreeingTask):
            metadata[AGREEMENT_KEY] = json.dumps({k: it for k, it in self.task.agreement.items() if k != "warnings"})
        return metadata | ({BASE_KEY: self.weights.base_digest()} if self.weights.base() else {})

    def adopt_agreement(self, model_file: Path, what: str) -> None:
        if isinstance(self.task, AgreeingTask) and (text := read_metadata(model_file, what).get(AGREEMENT_KEY)):
            self.task.agreement = json.loads(text)

    def client(self, placement: Placement | None) -> Client:
        assert placement
        own, job = self.task.data_dir / placement.name, self._first_job
        folder = own if job.name_picks_folder and own.is_dir() else self.task.data_dir
        has_own_data = folder == own or not self.is_pooled
        policy = job.columns, job.person, job.least_count
        return Client(placement.index, placement.count, folder, placement.name, has_own_data, *policy)

    def data(self, placement: Placement | None, split: Split, round: int) -> Data:
        """Also leaves the task as making this data left it."""
        prepared = self._kept.take(placement, split, round)
        if prepared is None:
            data = self.new_data(self.client(placement) if placement else None, split, round)
            # Batches are gathered from a plain TensorDataset as copies, so nothing can change it.
            snapshot = self._snapshot(None if data.is_plain else data.source)
            prepared = Prepared(data, snapshot, self._footprints.of([self.task, self.model, data.source]))
        self._kept.keep(placement, split, prepared)
        self.generators = prepared.snapshot.generators
        return prepared.data

    def new_data(self, client: Client | None, split: Split, round: int = 1) -> Data:
        def again() -> Any:
            draws = Snapshot(self.generators)
            with draws_undone():
                source = self._source(client, split, round)
            draws.restore()
            return source

        source = self._source(client, split, round)
        depends_on_round = self.task._has_read_round or overrides(self.task, "current_round")
        return Data(source, self.task, devices.device(), again, round if depends_on_round else None)

    def _source(self, client: Client | None, split: Split, round: int) -> Any:
        """Every call starts from the same seed, so that a random split falls alike for all sets and all clients."""
        task = self.task
        before, task.current_round = task.current_round, round
        task._has_read_round = False
        try:
            self._first_draws.restore()
            is_ours = type(task).train_data.__module__.startswith("apodotiko.")
            if client and split != "train" and not is_ours:
                # A scaler or class weights that it works out are needed here too. If it fails, a fit will say so.
                with suppress(Exception):
                    seed_everything(task.seed)
                    task.train_data(client)
            seed_everything(task.seed)
            if client and split == "train":
                return task.train_data(client)
            return task.test_data(client) if split == "test" else type(task).validation_data(task, client)
        finally:
            task.current_round = before

    def first_state(self) -> dict[str, Any] | None:
        """A client's state before its first fit. None if the task keeps none."""
        if not overrides(self.task, "initial_client_state"):
            return None
        seed_everything(self.task.seed)
        state = self.task.initial_client_state()
        if not isinstance(state, dict | None):
            raise InputError(f"the task's initial_client_state() gave a {type(state).__name__}, not a dict")
        return copy.deepcopy(state)

    def _snapshot(self, source: object = None, is_shared: bool = False) -> Snapshot:
        return Snapshot([self.task, self.model, source], self.weights.everything().values(), is_shared)
