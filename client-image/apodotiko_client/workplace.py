"""What the trainer offers an action.

An action reads its inputs as files and gives exact results. It never sees a URL, and adds no noise and no mask. That is
left to whoever called it, so that at a site the task's code runs apart from the code that decides what may leave.
"""

from dataclasses import replace
from typing import Any, cast

from torch import nn

from apodotiko.actions.action import Product
from apodotiko.actions.fit import Fit
from apodotiko.actions.initialize import Initialize
from apodotiko.actions.merge import TALLIES_PREFIX, Merge
from apodotiko.algorithms.exact.algorithm import ExactAlgorithm
from apodotiko.counts import Counts
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.resources.training import Metric
from apodotiko.task import AgreeingTask, Client
from apodotiko.tasks.exact import ExactTask
from apodotiko_client.evaluation.alone import Alone
from apodotiko_client.evaluation.held_out import measures
from apodotiko_client.evaluation.measuring import merge, without_curves
from apodotiko_client.evaluation.unmasking import merge_masked
from apodotiko_client.exact.summing import standing_of, summed
from apodotiko_client.first_model.building import FirstModel
from apodotiko_client.model.published import published
from apodotiko_client.private import counting
from apodotiko_client.training import descent
from apodotiko_client.warm.running_job import RunningJob


class TorchWorkplace:
    def __init__(self, job: RunningJob) -> None:
        self._job, self.task = job, job.task

    @property
    def client(self) -> Client:
        return self._job.client

    def loaded_model(self) -> nn.Module:
        self._job.load()
        self._job.enter_client()
        return self._job.warm.model

    def training_samples(self) -> int:
        return descent.training_samples(self._job)

    def survey(self) -> dict[str, Any]:
        if not isinstance(self.task, AgreeingTask):
            raise InputError(f"the task {self._job.request.task} has no survey")
        return self.task.survey(self.client)

    def survey_counts(self, question: Json) -> Counts:
        return counting.survey_counts(self._job, question)

    def held_out_counts(self) -> Counts:
        return counting.held_out_counts(self._job)

    def first_model(self) -> Product[Any]:
        return FirstModel(self._job, cast(Initialize, self._job.request.action)).make()

    def update(self) -> Product[Any]:
        if self.task.is_private and not isinstance(self._job.algorithm, ExactAlgorithm):
            from apodotiko_client.private.gradient import private_update  # Opacus takes two seconds to load.

            return private_update(self._job)
        return self._job.algorithm.compute(self)

    def descended(self) -> Product[Any]:
        return descent.descend(self._job, cast(Fit, self._job.request.action))

    def summed(self) -> Product[Any]:
        return summed(self._job, cast(ExactAlgorithm, self._job.algorithm))

    def measures(self, shares_tallies: bool) -> Product[Any]:
        return measures(self._job, shares_tallies)

    def merged_tallies(self) -> Product[Any]:
        action = cast(Merge, self._job.request.action)
        tallies = [it for it in self._job.inputs if it.startswith(TALLIES_PREFIX)]
        product = merge_masked(self._job, action.group) if action.group else merge(self.task, tallies, self._job.fetch)
        return without_curves(product) if action.split == "validation" else product

    def comparison(self, rounds: int, metric: Metric) -> Product[Any]:
        return Product(Alone(self._job).compare(rounds, metric))

    def published_model(self, shard_count: int) -> Product[Any]:
        self._job.load()
        warm, request = self._job.warm, self._job.request
        product = published(self.task, warm.weights.published(), warm.model_metadata(), request, shard_count)
        if not isinstance(self._job.algorithm, ExactAlgorithm):
            return product
        documents = cast(ExactTask, self.task).documents(standing_of(self._job).course["findings"])
        return replace(product, documents=product.documents | documents)
