"""Builds a training's first model, and tells the coordinator what it is like."""

import json
from contextlib import ExitStack
from dataclasses import replace
from typing import cast

import torch
from torch import nn

from apodotiko import limits
from apodotiko.actions.action import Product
from apodotiko.actions.initialize import SURVEY_PREFIX, Initialize, InitializeResult, Traits
from apodotiko.actions.objects import Sizes
from apodotiko.algorithms.exact.algorithm import ExactAlgorithm
from apodotiko.counts import Inquiry
from apodotiko.errors import InputError, explain
from apodotiko.json_type import Json
from apodotiko.reductions.files import fetched
from apodotiko.reductions.surveys import SideBySide
from apodotiko.task import AgreeingTask, Client, SelfTrainingTask, Task, overrides
from apodotiko.tasks.exact import ExactTask
from apodotiko.transport import shards
from apodotiko.transport.tensors import LOCAL_KEY, Header
from apodotiko_client.exact.beginning import first_step, require_suitable_spec
from apodotiko_client.first_model.initial_model import fetched_start, load_start
from apodotiko_client.model import lazy
from apodotiko_client.model.names import plain_name
from apodotiko_client.model.weights import Tensors, Weights, arrays_of, header_of
from apodotiko_client.private import agreeing
from apodotiko_client.private.suitability import require_suitable
from apodotiko_client.warm.batches import Data
from apodotiko_client.warm.running_job import RunningJob
from apodotiko_client.warm.seeding import seed_everything

# `random_layers` builds the model again. One that is larger is seldom trained from scratch, and might not fit twice.
_MOST_PARAMETERS = 2**26


class FirstModel:
    def __init__(self, job: RunningJob, action: Initialize) -> None:
        self._job, self._warm, self._task, self._request, self._action = job, job.warm, job.task, job.request, action

    def make(self) -> Product[InitializeResult]:
        warm, task, inputs, warnings = self._warm, self._task, self._job.inputs, []
        if self._exact:
            require_suitable_spec(self._request, has_start="model" in inputs)
        with ExitStack() as stack:
            start = stack.enter_context(fetched_start(self._job)) if "model" in inputs else None
            if start:
                warm.adopt_agreement(start, "spec.initialModel")
            surveyed = [name for name in inputs if name.startswith(SURVEY_PREFIX)]
            surveys = SideBySide().reduce(fetched(surveyed, SURVEY_PREFIX, self._job.fetch, limits.SURVEY_BYTES))
            if isinstance(task, AgreeingTask) and (surveys or (task.is_private and warm.lacks_agreement)):
                task.hides_clients = self._request.privacy is not None and not task.is_private
                agreed = self._agreed(task, surveys)
                if isinstance(agreed, Inquiry):
                    return Product(InitializeResult(needs="surveys", inquiry=agreed, traits=self._first_traits()))
                task.agreement, warnings = agreed, agreed.get("warnings", [])
            if warm.lacks_agreement:
                return Product(InitializeResult(needs="surveys", traits=self._first_traits()))
            model = warm.new_model(initial=start is None)
            if start:
                lazy.shape_from(start, model, "spec.initialModel")
            if names := lazy.shapeless(model):
                warnings = [*self._shape_by_a_batch(model, names[0]), *warnings]
            warm.adopt_model(model)
            weights, masters = warm.weights, Tensors()
            if start:
                rest = stack.enter_context(self._job.fetch("frozen")) if "frozen" in inputs else None
                masters, lacks = load_start(warm, start, rest)
                warnings = [*lacks, *warnings]
        if self._exact:
            return self._first_step(self._exact, weights, warnings)
        self._check(model, weights)
        if task.is_private and not isinstance(task, AgreeingTask):
            if not surveys:  # Only now, so that a model which is refused has cost nothing.
                return Product(InitializeResult(needs="surveys", inquiry=agreeing.HEAD_COUNT))
            warnings = [*agreeing.doubts_of_head_count(agreeing.answers_in(surveys)), *warnings]
        if task.is_private:
            warnings = [*agreeing.unused_hooks(task), *warnings]
        counts_layers = (self._action.counts_random_layers or task.is_private) and not start
        return self._result(weights, masters, warnings, random_layers(task, model, weights) if counts_layers else 0)

    @property
    def _exact(self) -> ExactAlgorithm | None:
        algorithm = isinstance(self._task, ExactTask) and self._job.algorithm
        return algorithm if isinstance(algorithm, ExactAlgorithm) else None

    def _first_traits(self) -> Traits:
        """A site's administrator approves the algorithm before the survey."""
        steps = cast(ExactTask, self._task).steps() if self._exact else None
        return Traits(algorithm=self._job.algorithm_name, waits_for_all=self._job.algorithm.waits_for_all, steps=steps)

    def _first_step(
        self, algorithm: ExactAlgorithm, weights: Weights, warnings: list[str]
    ) -> Product[InitializeResult]:
        header = weights.round_header({}, self._warm.model_metadata())
        step, update_bytes = first_step(cast(ExactTask, self._task), algorithm, self._request, header.metadata)
        sizes = replace(_sizes_of(header, weights, is_masked=False), model=max(header.data_bytes, update_bytes))
        has_central_test = self._has_samples(self._warm.new_data(None, "test"))
        traits = self._first_traits().model_copy(update={"has_central_test": has_central_test})
        return Product(InitializeResult(sizes=sizes, traits=traits), {"model": step}, warnings=warnings)

    def _agreed(self, task: AgreeingTask, surveys: dict[str, Json]) -> Inquiry | Json:
        seed_everything(task.seed)
        if not task.is_private:
            return task.agree(surveys)
        return task.agree_privately(self._action.question if surveys else None, agreeing.answers_in(surveys))

    def _result(
        self, weights: Weights, masters: Tensors, warnings: list[str], layers: int
    ) -> Product[InitializeResult]:
        warm, task, request = self._warm, self._task, self._request
        controls = weights.zero_controls() if self._action.control_variates else {}
        header = weights.round_header(controls, warm.model_metadata())
        frozen = weights.frozen() | weights.local()
        sizes = _sizes_of(header, weights, request.masking is not None)
        if self._action.sizes not in (None, sizes) and max(sizes.model, sizes.frozen) > limits.LARGE_BYTES:
            return Product(InitializeResult(needs="parts", sizes=sizes))
        # Only the clients have the whole model, if some layers are local.
        has_central_test = not weights.local() and self._has_samples(warm.new_data(None, "test"))
        arrays = {"model": arrays_of(weights.shared() | masters | controls, header)}
        if frozen:
            arrays["frozen"] = arrays_of(frozen, header_of(frozen, {LOCAL_KEY: json.dumps(list(weights.local()))}))
        traits = Traits(
            algorithm=self._job.algorithm_name,
            waits_for_all=self._job.algorithm.waits_for_all,
            parameters=sum(it.numel() for it in weights.parameters().values()),
            random_layers=layers,
            has_central_test=has_central_test,
            keeps_client_state=bool(weights.local()) or self._warm.first_state() is not None,
            chooses_on_validation=task.chooses_on_validation is True and not task.is_private,
            private=agreeing.settings_of(task, layers > 0) if task.is_private else None,
        )
        compares_alone = task.compares_alone is True and not task.is_private
        result = InitializeResult(sizes=sizes, traits=traits, has_frozen=bool(frozen), compares_alone=compares_alone)
        return Product(result, arrays, warnings=warnings)

    def _check(self, model: nn.Module, weights: Weights) -> None:
        request = self._request
        if not weights.parameters():
            raise InputError("the task's model has no trainable parameters, or only local ones")
        if broken := [name for name, tensor in weights.shared().items() if not tensor.isfinite().all()]:
            raise InputError(f"the first model's {broken[0]} holds NaN or infinity")
        if request.is_private:
            require_suitable(self._job)
            return
        local = {id(tensor) for tensor in weights.local().values()}
        norms = [module for module in model.modules() if getattr(module, "track_running_stats", False)]
        if request.privacy and any(id(buffer) not in local for norm in norms for buffer in norm.buffers()):
            cure = "use GroupNorm, or name those layers in the task's local_layers()"
            raise InputError(f"spec.privacy: BatchNorm's running statistics would leave unprotected; {cure}")
        if self._action.control_variates and (request.privacy or isinstance(self._task, SelfTrainingTask)):
            raise InputError("spec.strategy: control variates work neither with privacy nor with a task's own loop")
        if self._request.privacy and self._job.algorithm.waits_for_all:
            raise InputError("spec.privacy: would clip the terms of an exact sum; leave it out")
        if self._action.control_variates and self._job.algorithm.waits_for_all:
            raise InputError("spec.strategy: control variates do not work with an algorithm that waits for all clients")

    def _has_samples(self, data: Data) -> bool:
        return any(self._job.one_pass(data, 1)) if data.size is None else data.size > 0

    def _shape_by_a_batch(self, model: nn.Module, name: str) -> list[str]:
        """Gives warnings."""
        warm, task, size = self._warm, self._task, self._request.local.batch_size
        cure = "call the model once in the task's model()"
        first = next(self._job.one_pass(warm.new_data(None, "test"), size), None)
        try:
            client = Client(0, 1, task.data_dir)
            batch, _ = first or next(self._job.one_pass(warm.new_data(client, "train"), size))
        except Exception as error:
            problem = f"the model's lazy {name} needs a batch, and there is no central test set or other data"
            raise InputError(f"{problem} ({explain(error)}); {cure}") from None
        self._task.client_state = self._warm.first_state() or {}
        with torch.no_grad():
            (task.predict if first else task.train_step)(model.eval(), batch)
        return [] if first else [f"the lazy {name} took its shape from training data, which a cluster may lack; {cure}"]


