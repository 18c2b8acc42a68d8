"""Measures the round's model on a client's held-out samples, or on the central ones."""

from dataclasses import replace
from typing import cast

from apodotiko.actions.action import Product
from apodotiko.actions.evaluate import Evaluate, EvaluateResult
from apodotiko.errors import InputError, explain
from apodotiko.task import SelfTrainingTask, overrides
from apodotiko_client.evaluation.measuring import evaluate, summable_tallies, with_validation, without_curves
from apodotiko_client.evaluation.named_values import own_loop_result
from apodotiko_client.training.local_defaults import own_loop_options
from apodotiko_client.warm.running_job import RunningJob

EVALUATION_BATCHES = 4
"""How many batches of training make one of evaluation. That keeps no activations, so larger ones fit."""


def measures(job: RunningJob, shares_tallies: bool) -> Product[EvaluateResult]:
    if not job.request.action.masked_object(job.request):
        return _measured(job, shares_tallies)
    if job.is_rehearsal:
        job.load()
        return Product(EvaluateResult(), {"tallies": summable_tallies(job.task)})
    product = _measured(job, shares_tallies=True)
    if not (product.result and product.result.samples):
        return product
    return replace(product, arrays={"tallies": summable_tallies(job.task, product.arrays.get("tallies"))})


def _measured(job: RunningJob, shares_tallies: bool) -> Product[EvaluateResult]:
    task, request, size = job.task, job.request, EVALUATION_BATCHES * job.request.local.batch_size
    split = cast(Evaluate, request.action).samples
    if isinstance(task, SelfTrainingTask) and request.client:
        return _in_own_loop(job, task)
    product = Product(EvaluateResult())
    if (data := job.data(split)).size != 0:
        job.load()
        job.enter_client()
        size = getattr(data.source, "rows_at_once", size)
        product = evaluate(task, job.warm.model, job.one_pass(data, size), shares_tallies)
        product = without_curves(product) if split == "validation" else product
    assert product.result
    if not product.result.samples and request.client is None and (split == "test" or job.data("test").size == 0):
        raise InputError("spec.evaluation.mode: is central, but the task has no central test set")
    # A task that chooses on its validation set has had all of that set's figures in the rounds.
    if product.result.samples and overrides(task, "validation_data") and not task.chooses_on_validation:
        job.warm.rewind()
        if (data := job.data("validation")).size != 0:
            job.enter_client()
            result = with_validation(product.result, task, job.warm.model, job.one_pass(data, size))
            return replace(product, result=result)
    return product


def _in_own_loop(job: RunningJob, task: SelfTrainingTask) -> Product[EvaluateResult]:
    done = job.request.model_round
    job.load()
    job.enter_client()
    try:
        options = own_loop_options(job.request.local.after_rounds(done), done)
        samples, metrics = task.evaluate(job.warm.model, job.client, options)
    except Exception as error:
        if done:
            raise
        # In Flower a client has trained before it evaluates, and may rely on that. Any other fault comes again.
        warning = f"a client could not evaluate the starting model: {explain(error)[:200]}"
        return Product(EvaluateResult(), warnings=[warning])
    return Product(own_loop_result(samples, metrics))
