"""One invocation's jobs, and the trainers that run them."""

import hashlib
import json
import os
import secrets
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from apodotiko.actions.action import Product, Request
from apodotiko.transport.function import Execution
from apodotiko_client.agent.frozen_files import FrozenFiles
from apodotiko_client.agent.masking import StartingModel
from apodotiko_client.causes import telling_loss
from apodotiko_client.job import Fetch, Job
from apodotiko_client.site.policy import Policy
from apodotiko_client.site.states import States
from apodotiko_client.site.stores import AllowedTransfers
from apodotiko_client.site.trainer_process import TrainerProcess


@dataclass(frozen=True)
class Workshop:
    """What outlasts an invocation."""

    policy: Policy
    states: States
    frozen: FrozenFiles
    trainers: dict[str, TrainerProcess]
    """By lane."""
    rehearser: TrainerProcess
    """It never reads data. So no failure, crash or cache of a job that has can show in a later rehearsal."""


class Work:
    def __init__(self, workshop: Workshop, call: Execution, lane: str, stores: AllowedTransfers, scratch: Path) -> None:
        self._workshop, self._call, self._stores, self.scratch = workshop, call, stores, scratch
        self._trainer = workshop.trainers[lane]
        self._files: dict[str, Path] = {}
        """The inputs of a rehearsed job."""
        # Unpinned, a trainer that has crashed in secret would show that, by taking up a new model's agreement.
        is_pinned = bool(call.request.charge and call.request.action.needs_model)
        self.start = StartingModel(call.request, self._fetched_once, is_pinned)
        self._earlier_state: Path | None = None
        self.was_cold, self.device = False, ""
        """Of the job whose failure would be told."""

    def exact(self) -> Product[Any]:
        job = self._job()
        earlier = self._workshop.states.earlier(job)

        def fetch(name: str, most_bytes: int) -> AbstractContextManager[Path]:
            return nullcontext(earlier) if name == "state" and earlier else self._fetched(name, most_bytes)

        product = self._told(self._trainer, _with_inputs(job, [*job.inputs, *["state"] * bool(earlier)]), fetch)
        if product.state:
            self._workshop.states.keep(job, product.state)
        return product

    def rehearse(self) -> Product[Any]:
        """Also downloads all that the real job may read, so that no store sees what that one does."""
        job = self._job().model_copy(update={"is_rehearsal": True})
        # A state derives from all persons' rows, so under it one person could change what another adds to a sum.
        self._earlier_state = None if job.request.noise else self._workshop.states.earlier(job)
        return self._told(self._workshop.rehearser, job, self._fetched_once)

    def digest(self) -> str:
        """Of the request and its model, once it is rehearsed."""
        asked = self._call.request.model_dump(mode="json", exclude={"links", "study"})
        return hashlib.sha256(json.dumps([asked, self.start.hashes], sort_keys=True).encode()).hexdigest()

    def rehearsed(self) -> Product[Any]:
        """The real job. It reaches no store, and nothing of how it went may be told."""
        job, files = self._job(), self._files | ({"state": self._earlier_state} if self._earlier_state else {})
        cancelled, out = self._call.cancelled, self._folder("exact")
        return self._trainer.run(
            _with_inputs(job, list(files)), lambda name, _: nullcontext(files[name]), cancelled, out
        )

    def hand_on_state(self, product: Product[Any] | None) -> None:
        """After a rehearsed job there is a state whatever has happened, or the next request would find it lost."""
        if not self._call.request.noise:
            self._workshop.states.keep_or_repeat(self._job(), product.state if product else None, self._earlier_state)

    def _job(self) -> Job:
        request: Request = self._call.request
        policy = self._workshop.policy
        action, task = request.action.bounded(request, policy.rules_for(request.task)), policy.task(request.task)
        # Noise that a task draws itself is worthless if the coordinator knows the seed.
        request = request.model_copy(update={"action": action, "shuffle_seed": 2**62 + secrets.randbits(62)})
        job = Job.of(request, policy.data_of(request.task), name_picks_folder=False)
        # No list is an empty one, also for a task of the site's own that derives from a table.
        rules = {"columns": tuple(task.columns or ()), "person": task.person, "least_count": policy.least_count}
        job = job.model_copy(update=rules)
        return _with_inputs(self.start.pinned(job), [name for name in job.inputs if name != "state"])

    def _told(self, trainer: TrainerProcess, job: Job, fetch: Fetch) -> Product[Any]:
        self.was_cold = trainer.has_rested
        product = trainer.run(job, fetch, self._call.cancelled, self._folder("told"))
        self.device = trainer.device
        return product

    def _fetched(self, name: str, most_bytes: int) -> AbstractContextManager[Path]:
        transfer, url = self._stores.source(name)
        if FrozenFiles.keeps(self._call.request, name):
            return self._workshop.frozen.fetched(self._call.request, partial(transfer.save, url))
        return telling_loss(name, transfer.fetched(url, most_bytes))

    def _fetched_once(self, name: str, most_bytes: int) -> AbstractContextManager[Path]:
        if name not in self._files:
            path = self.scratch / f"input-{len(self._files)}"
            if FrozenFiles.keeps(self._call.request, name):
                with self._fetched(name, most_bytes) as kept:
                    os.link(kept, path)  # The other lane may evict it meanwhile.
            else:
                transfer, url = self._stores.source(name)
                with path.open("w+b") as file:
                    transfer.save(url, file, most_bytes)
            self._files[name] = path
        return nullcontext(self._files[name])

    def _folder(self, name: str) -> Path:
        (path := self.scratch / name).mkdir()
        return path


def _with_inputs(job: Job, inputs: list[str]) -> Job:
    return job.model_copy(update={"inputs": inputs})