def _sizes_of(round_model: Header, weights: Weights, is_masked: bool) -> Sizes:
    frozen, local = (header_of(it).data_bytes for it in (weights.frozen() | weights.local(), weights.local()))
    published = tuple(Header(it, {}).data_bytes for it in shards.split(header_of(weights.published()).slots))
    if len(published) > limits.SHARDS:
        cure = "let the task load its frozen part itself, with loads_own_base"
        raise InputError(
            f"the model would be published in {len(published)} shards, and the most is {limits.SHARDS}; {cure}"
        )
    if is_masked and round_model.data_bytes > limits.UPLOAD_BYTES:
        raise InputError("spec.secureAggregation: can mask at most 5 GiB; freeze more of the model")
    return Sizes(round_model.data_bytes, frozen, local, published)


def random_layers(task: Task, model: nn.Module, weights: Weights) -> int:
    """How many weight matrices the model has, if another seed changes every one of them. Otherwise 0.

    Such a model is pure chance, and so has nothing that a large step could destroy.
    """
    parameters = list(model.parameters())
    is_partly_given = overrides(task, "initial_model") or not all(it.requires_grad for it in parameters)
    if is_partly_given or sum(it.numel() for it in parameters) > _MOST_PARAMETERS:
        return 0
    seed_everything(task.seed ^ 1)
    others = {plain_name(name): it for name, it in task.model().state_dict(keep_vars=True).items()}
    matrices = {name: tensor for name, tensor in weights.parameters().items() if tensor.ndim > 1}
    shaped = (name for name in matrices.keys() & others.keys() if not nn.parameter.is_lazy(others[name]))
    return 0 if any(torch.equal(matrices[name].cpu(), others[name].cpu()) for name in shaped) else len(matrices)
