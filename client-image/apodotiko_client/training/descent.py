"""A client's side of gradient descent: trains the round's model, and makes the update."""

import math
import time

import torch

from apodotiko.actions.action import Product
from apodotiko.actions.fit import Fit, FitResult
from apodotiko.task import SelfTrainingTask
from apodotiko.transport.tensors import CONTROL_PREFIX, Arrays
from apodotiko_client.model.changes import Changes
from apodotiko_client.model.client_state import state_file
from apodotiko_client.model.update import update_file, without_gaps
from apodotiko_client.model.weights import Tensors, arrays_of, load_into, wide
from apodotiko_client.training.figures import as_number
from apodotiko_client.training.gradients import Corrections
from apodotiko_client.training.local_defaults import own_loop_options, with_defaults_of
from apodotiko_client.training.trainer import Trained, Trainer
from apodotiko_client.warm.batches import Data
from apodotiko_client.warm.running_job import RunningJob


def descend(job: RunningJob, fit: Fit) -> Product[FitResult]:
    weights, stored, server_controls = job.warm.weights, job.warm.stored, Tensors()
    masters = job.load(controls=server_controls if fit.control_variates else None)
    if job.is_rehearsal:
        return update_of(job, {name: torch.zeros_like(wide(it)) for name, it in weights.parameters().items()})
    own_controls = _own_controls(job) if fit.control_variates else {}
    needs_start = fit.encoding != "weights" or fit.proximal_mu or masters
    start = {name: wide(tensor).clone() for name, tensor in weights.parameters().items()} if needs_start else {}
    drift = {name.removeprefix(CONTROL_PREFIX): c - own_controls[name] for name, c in server_controls.items()}
    keeps_its_own = fit.state_to or isinstance(job.task, SelfTrainingTask)
    with Changes(weights, stored, job.request, [] if keeps_its_own else job.warm.other_parameters) as changes:
        samples, trained = _train(job, Corrections(fit.proximal_mu, start, drift), fit.max_samples or None)
    if trained is None:
        return Product(None)
    thawing, ended = changes.thawing(), weights.parameters()
    ended |= {name: it for name, it in trained.unrounded.items() if name in ended}
    update = without_gaps(weights.shared() | thawing, stored.gaps) | _parameters_to_send(fit, start, ended, masters)
    arrays = {}
    if fit.control_variates:
        # Under SGD the mean gradient is exactly the paper's second option; unlike that, it also suits Adam.
        new_controls = {CONTROL_PREFIX + name: mean for name, mean in trained.mean_gradients.items()}
        arrays["control"] = arrays_of(new_controls)
        update |= {name: control - own_controls[name] for name, control in new_controls.items()}
    unchanged = changes.unchanged() - trained.unrounded.keys()
    untrained = changes.without_gradient([*ended, *thawing]) | (unchanged & ended.keys())
    arrays["update"] = update_file(stored, update, ended, fit.encoding, untrained, unchanged - ended.keys())
    result = FitResult(
        samples=samples,
        trained_samples=trained.samples,
        duration_seconds=trained.duration_seconds,
        loss=trained.loss if math.isfinite(trained.loss) else None,
        opening=trained.opening,
        model_bytes=arrays["update"].header.data_bytes if thawing or weights.thawed else 0,
    )
    return Product(result, arrays, state=_new_state(job, update) if fit.state_to else None)


def update_of(job: RunningJob, changes: Tensors) -> Product[FitResult]:
    """With no figures, and with the buffers as they were."""
    stored = job.warm.stored
    update = without_gaps(job.warm.weights.shared(), stored.gaps) | changes
    return Product(FitResult(), {"update": update_file(stored, update, changes, "deltas", (), ())})


def training_samples(job: RunningJob) -> int:
    if isinstance(job.task, SelfTrainingTask):  # It tells its sample count only by training.
        job.load()
        return _train(job, Corrections(), None)[0]
    return _count(job, job.data("train"))


def _train(job: RunningJob, corrections: Corrections, most_samples: int | None) -> tuple[int, Trained | None]:
    warm, task, request = job.warm, job.task, job.request
    data = None if isinstance(task, SelfTrainingTask) else job.data("train")
    task.current_round = request.model_round + 1
    job.enter_client(request.shuffle_seed)
    local = with_defaults_of(task, request.local, data.size if data else None).after_rounds(request.model_round)
    if data is None:
        assert isinstance(task, SelfTrainingTask)
        began, options = time.perf_counter(), own_loop_options(local, request.model_round, corrections.proximal_mu)
        samples, metrics = task.fit(warm.model, job.client, options)
        loss = as_number("loss", metrics.get("loss"))
        return samples, Trained(samples * local.epochs, time.perf_counter() - began, loss) if samples else None
    trained = Trainer(job, local).train(data, request.shuffle_seed, request.model_round, most_samples, corrections)
    return (data.size or trained.epoch_samples or _count(job, data), trained) if trained else (0, None)


def _count(job: RunningJob, data: Data) -> int:
    if data.size is not None:
        return data.size
    return sum(rows for _, rows in job.one_pass(data, job.request.local.batch_size))


def _parameters_to_send(fit: Fit, start: Tensors, ended: Tensors, masters: Tensors) -> Tensors:
    """Those that do not go as the model has them. A change is never rounded to half precision on its way."""
    if fit.encoding == "weights":
        return {name: master + (wide(ended[name]) - start[name]).cpu() for name, master in masters.items()}
    return {name: wide(tensor) - start[name] for name, tensor in ended.items()}


def _own_controls(job: RunningJob) -> Tensors:
    controls = job.warm.weights.zero_controls()
    if "control" in job.inputs:
        with job.fetch("control") as path:
            load_into({}, path, "the client's control variate", optional=controls)  # It lacks what has thawed since.
    return controls


def _new_state(job: RunningJob, update: Tensors) -> Arrays:
    weights, stored = job.warm.weights, job.warm.stored

    def kept() -> Tensors:
        dormant = weights.dormant()
        return {name: it for name, it in weights.local().items() if name not in dormant} | stored.changed(dormant)

    local = kept()
    # Such an update is rejected and forgotten. Its state would spoil every later fit of this client.
    if not all(tensor.isfinite().all() for tensor in (*update.values(), *without_gaps(local, stored.gaps).values())):
        stored.reset_local_layers(job.inputs, job.fetch)
        job.enter_client()
        local = kept()
    return state_file(local, job.task.client_state if job.keeps_state else None)
