"""What a trainer can be asked to do: one method for each action of a request.

An action reads its inputs as files and gives exact results. It never sees a URL, and adds no noise and no mask. That is
left to whoever called it, so that at a site the task's code runs apart from the code that decides what may leave.
"""

import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from apodotiko import limits
from apodotiko.actions.messages import Reply
from apodotiko.errors import InputError, explain
from apodotiko.reductions.encodings import update_slots
from apodotiko.task import AgreeingTask, SelfTrainingTask, overrides
from apodotiko.transport import shards
from apodotiko.transport.tensors import CONFIG_KEY, CONTROL_PREFIX, ROUND_KEY, TASK_KEY, Arrays, Header
from apodotiko_client.agent.job import TALLIES_PREFIX, Fetch, Job, Result, shard_link
from apodotiko_client.evaluation.alone import Alone, own_loop_options
from apodotiko_client.evaluation.measuring import evaluate, finite, merge, with_validation
from apodotiko_client.hardware import devices
from apodotiko_client.model.client_state import read_state, state_file
from apodotiko_client.model.first_model import FirstModel
from apodotiko_client.model.weights import Tensors, Weights, arrays_of, header_of, load_into, wide
from apodotiko_client.training.batches import Data
from apodotiko_client.training.local_defaults import with_defaults_of
from apodotiko_client.training.seeding import Turn, seed_everything
from apodotiko_client.training.trainer import Corrections, Trained, Trainer
from apodotiko_client.warm.session import Session

# Evaluation keeps no activations, so larger batches fit where training does.
_EVALUATION_BATCHES = 4
_SURVEY_KINDS = {"apodotiko.tasks.table.task": "table", "apodotiko.tasks.images.task": "images"}


class Actions:
    def __init__(self, session: Session, job: Job, fetch: Fetch, turn: Turn) -> None:
        self._session, self._task, self._job, self._request = session, session.task, job, job.request
        self._fetch, self._turn = fetch, turn
        self._local = job.request.local.after_rounds(job.request.model_round)
        self._one_pass = partial(session.one_pass, turn)
        self._keeps_state = False

    def perform(self) -> Result:
        if self._request.action not in ("survey", "initialize"):
            self._session.prepare(self._job, self._fetch)
        action: Callable[[], Result] = getattr(self, f"_{self._request.action}")
        return action()

    def _survey(self) -> Result:
        if not isinstance(self._task, AgreeingTask):
            raise InputError(f"the task {self._request.task} has no survey")
        seed_everything(self._task.seed)
        kinds = (_SURVEY_KINDS.get(base.__module__) for base in type(self._task).__mro__)
        survey = self._task.survey(self._session.client(self._request.client))
        return Result(survey=survey, survey_kind=next(filter(None, kinds), ""))

    def _describe(self) -> Result:
        if isinstance(self._task, SelfTrainingTask):  # It tells its sample count only by training.
            self._load()
            return Result(Reply(samples=self._train(Corrections())[0]))
        return Result(Reply(samples=self._count(self._session.data(self._request.client, "train"))))

    def _initialize(self) -> Result:
        return FirstModel(self._session, self._job, self._fetch, self._turn).make()

    def _fit(self) -> Result:
        request, weights = self._request, self._session.weights
        server_controls = weights.zero_controls() if request.control_variates else {}
        masters = self._load(server_controls)
        own_controls = self._own_controls(weights.zero_controls()) if request.control_variates else {}
        needs_start = request.encoding != "weights" or request.proximal_mu or masters
        start = {name: wide(tensor).clone() for name, tensor in weights.parameters().items()} if needs_start else {}
        drift = {name.removeprefix(CONTROL_PREFIX): c - own_controls[name] for name, c in server_controls.items()}
        samples, trained = self._train(Corrections(request.proximal_mu, start, drift))
        if trained is None:
            return Result(Reply(refusal="empty", message="it has no training samples"))
        update, arrays = weights.shared() | self._parameters_to_send(weights, start, masters, trained), {}
        if request.control_variates:
            # Under SGD the mean gradient is exactly the paper's second option; unlike that, it also suits Adam.
            new_controls = {CONTROL_PREFIX + name: mean for name, mean in trained.mean_gradients.items()}
            arrays["control_out"] = arrays_of(new_controls)
            update |= {name: control - own_controls[name] for name, control in new_controls.items()}
        header = weights.round_header(server_controls, {}, masters)
        slots = update_slots(header, "weights" if request.encoding == "weights" else "deltas")
        arrays["out"] = arrays_of(update, Header(slots, header.metadata))
        loss = finite({"loss": trained.loss})
        reply = Reply(
            samples=samples, trained_samples=trained.samples, duration_seconds=trained.duration_seconds, metrics=loss
        )
        return Result(reply, arrays, state=self._new_state(update) if request.state_to else None)

    def _evaluate(self) -> Result:
        session, task, request = self._session, self._task, self._request
        if tallies := [name for name in self._job.inputs if name.startswith(TALLIES_PREFIX)]:
            return merge(task, tallies, self._fetch)
        if isinstance(task, SelfTrainingTask) and request.client:
            return Result(self._evaluate_in_own_loop(task))
        data = session.data(request.client, "test")
        result = Result()
        if data.size != 0:
            self._load()
            self._enter_client(task.seed)
            batches = self._one_pass(data, _EVALUATION_BATCHES * request.local.batch_size)
            result = evaluate(task, session.model, batches, request.shares_tallies)
        if not result.reply.samples and request.client is None:
            raise InputError("spec.evaluation.mode: is central, but the task has no central test set")
        if result.reply.samples and overrides(task, "validation_data"):
            session.rewind()
            if (data := session.data(request.client, "validation")).size != 0:
                self._enter_client(task.seed)
                batches = self._one_pass(data, _EVALUATION_BATCHES * request.local.batch_size)
                return with_validation(result, task, session.model, batches)
        return result

    def _evaluate_in_own_loop(self, task: SelfTrainingTask) -> Reply:
        session, request = self._session, self._request
        self._load()
        self._enter_client(task.seed)
        try:
            samples, metrics = task.evaluate(session.model, session.client(request.client), self._options())
        except Exception as error:
            if request.model_round:
                raise
            # In Flower a client has trained before it evaluates, and may rely on that. Any other fault comes again.
            return Reply(warnings=[f"a client could not evaluate the starting model: {explain(error)[:200]}"])
        return Reply(samples=samples, metrics=finite(dict(metrics)))

    def _compare(self) -> Result:
        def load_federated() -> None:
            self._load()
            self._enter_client(self._task.seed)

        def load_first() -> None:
            self._session.load(self._job, lambda name, most: self._fetch("first" if name == "model" else name, most))
            if (state := self._session.first_state()) is not None:
                self._task.client_state = state

        alone = Alone(self._session, self._request, self._turn, _EVALUATION_BATCHES * self._local.batch_size)
        return Result(alone.compare(load_federated, load_first))

    def _publish(self) -> Result:
        self._load()
        request, state = self._request, self._session.weights.published()
        metadata = {"format": "pt", TASK_KEY: request.task, CONFIG_KEY: json.dumps(request.config)}
        metadata |= {ROUND_KEY: str(request.model_round)} | self._session.model_metadata()
        if not self._job.shards_out:
            return Result(arrays={"out": arrays_of(state, header_of(state, metadata))})
        if len(parts := shards.split(header_of(state).slots)) != self._job.shards_out:
            raise InputError("the task's model no longer has the size that it had when the training began")
        return Result(arrays={shard_link(n): arrays_of(state, Header(it, metadata)) for n, it in enumerate(parts)})

    def _load(self, controls: Tensors | None = None) -> Tensors:
        return self._session.load(self._job, self._fetch, controls)

    def _enter_client(self, seed: int) -> None:
        """Gives the task and the model what this client has kept."""
        task, local = self._task, self._session.weights.local()
        if self._request.client and "state" in self._job.inputs:
            with self._fetch("state", limits.OBJECT_BYTES) as path:
                state = read_state(path, local, devices.device())
        else:
            state = self._session.first_state()
        if state is not None:
            task.client_state = state
        self._keeps_state = state is not None
        seed_everything(seed)

    def _new_state(self, update: Tensors) -> Arrays:
        local = self._session.weights.local()
        # Such an update is rejected and forgotten. Its state would spoil every later fit of this client.
        if not all(tensor.isfinite().all() for tensor in (*update.values(), *local.values())):
            self._session.reset_local_layers()
            self._enter_client(self._task.seed)
        return state_file(local, self._task.client_state if self._keeps_state else None)

    def _train(self, corrections: Corrections) -> tuple[int, Trained | None]:
        session, task, request, local = self._session, self._task, self._request, self._local
        data = None if isinstance(task, SelfTrainingTask) else session.data(request.client, "train")
        task.current_round = request.model_round + 1
        self._enter_client(request.shuffle_seed)
        if data is None:
            assert isinstance(task, SelfTrainingTask)
            began = time.perf_counter()
            samples, metrics = task.fit(session.model, session.client(request.client), self._options())
            loss = finite(dict(metrics)).get("loss", float("nan"))
            return samples, Trained(samples * local.epochs, time.perf_counter() - began, loss) if samples else None
        local = with_defaults_of(task, request.local, data.size).after_rounds(request.model_round)
        # A loader's own generator would otherwise shuffle every round as it did the first.
        data.rewind(request.shuffle_seed if request.model_round else None)
        trained = Trainer(task, session.model, session.weights.trained(), local).train(
            data,
            request.shuffle_seed,
            request.max_samples or None,
            corrections,
            self._turn.between_batches,
            first_epoch=request.model_round * local.epochs,
        )
        return (data.size or trained.epoch_samples or self._count(data), trained) if trained else (0, None)

    def _count(self, data: Data) -> int:
        if data.size is not None:
            return data.size
        return sum(rows for _, rows in self._one_pass(data, self._local.batch_size))

    def _parameters_to_send(self, weights: Weights, start: Tensors, masters: Tensors, trained: Trained) -> Tensors:
        """Those that do not go as the model has them. A change is never rounded to half precision on its way."""
        ended = {name: trained.unrounded.get(name, tensor) for name, tensor in weights.parameters().items()}
        if self._request.encoding == "weights":
            return {name: master + (wide(ended[name]) - start[name]).cpu() for name, master in masters.items()}
        return {name: wide(tensor) - start[name] for name, tensor in ended.items()}

    def _options(self) -> dict[str, Any]:
        return own_loop_options(self._local, self._request.model_round, self._request.proximal_mu)

    def _own_controls(self, controls: Tensors) -> Tensors:
        if "control" in self._job.inputs:
            with self._fetch("control", limits.OBJECT_BYTES) as path:
                load_into(controls, path, "the client's control variate")
        return controls
